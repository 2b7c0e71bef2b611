//! `header_timeout`.

use super::*;

const GET: &[u8] = b"GET / HTTP/1.1\r\n\r\n";

async fn trickle(stream: &mut DuplexStream, bytes: &[u8], pause: Duration) {
    for byte in bytes {
        _ = stream.write_u8(*byte).await;
        sleep(pause).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_sends_nothing_is_closed() {
    for (server, limit) in [
        (Server::new(), 10),
        (Server::new().header_timeout(secs(99)), 99),
    ] {
        let (mut client, served) = open(&server, app());
        assert_near(served.lifetime().await, secs(limit));
        assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_head_or_preface_is_timed_from_its_first_byte() {
    for head in [GET, raw_http2::PREFACE] {
        let (mut client, served) = open(&Server::new(), app());
        sleep(secs(9)).await;
        trickle(&mut client, head, ms(900)).await;
        assert_near(served.lifetime().await, secs(19));
    }
}

#[tokio::test(start_paused = true)]
async fn each_head_has_its_own_time_and_idle_time_does_not_count() {
    let (mut client, served) = open(&Server::new(), app());
    for _ in 0..3 {
        trickle(&mut client, GET, ms(500)).await;
        assert!(read_until(&mut client, "ok").await.contains("200 OK"));
        sleep(secs(55)).await;
    }
    trickle(&mut client, GET, ms(900)).await;
    assert_near(served.lifetime().await, secs(3 * (9 + 55) + 10));
}

#[tokio::test(start_paused = true)]
async fn line_ends_between_requests_neither_begin_a_head_nor_keep_the_connection() {
    let (mut client, served) = open(&Server::new(), app());
    client.write_all(GET).await.unwrap();
    read_until(&mut client, "ok").await;
    trickle(&mut client, &b"\r\n".repeat(50), secs(1)).await;
    assert_near(served.lifetime().await, secs(60));
}

#[tokio::test(start_paused = true)]
async fn an_http2_client_may_wait_before_its_first_request() {
    let (mut client, _served) = connect(&Server::new(), Version::HTTP_2).await;
    sleep(secs(59)).await;
    assert_eq!(client.fetch("/").await.unwrap(), 2);
}

#[tokio::test(start_paused = true)]
async fn the_longest_durations_turn_the_limits_off() {
    let server = (Server::new().header_timeout(Duration::MAX))
        .idle_timeout(Duration::MAX)
        .min_upload_rate(u32::MAX, Duration::MAX)
        .min_download_rate(u32::MAX, Duration::MAX)
        .max_age(Duration::MAX - secs(1), Duration::MAX);
    for version in VERSIONS {
        let (stream, _served) = open(&server, app());
        sleep(HOUR).await;
        let mut client = Client::new(stream, version).await;
        let upload = client.post("/upload", paced_body([(HOUR, 1); 2])).await;
        assert_eq!(text(upload.await).await, "2");
        sleep(HOUR).await;
        let response = client.get("/download/4000000").await.unwrap();
        sleep(HOUR).await;
        assert_eq!(length(response).await.unwrap(), 4_000_000);
    }
}

#[tokio::test(start_paused = true)]
async fn each_configuration_of_hyper_applies() {
    let server = Server::new()
        .configure_hyper(|builder| _ = builder.http1().title_case_headers(true))
        .configure_hyper(|builder| _ = builder.http2().keep_alive_interval(secs(5)));
    let (mut client, _served) = open(&server, app());
    client.write_all(GET).await.unwrap();
    assert!(
        read_until(&mut client, "ok")
            .await
            .contains("Content-Length")
    );

    // hyper gives a client 20 s to answer a ping.
    let (mut client, served) = open(&server, app());
    let request = [raw_http2::hello(), raw_http2::get(1, "/work/999")].concat();
    client.write_all(&request).await.unwrap();
    assert_near(served.lifetime().await, secs(25));
}

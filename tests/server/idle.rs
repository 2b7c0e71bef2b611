//! `idle_timeout`.

use axum::routing::post;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_connection_is_closed_that_long_after_its_last_request() {
    for version in VERSIONS {
        for (server, limit) in [
            (Server::new(), 60),
            (Server::new().idle_timeout(secs(3)), 3),
        ] {
            let (mut client, served) = connect(&server, version).await;
            for _ in 0..3 {
                client.fetch("/").await.unwrap();
                sleep(secs(limit - 1)).await;
            }
            assert_near(served.lifetime().await, secs(2 * (limit - 1) + limit));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_handler_and_an_event_stream_with_long_gaps_are_not_idle() {
    for version in VERSIONS {
        let (mut client, served) = connect(&Server::new(), version).await;
        client.fetch("/work/3600").await.unwrap();
        assert_eq!(client.fetch("/events/12/300").await.unwrap(), 12);
        assert_near(served.lifetime().await, 2 * HOUR + secs(60));
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_read_after_the_response_keeps_the_connection() {
    for version in VERSIONS {
        let (sender, mut uploads) = tokio::sync::mpsc::unbounded_channel();
        let accept = async move |body: Body| sender.send(body).unwrap();
        let app = app().route("/later", post(accept));
        let (mut client, served) = connect_to(&Server::new(), app, version).await;
        let reply = client
            .post("/later", paced_body([(secs(1), KIB); 200]))
            .await;
        assert_eq!(text(reply.await).await, "");
        let upload = app::read_upload(uploads.recv().await.unwrap()).await;
        assert_eq!(upload, Ok((200 * KIB).to_string()));
        assert_near(served.lifetime().await, secs(260));
    }
}

#[tokio::test(start_paused = true)]
async fn pings_do_not_keep_an_http2_connection() {
    let (stream, served) = open(&Server::new(), app());
    let _client = Client::http2(stream, |builder| {
        builder
            .keep_alive_interval(secs(7))
            .keep_alive_while_idle(true);
    })
    .await;
    assert_near(served.lifetime().await, secs(60));
}

#[tokio::test(start_paused = true)]
async fn an_http2_client_that_ignores_the_goaway_has_the_header_timeout_more() {
    for request in [
        vec![],
        raw_http2::get(1, "/"),
        raw_http2::unfinished_head(1),
    ] {
        let (mut client, served) = open(&Server::new(), app());
        client
            .write_all(&[raw_http2::hello(), request].concat())
            .await
            .unwrap();
        assert_near(served.lifetime().await, secs(70));
    }
}

#[tokio::test(start_paused = true)]
async fn an_http2_client_first_has_time_to_read_what_it_was_sent() {
    // The pipe takes the whole response, as a large receive buffer does.
    for server in [Server::new(), Server::new().min_download_rate(0, HOUR)] {
        let ((client, stream), start) = (tokio::io::duplex(2 * MIB), Instant::now());
        let connection = tokio::spawn(server.serve_connection(stream, app()));
        let mut client = Client::new(slow_link(client, 10 * KIB), Version::HTTP_2).await;
        let mut response = client.get("/download/1000000").await.unwrap();
        while response.frame().await.transpose().unwrap().is_some() {
            assert!(start.elapsed() > secs(95) || !connection.is_finished());
        }
        connection.await.unwrap();
        assert_between(start.elapsed(), 97, 99);
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_hyper_drains_is_not_taken_for_a_slow_head() {
    let (mut client, served) = open(&Server::new(), app());
    let head = b"POST /missing HTTP/1.1\r\nhost: test\r\ncontent-length: 12000\r\n\r\n";
    client
        .write_all(&[&head[..], &[b'x'; 12_000]].concat())
        .await
        .unwrap();
    assert!(read_until(&mut client, "\r\n\r\n").await.contains("404"));
    assert_near(served.lifetime().await, secs(60));
}

#[tokio::test(start_paused = true)]
async fn the_end_of_a_small_http2_response_waits_for_the_window_as_long_as_any_download() {
    for (pause, is_whole) in [(secs(250), true), (HOUR, false)] {
        let (stream, served) = open(&Server::new(), app());
        let mut client = Client::http2(stream, |it| _ = it.initial_stream_window_size(100)).await;
        let response = client.get("/download/150").await.unwrap();
        sleep(pause).await;
        assert_eq!(length(response).await.is_ok(), is_whole);
        assert_near(served.lifetime().await, pause.min(secs(60 + 256)));
    }
}

//! `max_age`.

use super::*;

/// The jitter puts the age between 90 s and 100 s.
fn server() -> Server {
    Server::new().max_age(secs(100), secs(30))
}

#[tokio::test(start_paused = true)]
async fn by_default_a_busy_connection_lasts() {
    for version in VERSIONS {
        let (mut client, served) = connect(&Server::new(), version).await;
        for _ in 0..48 {
            client.fetch("/work/3600").await.unwrap();
        }
        assert!(served.is_open());
    }
}

#[tokio::test(start_paused = true)]
async fn connections_end_at_different_ages_near_the_limit() {
    let mut ages = Vec::new();
    for _ in 0..40 {
        let (_client, served) = connect(&server().idle_timeout(HOUR), Version::HTTP_2).await;
        ages.push(served.lifetime().await);
    }
    ages.sort();
    ages.iter().for_each(|age| assert_between(*age, 90, 100));
    assert!(ages[39] - ages[0] > secs(3), "{ages:?}");
}

#[tokio::test(start_paused = true)]
async fn a_client_that_sends_until_it_is_told_to_stop_loses_no_request() {
    for version in VERSIONS {
        for (path, pause) in [
            ("/work/1", 0),
            ("/work/29", 1),
            ("/events/29/1", 0),
            ("/events/29/1", 55),
        ] {
            let (mut client, served) = connect(&server(), version).await;
            loop {
                let response = client.get(path).await.unwrap();
                let is_last = response.headers().contains_key("connection");
                length(response).await.unwrap();
                if is_last {
                    break;
                }
                sleep(secs(pause) + ms(1)).await;
                if matches!(&client, Client::Http2(sender) if sender.is_closed()) {
                    break;
                }
            }
            assert_between(served.lifetime().await, 90, 100 + pause + 2 * 29);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_http1_request_has_the_whole_grace_and_no_more() {
    for (work, succeeds) in [(29, true), (31, false)] {
        let (mut client, served) = connect(&server().idle_timeout(HOUR), Version::HTTP_11).await;
        client.fetch("/").await.unwrap();
        sleep(secs(1000)).await;
        assert_eq!(
            client.fetch(&format!("/work/{work}")).await.is_ok(),
            succeeds
        );
        assert_near(served.lifetime().await, secs(1000 + work.min(30)));
    }
}

#[tokio::test(start_paused = true)]
async fn an_http2_request_that_crosses_the_goaway_has_the_whole_grace() {
    let (mut client, _served) = open(&server().idle_timeout(HOUR), app());
    client.write_all(&raw_http2::hello()).await.unwrap();
    // The settings come first, and then the GOAWAY.
    sleep(secs(1)).await;
    for _ in 0..2 {
        assert_ne!(client.read(&mut [0; KIB]).await.unwrap(), 0);
    }
    sleep(secs(5)).await;
    client
        .write_all(&raw_http2::get(1, "/work/29"))
        .await
        .unwrap();
    let start = Instant::now();
    assert_ne!(client.read(&mut [0; KIB]).await.unwrap(), 0);
    assert_near(start.elapsed(), secs(29));
}

#[tokio::test(start_paused = true)]
async fn an_http2_client_that_ignores_the_goaway_cannot_stay_by_sending_more() {
    let (mut client, served) = open(&server(), app());
    client.write_all(&raw_http2::hello()).await.unwrap();
    for stream in (1..200).step_by(2) {
        _ = client.write_all(&raw_http2::get(stream, "/work/20")).await;
        sleep(secs(5)).await;
    }
    assert_between(served.lifetime().await, 150, 160);
}

#[tokio::test(start_paused = true)]
async fn an_endless_response_is_cut_off_after_the_grace() {
    for version in VERSIONS {
        let (mut client, served) = connect(&server(), version).await;
        assert!(client.fetch("/events/1000/1").await.is_err());
        assert_between(served.lifetime().await, 120, 130);
    }
}

#[tokio::test(start_paused = true)]
async fn an_upgraded_connection_is_cut_off_after_the_grace() {
    for version in VERSIONS {
        let (mut client, served) = connect(&server(), version).await;
        let mut stream = client.upgrade("/echo").await;
        sleep(secs(119)).await;
        assert!(echoes(&mut stream).await);
        assert_between(served.lifetime().await, 120, 130);
        assert!(!echoes(&mut stream).await);
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_http1_connection_can_still_be_upgraded() {
    let (mut client, served) = connect(&server().idle_timeout(HOUR), Version::HTTP_11).await;
    client.fetch("/").await.unwrap();
    sleep(secs(200)).await;
    let mut stream = client.upgrade("/echo").await;
    assert!(echoes(&mut stream).await);
    assert_near(served.lifetime().await, secs(230));
}

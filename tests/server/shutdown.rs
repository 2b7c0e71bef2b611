//! `shutdown` and `shutdown_timeout`.

use super::*;

async fn time_to_shut_down(server: &Server) -> Duration {
    let start = Instant::now();
    timeout(HOUR, server.clone().shutdown()).await.unwrap();
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn silent_and_idle_connections_close_at_once() {
    for version in VERSIONS {
        let server = Server::new();
        let (_silent, silent) = open(&server, app());
        let (mut client, idle) = connect(&server, version).await;
        client.fetch("/").await.unwrap();
        assert_near(time_to_shut_down(&server).await, secs(0));
        assert!(!silent.is_open() && !idle.is_open());
        assert_near(time_to_shut_down(&server).await, secs(0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_in_flight_has_until_the_timeout() {
    for version in VERSIONS {
        for (server, events, end) in [
            (Server::new(), 29, 29),
            (Server::new(), 99, 30),
            (Server::new().shutdown_timeout(secs(5)), 99, 5),
            (Server::new().max_age(HOUR, secs(1)), 99, 30),
            (Server::new().shutdown_timeout(Duration::MAX), 99, 99),
        ] {
            let (mut client, _served) = connect(&server, version).await;
            let response = client.get(&format!("/events/{events}/1")).await.unwrap();
            let (took, length) = tokio::join!(time_to_shut_down(&server), length(response));
            assert_near(took, secs(end));
            assert_eq!(length.is_ok(), events == end);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_whose_head_has_begun_is_answered() {
    let server = Server::new();
    let (mut client, _served) = open(&server, app());
    client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    read_until(&mut client, "ok").await;
    client.write_all(b"GET / HT").await.unwrap();
    let finish = async {
        sleep(secs(3)).await;
        client.write_all(b"TP/1.1\r\n\r\n").await.unwrap();
        read_until(&mut client, "ok").await
    };
    let (took, response) = tokio::join!(time_to_shut_down(&server), finish);
    assert!(response.contains("connection: close"), "{response}");
    assert_near(took, secs(3));
}

#[tokio::test(start_paused = true)]
async fn it_waits_for_an_upgraded_connection_until_the_timeout() {
    for version in VERSIONS {
        for stay in [7, 99] {
            let server = Server::new();
            let (mut client, _served) = connect(&server, version).await;
            let mut stream = client.upgrade("/echo").await;
            let stay_and_leave = async move {
                sleep(secs(stay)).await;
                echoes(&mut stream).await
            };
            let (took, echoed) = tokio::join!(time_to_shut_down(&server), stay_and_leave);
            assert_near(took, secs(stay.min(30)));
            assert_eq!(echoed, stay < 30);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn it_waits_for_a_connection_that_has_not_been_polled_and_dropping_that_closes_it() {
    let (server, (mut client, stream)) = (Server::new(), tokio::io::duplex(KIB));
    let connection = server.serve_connection(stream, app());
    assert!(timeout(secs(1), server.shutdown()).await.is_err());
    drop(connection);
    assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
    assert_near(time_to_shut_down(&server).await, secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_is_cut_off_is_dropped() {
    for version in VERSIONS {
        let (sender, mut handlers) = tokio::sync::mpsc::unbounded_channel();
        let stuck = async move || {
            let (_alive, dropped) = tokio::sync::oneshot::channel::<()>();
            sender.send(dropped).unwrap();
            pending::<()>().await;
        };
        let (server, app) = (
            Server::new(),
            app().route("/stuck", axum::routing::post(stuck)),
        );
        let (mut client, _served) = connect_to(&server, app, version).await;
        let _reply = client.post("/stuck", Body::empty()).await;
        let dropped = handlers.recv().await.unwrap();
        assert_near(time_to_shut_down(&server).await, secs(30));
        assert!(timeout(ms(1), dropped).await.is_ok());
    }
}

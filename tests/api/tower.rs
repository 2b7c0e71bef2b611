use std::future::pending;

use axum::error_handling::HandleErrorLayer;
use axum::http::StatusCode;
use axum::routing::get;
use pairing_timer::tower::TimeoutLayer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower::timeout::error::Elapsed;
use tower::{BoxError, Layer, ServiceBuilder, ServiceExt, service_fn};

use crate::support::*;

#[tokio::test]
async fn axum_sees_towers_own_error() {
    let on_each = timers()
        .into_iter()
        .map(|timer| TimeoutLayer::with_timer(ms(20), timer));
    for layer in on_each.chain([TimeoutLayer::new(ms(20))]) {
        let to_status = async |error: BoxError| match error.is::<Elapsed>() {
            true => StatusCode::REQUEST_TIMEOUT,
            false => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let app = axum::Router::new()
            .route("/fast", get(async || "ok"))
            .route("/stuck", get(pending::<()>))
            .layer(
                ServiceBuilder::new()
                    .layer(HandleErrorLayer::new(to_status))
                    .layer(layer),
            );
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, app).into_future());

        for (path, status) in [("/fast", "200"), ("/stuck", "408")] {
            let (mut client, mut response) =
                (TcpStream::connect(address).await.unwrap(), String::new());
            let request = format!("GET {path} HTTP/1.1\r\nconnection: close\r\n\r\n");
            client.write_all(request.as_bytes()).await.unwrap();
            or_hang(client.read_to_string(&mut response)).await.unwrap();
            assert_eq!(response.split(' ').nth(1), Some(status));
        }
    }
}

#[tokio::test]
async fn the_inner_error_passes_through() {
    let failing = service_fn(async |()| Err::<(), _>(std::fmt::Error));
    let error = TimeoutLayer::new(HOUR)
        .layer(failing)
        .oneshot(())
        .await
        .unwrap_err();
    assert!(error.is::<std::fmt::Error>());
}

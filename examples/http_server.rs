//! An HTTP server with idle, header, request and connection timeouts, and clients that try them.

use std::io;
use std::net::SocketAddr;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, body::Incoming};
use hyper_util::rt::TokioIo;
use pairing_timer::io::IdleTimeout;
use pairing_timer::{Duration, Instant, Timer, sleep, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const IDLE: Duration = Duration::from_millis(200);
const HEADER: Duration = Duration::from_millis(500);
const REQUEST: Duration = Duration::from_millis(800);
/// A client that reads a response slowly is never idle, so only this timeout stops it.
const CONNECTION: Duration = Duration::from_secs(60);

async fn serve(socket: TcpStream) -> hyper::Result<()> {
    let socket = IdleTimeout::for_socket(socket, IDLE);
    let idle = socket.handle();
    let service = service_fn(move |request| {
        // A client that waits for our answer is not idle.
        let working = idle.suspend();
        async move {
            let status = timeout(REQUEST, handle(request))
                .await
                .unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
            working.resume();
            Response::builder().status(status).body(String::new())
        }
    });
    let mut http = http1::Builder::new();
    http.timer(Timer::default()).header_read_timeout(HEADER);
    http.serve_connection(TokioIo::new(socket), service).await
}

/// The path says how many milliseconds the work takes.
async fn handle(request: Request<Incoming>) -> StatusCode {
    let Ok(millis) = request.uri().path().trim_start_matches('/').parse() else {
        return StatusCode::NOT_FOUND;
    };
    sleep(Duration::from_millis(millis)).await;
    StatusCode::OK
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(timeout(CONNECTION, serve(socket)));
        }
    });

    let get = |path| format!("GET {path} HTTP/1.1\r\nconnection: close\r\n\r\n");
    let trickle = Duration::from_millis(50);
    tokio::try_join!(
        client(address, "a quick request", get("/0"), None),
        client(address, "silence", String::new(), None),
        client(address, "a slow request", get("/400"), None),
        client(address, "a trickling header", get("/0"), Some(trickle)),
        client(address, "a stuck request", get("/60000"), None),
    )?;
    Ok(())
}

/// Sends `request`, with a `pause` after each byte if there is one, and prints how that ended.
async fn client(
    address: SocketAddr,
    name: &str,
    request: String,
    pause: Option<Duration>,
) -> io::Result<()> {
    let (start, mut response) = (Instant::now(), String::new());
    let (mut reader, mut writer) = TcpStream::connect(address).await?.into_split();
    let send = async {
        for byte in request.bytes() {
            writer.write_u8(byte).await?;
            sleep(pause.unwrap_or_default()).await;
        }
        std::future::pending::<io::Result<()>>().await
    };
    // An error here means that the server has closed the connection.
    tokio::select! {
        _ = send => {}
        _ = reader.read_to_string(&mut response) => {}
    }
    let outcome = response.lines().next().unwrap_or("closed");
    println!("{name:>18}: {outcome}, after {:.0?}", start.elapsed());
    Ok(())
}

//! Bad clients that the server must stop, and healthy ones that it must not.

use std::io;
use std::net::SocketAddr;

use pairing_timer::{Duration, Instant, interval, sleep, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::oneshot;

use super::{DOWNLOAD, EXCHANGE, HEADER, LIFE, REQUEST, SILENCE, UPLOAD, app, serve};

/// How much later than its limit a bad client may be stopped.
const MARGIN: Duration = ms(900);

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Runs every client, and panics unless each ends as it should.
pub async fn try_all(address: SocketAddr) {
    let server = Server(address);
    tokio::join!(
        server.stops("sends nothing", "closed", HEADER, rest),
        server.stops("stays after a request", "200", HEADER, |s| requests(s, 1)),
        server.serves("makes 5 requests", "200 200 200 200 200", |s| requests(
            s, 5
        )),
        server.stops("trickles its header", "closed", HEADER, |s| header(
            s,
            ms(100)
        )),
        server.serves("sends its header in parts", "200", |s| header(s, ms(1))),
        server.stops("stalls its upload", "400", UPLOAD.1, |s| upload(s, 0)),
        server.stops("uploads 10 B/s", "400", UPLOAD.1, |s| upload(s, 1)),
        server.serves("uploads 2 kB/s", "200", |s| upload(s, 200)),
        server.stops("asks for endless work", "503", REQUEST, |s| get(
            s,
            "/work/60000"
        )),
        server.serves("waits for slow work", "200", |s| get(s, "/work/1200")),
        server.stops("sends and never reads", "closed", DOWNLOAD.1, never_read),
        server.stops("downloads 20 KiB/s", "cut short", DOWNLOAD.1, |s| download(
            s, 1
        )),
        server.serves("downloads 800 KiB/s", "complete", |s| download(s, 40)),
        server.stops(
            "follows endless events",
            "cut short",
            LIFE + HEADER + 2 * EXCHANGE,
            |s| events(s, 99)
        ),
        server.serves("follows 5 events", "complete", |s| events(s, 5)),
        server.serves("asks again after 6 events", "200", ask_after_events),
        server.serves("keeps making requests", "told to close", keep_asking),
        server.stops("ignores pings", "closed", SILENCE, |s| pings(s, false)),
        server.serves("answers pings", "open", |s| pings(s, true)),
    );
}

struct Server(SocketAddr);

/// Talks to the server, and says how that ended.
trait Client: AsyncFn(TcpStream) -> io::Result<String> {}
impl<F: AsyncFn(TcpStream) -> io::Result<String>> Client for F {}

impl Server {
    async fn stops(&self, name: &str, outcome: &str, limit: Duration, client: impl Client) {
        self.check(name, outcome, Some(limit), client).await;
    }

    async fn serves(&self, name: &str, outcome: &str, client: impl Client) {
        self.check(name, outcome, None, client).await;
    }

    /// Runs `client` until it ends with `outcome`, and at `limit` if there is one. A machine that
    /// stalls can make a healthy client slow, or a timeout late, so there are several tries.
    async fn check(&self, name: &str, outcome: &str, limit: Option<Duration>, client: impl Client) {
        for _ in 0..8 {
            let start = Instant::now();
            let ended = timeout(ms(20_000), client(connect(self.0).await)).await;
            let ended = match ended {
                Ok(ended) => ended.unwrap_or_else(|_| "closed".into()),
                Err(_) => "never stopped".into(),
            };
            let (took, kind) = (start.elapsed(), limit.map_or("healthy", |_| "bad"));
            println!(
                "{kind:>7}: {name:<26} {ended}, after {} ms",
                took.as_millis()
            );
            if ended == outcome && limit.is_none_or(|limit| (limit..limit + MARGIN).contains(&took))
            {
                return;
            }
        }
        panic!("the client that {name} never ended with \"{outcome}\" at the right time");
    }
}

/// A small receive buffer makes TCP report a client's reading in small steps, so a slow one is stopped on time.
async fn connect(server: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().expect("no socket");
    socket.set_recv_buffer_size(16 * 1024).expect("no buffer");
    let socket = socket.connect(server).await.expect("no connection");
    socket.set_nodelay(true).expect("no TCP_NODELAY");
    socket
}

fn request(path: &str, connection: &str) -> Vec<u8> {
    format!("GET {path} HTTP/1.1\r\nconnection: {connection}\r\n\r\n").into()
}

async fn head(socket: &mut (impl AsyncReadExt + Unpin)) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(socket.read_u8().await?.into());
    }
    Ok(head)
}

async fn status(socket: &mut (impl AsyncReadExt + Unpin)) -> io::Result<String> {
    let head = head(socket).await?;
    Ok(head.split(' ').nth(1).unwrap_or_default().into())
}

/// Reads until the server closes the connection.
async fn rest(mut socket: TcpStream) -> io::Result<String> {
    socket.read_to_end(&mut Vec::new()).await?;
    Ok("closed".into())
}

async fn get(mut socket: TcpStream, path: &str) -> io::Result<String> {
    socket.write_all(&request(path, "close")).await?;
    status(&mut socket).await
}

/// Makes requests on one connection, with pauses, and then waits for the server to close it.
async fn requests(mut socket: TcpStream, count: usize) -> io::Result<String> {
    let mut statuses = Vec::new();
    for _ in 0..count {
        socket.write_all(&request("/work/0", "keep-alive")).await?;
        statuses.push(status(&mut socket).await?);
        sleep(ms(200)).await;
    }
    rest(socket).await?;
    Ok(statuses.join(" "))
}

/// Makes one request after another, until a response says that it is the last.
async fn keep_asking(mut socket: TcpStream) -> io::Result<String> {
    loop {
        socket.write_all(&request("/work/50", "keep-alive")).await?;
        if head(&mut socket).await?.contains("connection: close") {
            return Ok("told to close".into());
        }
    }
}

/// Sends `parts` with a `pause` after each, until a response comes.
async fn send_slowly(
    mut socket: TcpStream,
    parts: impl Iterator<Item = &[u8]>,
    pause: Duration,
) -> io::Result<String> {
    let (mut reader, mut writer) = socket.split();
    let send = async {
        for part in parts {
            // After the server has closed the connection, its response may still be there to read.
            let _ = writer.write_all(part).await;
            sleep(pause).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        never = send => never,
        status = status(&mut reader) => status,
    }
}

async fn header(socket: TcpStream, pause: Duration) -> io::Result<String> {
    send_slowly(socket, request("/work/0", "close").chunks(1), pause).await
}

/// Uploads 2,400 bytes, `step` of them every 100 ms.
async fn upload(mut socket: TcpStream, step: usize) -> io::Result<String> {
    let head = b"POST /upload HTTP/1.1\r\ncontent-length: 2400\r\n\r\n";
    socket.write_all(head).await?;
    let part = vec![0; step];
    let parts = std::iter::repeat_n(&part[..], 2400 / step.max(1));
    send_slowly(socket, parts, ms(100)).await
}

async fn never_read(mut socket: TcpStream) -> io::Result<String> {
    loop {
        socket
            .write_all(&request("/download", "keep-alive"))
            .await?;
        sleep(ms(50)).await;
    }
}

fn completeness(is_complete: bool) -> String {
    if is_complete { "complete" } else { "cut short" }.into()
}

/// Reads `kib` KiB every 50 ms. Once the server should have given up, it reads the rest at once.
async fn download(mut socket: TcpStream, kib: u64) -> io::Result<String> {
    socket.write_all(&request("/download", "close")).await?;
    status(&mut socket).await?;
    let (mut ticks, mut body, start) = (interval(ms(50)), Vec::new(), Instant::now());
    while start.elapsed() < DOWNLOAD.1 + MARGIN * 2 / 3 {
        ticks.tick().await;
        (&mut socket)
            .take(kib * 1024)
            .read_to_end(&mut body)
            .await?;
    }
    socket.read_to_end(&mut body).await?;
    Ok(completeness(body.len() == 4 << 20))
}

async fn events(mut socket: TcpStream, count: usize) -> io::Result<String> {
    let (path, mut response) = (format!("/events/{count}"), String::new());
    socket.write_all(&request(&path, "close")).await?;
    socket.read_to_string(&mut response).await?;
    Ok(completeness(response.matches("event\n").count() == count))
}

/// Follows a response that outlasts the connection's life, and then uses the connection again.
async fn ask_after_events(mut socket: TcpStream) -> io::Result<String> {
    let events = request("/events/6", "keep-alive");
    socket.write_all(&events).await?;
    status(&mut socket).await?;
    // A chunked body ends with an empty line, as a head does.
    head(&mut socket).await?;
    get(socket, "/work/0").await
}

/// Takes 20 pings on an upgraded connection.
async fn pings(mut socket: TcpStream, answers: bool) -> io::Result<String> {
    let upgrade = request("/pings", "upgrade\r\nupgrade: pings");
    socket.write_all(&upgrade).await?;
    status(&mut socket).await?;
    for _ in 0..20 {
        socket.read_u8().await?;
        if answers {
            socket.write_u8(b'!').await?;
        }
    }
    Ok("open".into())
}

/// Shuts a server down while it streams a response, and checks that it finishes the response first.
pub async fn try_a_shutdown() {
    for _ in 0..8 {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("no listener");
        let mut socket = connect(listener.local_addr().expect("no address")).await;
        let (shut_down, signal) = oneshot::channel::<()>();
        let server = async {
            serve(listener, app(), async { _ = signal.await }).await;
            Instant::now()
        };
        let client = async {
            let (start, mut body) = (Instant::now(), String::new());
            socket
                .write_all(&request("/events/1", "keep-alive"))
                .await?;
            status(&mut socket).await?;
            drop(shut_down);
            socket.read_to_string(&mut body).await?;
            io::Result::Ok((start, body))
        };
        if let (end, Ok((start, body))) = tokio::join!(server, client)
            && body.contains("event")
            && (ms(700)..ms(700) + HEADER).contains(&(end - start))
        {
            return println!("a shutdown waited {:.0?} for a response", end - start);
        }
    }
    panic!("the shutdown never waited for the response, and for that alone");
}

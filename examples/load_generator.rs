//! An open-loop load generator, run against its own loopback server on tokio's timer and on ours.
//!
//! "Open loop" means that each request starts at its tick, whether or not the earlier ones have been
//! answered. A timer that fires once a millisecond sends them in bursts, which queue at the server,
//! so the generator reports latency that it caused itself.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;

use pairing_timer::{Duration, Instant, Timer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;

const REQUESTS_PER_SECOND: u32 = 5000;
const REQUESTS: usize = 10_000;
const CONNECTIONS: usize = 32;

/// The times of one request.
struct Sample {
    due: Instant,
    sent: Instant,
    answered: Instant,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let address = start_server()?;
    let period = Duration::from_secs(1) / REQUESTS_PER_SECOND;
    println!("{REQUESTS} requests on each timer, one every {period:?}, to {address}\n");

    let connections = connect(address).await?;
    let mut ticks = tokio::time::interval(period);
    let on_tokio = generate(&connections, async || ticks.tick().await).await?;
    let mut ticks = Timer::reactor().interval(period);
    let on_reactor = generate(&connections, async || ticks.tick().await).await?;

    let runs = [on_tokio, on_reactor];
    println!("{:<32}{:>8}{:>9}", "microseconds", "tokio", "reactor");
    print_rows("gap between requests", &runs, |run| {
        let mut sent: Vec<_> = run.iter().map(|it| it.sent).collect();
        sent.sort();
        sent.windows(2).map(|pair| pair[1] - pair[0]).collect()
    });
    print_rows("latency from sending", &runs, |run| {
        run.iter().map(|it| it.answered - it.sent).collect()
    });
    print_rows("latency from the tick", &runs, |run| {
        run.iter().map(|it| it.answered - it.due).collect()
    });
    Ok(())
}

/// Starts one request at each tick, on each connection in rotation.
async fn generate(
    connections: &[Arc<Mutex<TcpStream>>],
    mut tick: impl AsyncFnMut() -> Instant,
) -> io::Result<Vec<Sample>> {
    let mut requests = Vec::with_capacity(REQUESTS);
    for connection in connections.iter().cycle().take(REQUESTS) {
        let due = tick().await;
        requests.push(tokio::spawn(request(Arc::clone(connection), due)));
    }
    let mut samples = Vec::with_capacity(REQUESTS);
    for request in requests {
        samples.push(request.await??);
    }
    Ok(samples)
}

async fn request(connection: Arc<Mutex<TcpStream>>, due: Instant) -> io::Result<Sample> {
    let mut socket = connection.lock().await;
    let sent = Instant::now();
    socket.write_u8(0).await?;
    socket.read_u8().await?;
    Ok(Sample {
        due,
        sent,
        answered: Instant::now(),
    })
}

async fn connect(address: SocketAddr) -> io::Result<Vec<Arc<Mutex<TcpStream>>>> {
    let mut connections = Vec::new();
    for _ in 0..CONNECTIONS {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        connections.push(Arc::new(Mutex::new(socket)));
    }
    Ok(connections)
}

/// Starts an echo server on a thread of its own, which ends with the process.
fn start_server() -> io::Result<SocketAddr> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    thread::spawn(move || serve(listener).expect("the server failed"));
    Ok(address)
}

#[tokio::main(flavor = "current_thread")]
async fn serve(listener: std::net::TcpListener) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    loop {
        let (mut socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        tokio::spawn(async move {
            let (mut reader, mut writer) = socket.split();
            tokio::io::copy(&mut reader, &mut writer).await
        });
    }
}

/// Prints percentiles of what `measure` takes from each run, with a column for each run.
fn print_rows(name: &str, runs: &[Vec<Sample>; 2], measure: fn(&[Sample]) -> Vec<Duration>) {
    let sorted = runs.each_ref().map(|run| {
        let mut values = measure(run);
        values.sort();
        values
    });
    for (label, percent) in [("median", 50), ("p90", 90), ("p99", 99)] {
        let [tokio, reactor] =
            (sorted.each_ref()).map(|it| it[it.len() * percent / 100].as_micros());
        println!("{:<32}{tokio:>8}{reactor:>9}", format!("{name}, {label}"));
    }
}

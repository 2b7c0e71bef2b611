//! A TCP server on loopback that closes silent clients and retries failed work.
//!
//! Each client sends a few requests and then either hangs up or falls silent. Each request is a
//! job, and some jobs fail a few times before they succeed.

use std::io;
use std::pin::pin;

use pairing_timer::{DelayQueue, Duration, Instant, Timer, sleep, sleep_until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;

const IDLE: Duration = Duration::from_secs(1);
const BACKOFF: Duration = Duration::from_millis(50);

#[tokio::main]
async fn main() -> io::Result<()> {
    let count = room_for_clients().min(3000);
    let socket = TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    let listener = socket.listen(1024)?;
    let address = listener.local_addr()?;
    println!("serving {count} clients on {address}, with an idle timeout of {IDLE:?}");

    let (jobs, inbox) = unbounded_channel();
    let worker = tokio::spawn(work(inbox));
    let (mut clients, mut connections) = (JoinSet::new(), JoinSet::new());
    for id in 0..count {
        clients.spawn(client(TcpStream::connect(address).await?, id));
        connections.spawn(serve(listener.accept().await?.0, jobs.clone()));
    }
    drop(jobs);

    let ends = connections
        .join_all()
        .await
        .into_iter()
        .collect::<io::Result<Vec<_>>>()?;
    clients
        .join_all()
        .await
        .into_iter()
        .collect::<io::Result<()>>()?;
    let closed: Vec<_> = ends.into_iter().flatten().collect();
    let (done, retries) = worker.await?;

    println!("{} clients hung up", count - closed.len());
    println!(
        "{} were closed for silence, {}",
        closed.len(),
        lateness(closed)
    );
    println!(
        "{done} jobs took {} retries, {}",
        retries.len(),
        lateness(retries)
    );
    let stats = Timer::default().stats();
    println!(
        "timers: {} armed, {} moved, {} cancelled, {} fired, {} still live",
        stats.armed, stats.moved, stats.cancelled, stats.fired, stats.live
    );
    Ok(())
}

/// Serves one client. If it falls silent, returns how late the idle timeout was.
async fn serve(mut socket: TcpStream, jobs: UnboundedSender<u8>) -> io::Result<Option<Duration>> {
    let (mut idle, mut request) = (pin!(sleep(IDLE)), [0]);
    loop {
        tokio::select! {
            biased;
            read = socket.read(&mut request) => {
                if read? == 0 {
                    return Ok(None);
                }
                idle.as_mut().reset(Instant::now() + IDLE);
                jobs.send(request[0]).map_err(io::Error::other)?;
            }
            () = &mut idle => return Ok(Some(idle.deadline().elapsed())),
        }
    }
}

/// Runs jobs and retries those that fail. A job is the number of times that it will fail. Returns
/// how many jobs were done, and how late each retry was.
async fn work(mut inbox: UnboundedReceiver<u8>) -> (usize, Vec<Duration>) {
    let (mut retries, mut done, mut late) = (DelayQueue::new(), 0, Vec::new());
    loop {
        let (failures, attempt) = tokio::select! {
            Some(failures) = inbox.recv() => (failures, 0),
            retry = retries.next_expired(), if !retries.is_empty() => {
                late.push(retry.deadline().elapsed());
                retry.into_inner()
            }
            else => return (done, late),
        };
        if attempt < failures {
            retries.insert((failures, attempt + 1), BACKOFF * (1 << attempt));
        } else {
            done += 1;
        }
    }
}

async fn client(mut socket: TcpStream, id: usize) -> io::Result<()> {
    let start = Instant::now();
    for request in 0..6 {
        sleep_until(start + IDLE / 4 * request).await;
        socket
            .write_u8(if request == 2 { (id % 5) as u8 } else { 0 })
            .await?;
    }
    if id.is_multiple_of(3) {
        // Send nothing more, and wait for the server to close the connection.
        socket.read_to_end(&mut Vec::new()).await?;
    }
    Ok(())
}

fn lateness(mut all: Vec<Duration>) -> String {
    all.sort();
    let (median, worst) = (all.get(all.len() / 2), all.last());
    let [median, worst] = [median, worst].map(|late| late.copied().unwrap_or_default());
    format!("late by {median:.1?} at the median and {worst:.1?} at worst")
}

/// How many clients the limit on open files allows. Each takes two: its end and the server's.
fn room_for_clients() -> usize {
    #[cfg(unix)]
    if let Some(files) = rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        return usize::try_from(files.saturating_sub(32) / 2).unwrap_or(usize::MAX);
    }
    usize::MAX
}

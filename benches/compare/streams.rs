//! What `IdleTimeout` costs.

use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::pin::pin;
use std::time::Duration;

use pairing_timer::io::IdleTimeout;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};

use crate::case::{Case, Contender, OURS};
use crate::harness::{self, K, cpu_time};

const TIMEOUT: Duration = Duration::from_secs(30);

pub fn cases() -> Vec<Case> {
    let quiet = vec![
        Contender::new(OURS, |size| quiet(size, read_with_ours)),
        Contender::new("tokio", |size| quiet(size, read_with_tokios)),
    ];
    let download = vec![
        Contender::new("for_socket", |chunk| {
            download(chunk, |it| IdleTimeout::for_socket(it, TIMEOUT))
        }),
        Contender::new("new", |chunk| {
            download(chunk, |it| IdleTimeout::new(it, TIMEOUT))
        }),
        Contender::new("bare", |chunk| download(chunk, |it| it)),
    ];
    vec![
        (Case::new("stream/quiet", &[10 * K], quiet).metrics(&["CPU µs a second"])).rounds(1),
        Case::new("stream/download", &[1 << 14, 1 << 20], download)
            .metrics(&["MB/s", "CPU ms a GB"])
            .fixed_size(),
    ]
}

async fn read_with_ours(stream: DuplexStream) {
    let mut stream = IdleTimeout::new(stream, TIMEOUT);
    while stream.read(&mut [0]).await.unwrap() > 0 {}
}

async fn read_with_tokios(mut stream: DuplexStream) {
    let (mut idle, mut byte) = (pin!(sleep(TIMEOUT)), [0]);
    loop {
        tokio::select! {
            biased;
            read = stream.read(&mut byte) => match read.unwrap() {
                0 => return,
                _ => idle.as_mut().reset(Instant::now() + TIMEOUT),
            },
            () = poll_fn(|cx| idle.as_mut().poll(cx)) => panic!("the idle timeout expired"),
        }
    }
}

/// Each connection has a heartbeat every 10 s, and a twentieth of them arrive together. Processor time is
/// measured for 20 s, starting 5 s before the connections' original deadlines.
fn quiet<F>(connections: usize, read: fn(DuplexStream) -> F) -> [f64; 1]
where
    F: Future<Output = ()> + Send + 'static,
{
    let (runtime, start, mut peers) = (harness::runtime(), Instant::now(), Vec::new());
    let mut beat = async |n: u32| {
        sleep_until(start + n * Duration::from_millis(500)).await;
        for index in (n as usize % 20..connections).step_by(20) {
            if n < 20 {
                let (stream, peer) = duplex(1);
                peers.resize_with(connections, || None);
                peers[index] = Some(peer);
                tokio::spawn(read(stream));
            }
            peers[index].as_mut().unwrap().write_u8(0).await.unwrap();
        }
    };
    (0..50).for_each(|n| runtime.block_on(beat(n)));
    [cpu_time(|| (50..90).for_each(|n| runtime.block_on(beat(n)))) / 20e3]
}

/// Half a gigabyte over loopback, in writes of `chunk` bytes, to a thread that only reads.
fn download<S: AsyncWrite + Unpin>(chunk: usize, wrap: fn(TcpStream) -> S) -> [f64; 2] {
    const BYTES: usize = 1 << 29;
    let runtime = harness::runtime();
    let listener = runtime
        .block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
        .unwrap();
    let mut peer = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut socket = wrap(runtime.block_on(listener.accept()).unwrap().0);
    let start = Instant::now();
    let cpu = cpu_time(|| {
        let reader = std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 18];
            for _ in 0..BYTES / buffer.len() {
                std::io::Read::read_exact(&mut peer, &mut buffer).unwrap();
            }
        });
        runtime.block_on(async {
            let data = vec![7; chunk];
            for _ in 0..BYTES / chunk {
                socket.write_all(&data).await.unwrap();
            }
        });
        reader.join().unwrap();
    });
    [
        BYTES as f64 / 1e6 / start.elapsed().as_secs_f64(),
        cpu / BYTES as f64 * 1e3,
    ]
}

//! Paces 5,000 packets a second over loopback UDP, and prints the gaps between their arrivals.

use std::io;
use std::net::UdpSocket;
use std::thread;

use pairing_timer::{Duration, Instant, Timer};

const PERIOD: Duration = Duration::from_micros(200);
const PACKETS: usize = 5000;

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    println!("gaps between {PACKETS} packets, which should all be {PERIOD:?}");
    let mut ticks = tokio::time::interval(PERIOD);
    pace("tokio", async || ticks.tick().await).await?;
    let mut ticks = Timer::reactor().interval(PERIOD);
    pace("reactor", async || ticks.tick().await).await
}

async fn pace(name: &str, mut tick: impl AsyncFnMut() -> Instant) -> io::Result<()> {
    let receiver = UdpSocket::bind("127.0.0.1:0")?;
    let sender = tokio::net::UdpSocket::bind("127.0.0.1:0").await?;
    sender.connect(receiver.local_addr()?).await?;
    let arrivals = thread::spawn(move || {
        let arrival = || (receiver.recv(&mut [0]).ok()? > 0).then(Instant::now);
        std::iter::from_fn(arrival).collect::<Vec<_>>()
    });

    for _ in 0..PACKETS {
        tick().await;
        sender.send(&[0]).await?;
    }
    // An empty packet marks the end. Like any other, it may be lost.
    while !arrivals.is_finished() {
        tick().await;
        let _ = sender.send(&[]).await;
    }

    let arrivals = arrivals.join().expect("the receiver does not panic");
    let mut gaps: Vec<_> = arrivals.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort();
    let [p10, p50, p90, p99] = [10, 50, 90, 99].map(|percent| gaps[gaps.len() * percent / 100]);
    println!("{name:>8}: p10 {p10:>6.0?}, median {p50:>6.0?}, p90 {p90:>6.0?}, p99 {p99:>6.1?}");
    Ok(())
}

//! A simulated cluster gives the same trace at every run, however fast the real clock moves.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::thread;

use futures::StreamExt;
use pairing_timer::{Duration, Instant, Timer, deadline, interval, sleep, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use turmoil::net::{TcpListener, TcpStream};

const HOSTS: u64 = 12;
const PORT: u16 = 9000;

type Trace = Rc<RefCell<Vec<String>>>;

fn record(trace: &Trace, host: u64, event: impl std::fmt::Debug) {
    let line = format!("{:?} host {host}: {event:?}", turmoil::sim_elapsed());
    trace.borrow_mut().push(line);
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Answers each request after a delay that the request names.
async fn serve() -> turmoil::Result {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT)).await?;
    loop {
        let (mut stream, _) = listener.accept().await?;
        tokio::task::spawn_local(deadline::within(ms(40), async move {
            let delay = stream.read_u8().await?;
            sleep(Duration::from_micros(170) * delay.into()).await;
            stream.write_u8(delay).await
        }));
    }
}

async fn call(peer: u64, delay: u8) -> std::io::Result<u8> {
    let mut stream = TcpStream::connect((format!("host{peer}"), PORT)).await?;
    stream.write_u8(delay).await?;
    stream.read_u8().await
}

async fn run_host(host: u64, trace: Trace) -> turmoil::Result {
    tokio::task::spawn_local(serve());
    let (mut heartbeat, mut leases) = (interval(ms(7 + host)), pairing_timer::DelayQueue::new());
    for round in 0_u64.. {
        tokio::select! {
            biased;
            Some(lease) = leases.next() => {
                record(&trace, host, ("lease expired", pairing_timer::delay_queue::Expired::into_inner(lease)));
            }
            _ = heartbeat.tick() => {
                leases.insert(round, ms(round * 5 % 23));
                // Several calls with equal timeouts, so that the order of their wake-ups shows.
                for offset in 1..4 {
                    let (peer, trace) = ((host + round + offset) % HOSTS, Rc::clone(&trace));
                    tokio::task::spawn_local(async move {
                        let (start, delay) = (Instant::now(), (round * 37 + host) as u8);
                        let reply = timeout(ms(round % 4 * 10), call(peer, delay)).await;
                        let reply = reply.map(|it| it.map_err(|error| error.kind()));
                        record(&trace, host, (peer, reply, start.elapsed()));
                    });
                }
            }
        }
    }
    Ok(())
}

/// With `keeps_pace`, the real clock keeps passing the simulated one.
fn simulate(keeps_pace: bool) -> Vec<String> {
    let trace = Trace::default();
    let mut builder = turmoil::Builder::new();
    builder
        .rng_seed(17)
        .max_message_latency(ms(6))
        .tcp_capacity(1024);
    let mut sim = builder.build();
    for host in 0..HOSTS {
        let trace = Rc::clone(&trace);
        sim.host(format!("host{host}"), move || {
            run_host(host, Rc::clone(&trace))
        });
    }
    let start = std::time::Instant::now();
    for step in 0..300 {
        let victim = format!("host{}", step / 25 * 5 % HOSTS);
        match step % 25 {
            5 => sim.crash(victim),
            20 => sim.bounce(victim),
            _ => {}
        }
        sim.step().unwrap();
        if keeps_pace {
            thread::sleep(sim.elapsed().saturating_sub(start.elapsed()));
        }
    }
    trace.take()
}

/// The default can be set only once in a process, so this is one test.
#[test]
fn every_run_gives_the_same_trace_on_the_default_and_the_reactor_timer() {
    let expected = simulate(false);
    for event in ["Ok(Ok(", "Ok(Err(", "Elapsed", "lease expired"] {
        assert!(
            expected.iter().any(|line| line.contains(event)),
            "no {event}"
        );
    }
    for timer in ["default", "reactor"] {
        if timer == "reactor" {
            Timer::reactor().set_default().unwrap();
        }
        for run in 0..8 {
            let trace = simulate(run % 2 == 1);
            let difference = trace.iter().zip(&expected).find(|(a, b)| a != b);
            assert_eq!(difference, None, "run {run} on the {timer} timer");
            assert_eq!(trace.len(), expected.len());
        }
    }
}

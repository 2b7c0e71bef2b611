//! A small service meets one incident after another, and a thread that watches its monitor reports each
//! while it lasts. To find the leak's line too, run it with `--features diagnostics`.

use std::future::pending;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use pairing_timer::deadline::within;
use pairing_timer::{Duration, Lateness, Monitor, Timer, interval, sleep};
use tokio::task::{JoinSet, yield_now};

const WORKERS: usize = 2;
const REPORT_PERIOD: Duration = Duration::from_millis(200);

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn report(monitor: &Monitor, last: &mut Lateness) {
    let total = monitor.lateness();
    let worst = total.since(last).max();
    *last = total;
    let (overdue, stats) = (monitor.overdue(), monitor.stats());
    println!(
        "  overdue {overdue:>8.1?}   worst lateness {worst:>8.1?}   timed out {:>2}   live {:>3}",
        stats.timed_out, stats.live
    );
}

/// Runs `count` copies of `job`, and waits for them.
async fn run<F: Future<Output = ()> + Send + 'static>(count: usize, job: impl Fn() -> F) {
    JoinSet::from_iter((0..count).map(|_| job()))
        .join_all()
        .await;
}

async fn block_every_worker() {
    run(WORKERS, || async { thread::sleep(ms(600)) }).await;
}

/// The workers still look at their timers often, but a task that is woken waits behind all the others.
async fn fill_the_run_queues() {
    run(400, || async {
        for _ in 0..4 {
            thread::sleep(ms(1));
            sleep(ms(1)).await;
        }
    })
    .await;
}

/// Two tasks are woken together, and the first keeps the worker for which the second waits.
async fn wake_a_tick_behind_a_long_job() {
    let job = async {
        sleep(ms(50)).await;
        thread::sleep(ms(300));
    };
    let tick = async {
        yield_now().await;
        sleep(ms(50)).await;
    };
    tokio::spawn(async { tokio::join!(biased; job, tick) })
        .await
        .unwrap();
}

/// Each request has 50 ms, and each call to a backend inherits that deadline.
async fn hang_one_of_two_backends() {
    let request = || async {
        let calls = async {
            within(ms(1000), sleep(ms(5))).await?; // the cache
            within(ms(1000), pending::<()>()).await // the database
        };
        let _ = within(ms(50), calls).await;
    };
    for _ in 0..8 {
        run(2, request).await;
    }
}

async fn leak_timers() {
    for _ in 0..300 {
        tokio::spawn(sleep(Duration::from_secs(3600)));
        sleep(ms(1)).await;
    }
}

async fn show(name: &str, incident: impl Future) {
    println!("{name}:");
    incident.await;
    sleep(REPORT_PERIOD).await;
}

#[tokio::main(worker_threads = 2)]
async fn main() {
    // Only timers that reach their deadlines have a lateness, so one task always ticks.
    tokio::spawn(async {
        let mut ticks = interval(ms(10));
        loop {
            ticks.tick().await;
        }
    });

    // A thread of its own goes on reporting while the workers are blocked.
    let (monitor, (running, stopped)) = (Timer::default().monitor(), mpsc::channel::<()>());
    let watched = monitor.clone();
    let watcher = thread::spawn(move || {
        let mut last = Lateness::default();
        while stopped.recv_timeout(REPORT_PERIOD) == Err(RecvTimeoutError::Timeout) {
            report(&watched, &mut last);
        }
    });

    show("All is well", sleep(ms(250))).await;
    show("Every worker is blocked", block_every_worker()).await;
    show("The run queues are long", fill_the_run_queues()).await;
    show(
        "A tick is behind a long job",
        wake_a_tick_behind_a_long_job(),
    )
    .await;
    show("One of two backends hangs", hang_one_of_two_backends()).await;
    for (location, count) in monitor.timeouts_by_location() {
        println!("  {count} timeouts at {location}");
    }
    show("Timers leak", leak_timers()).await;
    #[cfg(feature = "diagnostics")]
    for (location, count) in monitor.live_by_location() {
        println!("  {count} live from {location}");
    }
    drop(running);
    watcher.join().unwrap();
}

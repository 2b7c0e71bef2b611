//! A small service with three faults, and how each one shows: a call that blocks the worker, a timer
//! that leaks, and a backend that hangs. To find the leak's line, run it with `--features diagnostics`.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use pairing_timer::error::Elapsed;
use pairing_timer::{Duration, Lateness, Monitor, Timer, interval, sleep, timeout};
use tokio::task::JoinSet;

const REQUESTS: u32 = 300;
const EXPORT_PERIOD: Duration = Duration::from_millis(400);

async fn handle(request: u32) -> Result<(), Elapsed> {
    // The leak: nothing cancels this task when the request ends.
    tokio::spawn(sleep(Duration::from_secs(3600)));

    if request == 150 {
        // The blocked worker: this belongs in `spawn_blocking`.
        thread::sleep(Duration::from_millis(300));
    }
    timeout(Duration::from_millis(50), ask_cache()).await?;
    timeout(Duration::from_millis(100), ask_database(request)).await
}

async fn ask_cache() {
    sleep(Duration::from_millis(5)).await;
}

async fn ask_database(request: u32) {
    match request {
        40 => std::future::pending().await,
        _ => sleep(Duration::from_millis(20)).await,
    }
}

/// Reports the timers that wait now, and the lateness since the last call. With the `metrics` crate,
/// `set_gauge` is `|name, value| metrics::gauge!(name).set(value)`.
fn export(monitor: &Monitor, last: &mut Lateness, mut set_gauge: impl FnMut(&'static str, f64)) {
    let total = monitor.lateness();
    let recent = total.since(last);
    *last = total;
    set_gauge("timers_live", monitor.stats().live as f64);
    set_gauge(
        "timer_p99_late_seconds",
        recent.quantile(0.99).as_secs_f64(),
    );
}

/// Prints one bar for each doubling of the lateness, which is four buckets.
fn print_histogram(lateness: &Lateness) {
    let mut bars = BTreeMap::<_, u64>::new();
    for (range, count) in lateness.buckets() {
        let end_nanos = (range.end.as_nanos() as u64).next_power_of_two();
        *bars.entry(Duration::from_nanos(end_nanos)).or_default() += count;
    }
    let (count, max) = (lateness.count(), lateness.max());
    println!("\n{count} timers were woken, at most {max:.1?} late:");
    let longest = bars.values().copied().max().unwrap_or(1);
    for (end, count) in bars {
        let bar = "#".repeat((count * 50).div_ceil(longest) as usize);
        println!("  under {end:>8.1?} {count:>4} {bar}");
    }
}

fn print_live_timers(monitor: &Monitor) {
    let live = monitor.stats().live;
    println!("\nEvery request has ended, but {live} timers still wait:");
    #[cfg(feature = "diagnostics")]
    for (location, count) in monitor.live_by_location() {
        println!("  {count} from {location}");
    }
    #[cfg(not(feature = "diagnostics"))]
    println!("  run with `--features diagnostics` to see which line made them");
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let monitor = Timer::default().monitor();

    // A thread of its own goes on reporting while the worker is blocked.
    let (running, stopped) = mpsc::channel::<()>();
    let exported = monitor.clone();
    let exporter = thread::spawn(move || {
        let mut last = Lateness::default();
        while stopped.recv_timeout(EXPORT_PERIOD) == Err(RecvTimeoutError::Timeout) {
            let print = |name, value| println!("gauge {name} = {value}");
            export(&exported, &mut last, print);
        }
    });

    let (mut arrivals, mut requests) = (interval(Duration::from_millis(3)), JoinSet::new());
    for request in 0..REQUESTS {
        arrivals.tick().await;
        requests.spawn(async move {
            if let Err(error) = handle(request).await {
                println!("request {request} failed: {error:#}");
            }
        });
    }
    requests.join_all().await;
    drop(running);
    exporter.join().unwrap();

    print_histogram(&monitor.lateness());
    print_live_timers(&monitor);
}

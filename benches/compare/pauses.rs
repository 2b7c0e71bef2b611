//! The longest single stalls, which amortized bounds say nothing about.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use tokio::time::Instant;

use crate::case::Case;
use crate::harness::{self, HOUR, M, MINUTE, Spread, micros, with_context};
use crate::subjects::{Queue, Timers, all_queues, both_timers};

#[derive(Clone, Copy, PartialEq)]
enum Scenario {
    /// Deadlines scattered over a minute, of which the first few hundred fire.
    FirstExpiry,
    /// Deadlines scattered over a millisecond.
    AllDue,
    /// As `AllDue`, but all were reset to a later minute before they were due.
    Postponed,
}

/// A last timer is due this long after the first. The measurement ends when it fires.
const LAST_TIMER: Duration = Duration::from_millis(30);

pub fn cases() -> Vec<Case> {
    let scenarios = [
        ("first-expiry", Scenario::FirstExpiry),
        ("all-due", Scenario::AllDue),
        ("postponed", Scenario::Postponed),
    ];
    let cases = scenarios.map(|(name, scenario)| {
        let sleeps = both_timers!(|timers, size| sleeps(timers, scenario, size));
        let queues = all_queues!(|new, size| queue(new, scenario, size));
        [
            Case::new(format!("pause/sleep-{name}"), &[M], sleeps).metrics(&[
                "longest stall, µs",
                "longest lock wait, µs",
                "next timer late, µs",
            ]),
            Case::new(format!("pause/queue-{name}"), &[M], queues).metrics(&["longest call, µs"]),
        ]
    });
    let remove = all_queues!(longest_remove);
    let remove = Case::new("pause/queue-remove", &[M], remove).metrics(&["longest call, µs"]);
    cases
        .into_iter()
        .flatten()
        .chain([remove])
        .map(|case| case.rounds(5))
        .collect()
}

/// The first deadline, which leaves time to set up, and for each timer its deadline and the one
/// that it is postponed to.
fn plan(
    scenario: Scenario,
    size: usize,
) -> (Instant, impl Iterator<Item = (Instant, Option<Instant>)>) {
    let from = Instant::now() + Duration::from_millis(100) + Duration::from_micros(3) * size as u32;
    let squeeze = if scenario == Scenario::FirstExpiry {
        1
    } else {
        60_000
    };
    let mut rng = harness::rng();
    let timer = move |_| {
        let later = (scenario == Scenario::Postponed)
            .then(|| from + MINUTE + Spread::Over(60).draw(&mut rng));
        (from + Spread::Over(60).draw(&mut rng) / squeeze, later)
    };
    (from, (0..size).map(timer))
}

/// A task that only yields measures the longest time for which the driver keeps it from running.
/// Another thread, whose resets need the driver's lock, measures how long that is held.
fn sleeps<T: Timers>(timers: T, scenario: Scenario, size: usize) -> [f64; 3] {
    let runtime = harness::runtime();
    let task = runtime.spawn(async move {
        let (from, plan) = plan(scenario, size);
        let far = from + 60 * MINUTE;
        let mut all: Vec<_> = with_context(|cx| {
            let arm = |(deadline, later): (_, Option<_>)| {
                let mut sleep = Box::pin(timers.sleep_until(deadline));
                assert!(sleep.as_mut().poll(cx).is_pending());
                later.inspect(|&later| timers.reset(sleep.as_mut(), later));
                sleep
            };
            plan.chain([(from + LAST_TIMER, None), (far, None)])
                .map(arm)
                .collect()
        })
        .await;
        assert!(Instant::now() < from, "setting up took too long");

        let stop = std::sync::Arc::new(AtomicBool::new(false));
        let (probe, stopped) = (all.pop().unwrap(), stop.clone());
        let prober = thread::spawn(move || longest_reset(timers, probe, far, &stopped));
        let (mut longest, mut last) = (Duration::ZERO, Instant::now());
        // The last timer waits in a task of its own, because a poll could fire it ahead of its shard.
        let behind = all.pop().unwrap();
        let behind = tokio::spawn(async move { _ = behind.await });
        while !behind.is_finished() {
            tokio::task::yield_now().await;
            let now = Instant::now();
            longest = longest.max(now - std::mem::replace(&mut last, now));
        }
        stop.store(true, Relaxed);
        [longest, prober.join().unwrap(), last - (from + LAST_TIMER)].map(micros)
    });
    runtime.block_on(task).unwrap()
}

fn longest_reset<T: Timers>(
    timers: T,
    mut probe: Pin<Box<T::Sleep>>,
    mut deadline: Instant,
    stop: &AtomicBool,
) -> Duration {
    let mut longest = Duration::ZERO;
    while !stop.load(Relaxed) {
        deadline -= Duration::from_millis(2);
        let start = Instant::now();
        timers.reset(probe.as_mut(), deadline);
        longest = longest.max(start.elapsed());
        thread::sleep(Duration::from_micros(50));
    }
    longest
}

fn queue<Q: Queue>(new: fn() -> Q, scenario: Scenario, size: usize) -> [f64; 1] {
    let runtime = harness::runtime();
    let task = runtime.spawn(async move {
        let (mut queue, (from, plan)) = (new(), plan(scenario, size));
        for (deadline, later) in plan {
            let key = queue.insert_at(0, deadline);
            later.inspect(|&later| queue.reset_at(&key, later));
        }
        queue.insert_at(1, from + LAST_TIMER);
        assert!(Instant::now() < from, "setting up took too long");

        let mut longest = Duration::ZERO;
        let mut timed_poll = |cx: &mut std::task::Context<'_>| {
            let start = Instant::now();
            let poll = queue.poll(cx);
            longest = longest.max(start.elapsed());
            poll
        };
        while poll_fn(&mut timed_poll).await == Some(0) {}
        [micros(longest)]
    });
    runtime.block_on(task).unwrap()
}

/// Items are scattered over a minute, an hour ahead. One in 50 is brought forward to a millisecond
/// of its own. Those are then removed, latest first, so that the last removal has to find a new
/// first item among all that are left.
fn longest_remove<Q: Queue>(new: fn() -> Q, size: usize) -> [f64; 1] {
    harness::paused_runtime(false).block_on(async {
        let (mut queue, mut rng, now) = (new(), harness::rng(), Instant::now());
        let insert = |_| queue.insert_at(0, now + HOUR + Spread::Over(60).draw(&mut rng));
        let keys: Vec<_> = (0..size).map(insert).collect();
        for (key, millis) in keys.iter().step_by(50).zip(1..) {
            queue.reset_at(key, now + Duration::from_millis(millis));
        }
        let timed_remove = |key| {
            let start = std::time::Instant::now();
            queue.remove(key);
            start.elapsed()
        };
        let times = keys.iter().step_by(50).rev().map(timed_remove);
        [micros(times.max().unwrap())]
    })
}

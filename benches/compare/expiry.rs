//! Timers that are added and then fire, in processor time for each.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::Notify;

use crate::case::Case;
use crate::harness::{self, K, M, SHAPES, Spread};
use crate::subjects::{Queue, Timers, all_queues, all_timers, both_timers};

#[derive(Clone, Copy)]
enum Clock {
    Real,
    Paused,
}

pub fn cases() -> Vec<Case> {
    let spread = Spread::Over(4);
    let sleeps = all_timers!(|timers, size| tasks(timers, Clock::Real, spread, size));
    let queues = all_queues!(|new, size| queue(new, Clock::Real, spread, size));
    let mut cases = vec![
        Case::new("sleep/expire-real", &[M], sleeps).rounds(3),
        Case::new("queue/expire-real", &[M], queues).rounds(3),
    ];
    let mut add_paused = |prefixes: [&str; 2], name: &str, spread, sizes: &[usize]| {
        let sleeps = both_timers!(|timers, size| tasks(timers, Clock::Paused, spread, size));
        let queues = all_queues!(|new, size| queue(new, Clock::Paused, spread, size));
        for (prefix, contenders) in prefixes.into_iter().zip([sleeps, queues]) {
            cases.push(Case::new(format!("{prefix}expire-{name}"), sizes, contenders).rounds(5));
        }
    };
    add_paused(
        ["sleep/", "queue/"],
        "paused",
        Spread::Over(60),
        &[100 * K, M],
    );
    for (shape, spread) in SHAPES {
        add_paused(["shape/sleep-", "shape/queue-"], shape, spread, &[100 * K]);
    }
    cases
}

/// Runs a task of some batches: under a paused clock, enough of them for 100k timers in all.
fn measure<F>(clock: Clock, size: usize, task: impl FnOnce(usize) -> F) -> [f64; 1]
where
    F: Future<Output = ()> + Send + 'static,
{
    let (runtime, batches) = match clock {
        Clock::Real => (harness::warm(harness::runtime(false)), 1),
        Clock::Paused => (harness::runtime(true), (100 * K).div_ceil(size)),
    };
    let task = runtime.spawn(task(batches));
    [harness::cpu_time(|| runtime.block_on(task).unwrap()) / (batches * size) as f64]
}

/// Spawns a task for each sleep.
fn tasks(timers: impl Timers, clock: Clock, spread: Spread, size: usize) -> [f64; 1] {
    measure(clock, size, move |batches| async move {
        let (mut rng, latch) = (
            harness::rng(),
            Arc::new((AtomicUsize::new(0), Notify::new())),
        );
        for _ in 0..batches {
            latch.0.store(size, Relaxed);
            for _ in 0..size {
                let (delay, latch) = (spread.draw(&mut rng), Arc::clone(&latch));
                tokio::spawn(async move {
                    timers.sleep(delay).await;
                    if latch.0.fetch_sub(1, Relaxed) == 1 {
                        latch.1.notify_one();
                    }
                });
            }
            latch.1.notified().await;
        }
    })
}

fn queue<Q: Queue>(new: fn() -> Q, clock: Clock, spread: Spread, size: usize) -> [f64; 1] {
    measure(clock, size, move |batches| async move {
        let (mut rng, mut queue) = (harness::rng(), new());
        for _ in 0..batches {
            for _ in 0..size {
                queue.insert(1, spread.draw(&mut rng));
            }
            let mut expired = 0;
            while let Some(one) = poll_fn(|cx| queue.poll(cx)).await {
                expired += one;
            }
            assert_eq!(expired, size as u64);
        }
    })
}

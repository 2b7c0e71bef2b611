//! Timers that are added and then fire, in processor time for each.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::case::{Case, Contender};
use crate::harness::{self, HOUR, K, M, SHAPES, Spread};
use crate::subjects::{NEXUS, Queue, Timers, all_queues, all_timers, both_timers, nexus_wheel};

#[derive(Clone, Copy)]
enum Clock {
    Real,
    Paused,
    /// With an I/O driver too, as under `#[tokio::test(start_paused = true)]`.
    PausedWithIo,
}

pub fn cases() -> Vec<Case> {
    let spread = Spread::Over(4);
    let sleeps = all_timers!(|timers, size| tasks(timers, Clock::Real, spread, size));
    let queues = queues(Clock::Real, spread);
    let mut cases = vec![
        Case::new("sleep/expire-real", &[M], sleeps).rounds(3),
        Case::new("queue/expire-real", &[M], queues).rounds(3),
    ];
    let mut add_paused = |prefixes: [&str; 2], name: &str, clock, spread, sizes: &[usize]| {
        let sleeps = both_timers!(|timers, size| tasks(timers, clock, spread, size));
        let queues = self::queues(clock, spread);
        for (prefix, contenders) in prefixes.into_iter().zip([sleeps, queues]) {
            cases.push(Case::new(format!("{prefix}expire-{name}"), sizes, contenders).rounds(5));
        }
    };
    let (prefixes, minute) = (["sleep/", "queue/"], Spread::Over(60));
    add_paused(prefixes, "paused", Clock::Paused, minute, &[100 * K, M]);
    add_paused(prefixes, "test", Clock::PausedWithIo, minute, &[K]);
    for (shape, spread) in SHAPES {
        add_paused(
            ["shape/sleep-", "shape/queue-"],
            shape,
            Clock::Paused,
            spread,
            &[100 * K],
        );
    }
    for (name, spread) in [("scattered", Spread::Over(60)), ("together", Spread::Equal)] {
        let queues = all_queues!(|new, size| brought_forward(new, spread, size));
        cases.push(Case::new(format!("queue/forward-{name}"), &[M], queues));
    }
    cases
}

fn queues(clock: Clock, spread: Spread) -> Vec<Contender> {
    let mut all = all_queues!(|new, size| queue(new, clock, spread, size));
    all.push(Contender::new(NEXUS, move |size| wheel(clock, spread, size)).optional());
    all
}

/// Runs `task`, which is told how many batches of `size` timers to make: one on the real clock, and
/// on a paused clock enough for 100k timers in all. Returns the processor time for each timer.
fn measure<F>(clock: Clock, size: usize, task: impl FnOnce(usize) -> F) -> [f64; 1]
where
    F: Future<Output = ()> + Send + 'static,
{
    let (runtime, batches) = match clock {
        Clock::Real => (harness::warm(harness::runtime()), 1),
        Clock::Paused => (harness::paused_runtime(false), (100 * K).div_ceil(size)),
        Clock::PausedWithIo => (harness::paused_runtime(true), (100 * K).div_ceil(size)),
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
            drain(&mut queue, size).await;
        }
    })
}

/// Items are scattered over a minute, an hour ahead. Each is reset to `spread` from now, and expires.
fn brought_forward<Q: Queue<Key: Send>>(new: fn() -> Q, spread: Spread, size: usize) -> [f64; 1] {
    measure(Clock::Paused, size, move |batches| async move {
        let (mut rng, mut queue) = (harness::rng(), new());
        for _ in 0..batches {
            let now = Instant::now();
            let insert = |_| queue.insert_at(1, now + HOUR + Spread::Over(60).draw(&mut rng));
            for key in (0..size).map(insert).collect::<Vec<_>>() {
                queue.reset_at(&key, now + spread.draw(&mut rng));
            }
            drain(&mut queue, size).await;
        }
    })
}

/// Waits for all of a queue's `size` items, each of which is 1.
async fn drain(queue: &mut impl Queue, size: usize) {
    let mut expired = 0;
    while let Some(one) = poll_fn(|cx| queue.poll(cx)).await {
        expired += one;
    }
    assert_eq!(expired, size as u64);
}

/// As [`queue`], for nexus-timer's wheel, with a tokio sleep between its polls.
fn wheel(clock: Clock, spread: Spread, size: usize) -> [f64; 1] {
    measure(clock, size, move |batches| async move {
        let (mut rng, mut wheel, mut due) = (harness::rng(), nexus_wheel(), Vec::new());
        for _ in 0..batches {
            for _ in 0..size {
                wheel.schedule_forget(Instant::now().into_std() + spread.draw(&mut rng), 1);
            }
            let mut expired = 0;
            while let Some(next) = wheel.next_deadline() {
                // `next` is only a lower bound. Once it has passed, a paused clock would stand still.
                let next_tick = Instant::now() + Duration::from_millis(1);
                tokio::time::sleep_until(next_tick.max(next.into())).await;
                wheel.poll_and_rebalance(Instant::now().into_std(), &mut due);
                expired += due.drain(..).sum::<u64>();
            }
            assert_eq!(expired, size as u64);
        }
    })
}

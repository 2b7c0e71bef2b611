//! Whole programs, with real tasks on the real clock, so that work which is put off counts.

use std::future::pending;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pairing_timer::Timer;
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::case::{Case, Contender, OURS};
use crate::harness::{self, K, cpu_time, with_context};
use crate::subjects::{Ours, Ticks, Timers, Tokio};

const SECOND: Duration = Duration::from_secs(1);
const MILLI: Duration = Duration::from_millis(1);

type Program<T> = fn(T, &Runtime, usize) -> f64;

type Suite = (&'static str, fn() -> Timer);

/// Each row has a process of its own, so each can choose the default timer.
const SUITES: &[Suite] = &[
    ("program", Timer::default),
    #[cfg(feature = "reactor")]
    ("reactor", Timer::reactor),
    ("precise", || Timer::precise().unwrap()),
];

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    macro_rules! add {
        ($($program:ident, $unit:literal, $sizes:expr;)*) => {$(
            cases.extend(variants(stringify!($program), $unit, &$sizes, $program, $program));
        )*};
    }
    add! {
        actors, "ns a message", [256];
        ticks, "CPU ns a tick", [100, 10 * K, 200 * K];
        idle, "CPU µs a second", [K, 10 * K, 300 * K];
        mixed, "CPU ns a tick", [10 * K, 200 * K];
        postponed, "worst lateness, ms", [300 * K];
        due, "ms", [300 * K];
        lone, "CPU µs a sleep", [1];
        expiring, "CPU ns a timeout", [10 * K];
    }
    cases
}

fn variants(
    name: &str,
    unit: &str,
    sizes: &[usize],
    ours: Program<Ours>,
    theirs: Program<Tokio>,
) -> Vec<Case> {
    let case = |&(suite, timer): &Suite, workers: bool| {
        let runtime = move || match workers {
            true => harness::two_workers(),
            false => harness::runtime(false),
        };
        let contenders = [
            Some(Contender::new(OURS, move |size| {
                let _ = timer().set_default();
                [ours(Ours, &harness::warm(runtime()), size)]
            })),
            Some(Contender::new("tokio", move |size| {
                [theirs(Tokio, &harness::warm(runtime()), size)]
            })),
            #[cfg(tokio_unstable)]
            workers.then(|| {
                Contender::new("tokio-alt", move |size| {
                    [theirs(Tokio, &harness::warm(harness::alt_workers()), size)]
                })
            }),
        ];
        let threads = if workers { "2-workers" } else { "1-thread" };
        let contenders = contenders.into_iter().flatten().collect();
        let case = Case::new(format!("{suite}/{name}/{threads}"), sizes, contenders);
        case.metrics(&[unit]).rounds(5)
    };
    let both = |suite| [case(suite, false), case(suite, true)];
    SUITES.iter().flat_map(both).collect()
}

fn in_task<R: Send + 'static>(
    runtime: &Runtime,
    task: impl Future<Output = R> + Send + 'static,
) -> R {
    runtime.block_on(runtime.spawn(task)).unwrap()
}

/// Lets the runtime run until then. The thread that waits has no timer in it.
fn run_until(runtime: &Runtime, end: Instant) {
    let (done, over) = tokio::sync::oneshot::channel::<()>();
    std::thread::spawn(move || {
        std::thread::sleep(end - Instant::now());
        drop(done);
    });
    let _ = runtime.block_on(over);
}

/// A time by which `count` tasks or timers have been set up.
fn once_ready(count: usize) -> Instant {
    Instant::now() + 50 * MILLI + Duration::from_micros(2 * count as u64)
}

fn within(span: Duration, rng: &mut fastrand::Rng) -> Duration {
    Duration::from_nanos(rng.u64(..span.as_nanos() as u64))
}

async fn armed<T: Timers>(
    timers: T,
    deadlines: impl Iterator<Item = Instant>,
) -> Vec<(Pin<Box<T::Sleep>>, Instant)> {
    let arm_all = with_context(|cx| {
        let arm = |deadline| {
            let mut sleep = Box::pin(timers.sleep_until(deadline));
            assert!(sleep.as_mut().poll(cx).is_pending());
            (sleep, deadline)
        };
        deadlines.map(arm).collect()
    });
    arm_all.await
}

async fn assert_none_fired<S: Future>(sleeps: &mut [(Pin<Box<S>>, Instant)]) {
    let waits =
        with_context(|cx| (sleeps.iter_mut()).all(|it| it.0.as_mut().poll(cx).is_pending()));
    assert!(waits.await);
}

/// Pairs of tasks trade messages, with a timeout round each receive.
fn actors(timers: impl Timers, runtime: &Runtime, pairs: usize) -> f64 {
    let rounds = (1_000_000 / pairs).max(1);
    let actor = move |to: mpsc::Sender<usize>, mut from: mpsc::Receiver<usize>| async move {
        for _ in 0..rounds {
            let message = timers.timeout(30 * SECOND, from.recv()).await;
            let _ = to.send(message.flatten().unwrap() + 1).await;
        }
    };
    in_task(runtime, async move {
        let (start, mut tasks) = (Instant::now(), Vec::new());
        for _ in 0..pairs {
            let ((to_a, a), (to_b, b)) = (mpsc::channel(1), mpsc::channel(1));
            to_a.try_send(0).unwrap();
            tasks.extend([actor(to_b, a), actor(to_a, b)].map(tokio::spawn));
        }
        for task in tasks {
            task.await.unwrap();
        }
        start.elapsed().as_nanos() as f64 / (2 * pairs * rounds) as f64
    })
}

/// Starts `count` tasks, out of phase, each of which counts an event every period. Returns the
/// processor time of an event, once the program has run for `warm_up`.
fn periodic<F>(
    runtime: &Runtime,
    count: usize,
    warm_up: Duration,
    task: impl Fn(Instant, Duration, Arc<AtomicU64>) -> F,
) -> f64
where
    F: Future<Output = ()> + Send + 'static,
{
    let period = if count < 100 * K { 100 } else { 250 } * MILLI;
    let (start, mut rng) = (once_ready(count), harness::rng());
    let counts: Vec<Arc<AtomicU64>> = (0..count.min(4096)).map(|_| Arc::default()).collect();
    for events in counts.iter().cycle().take(count) {
        runtime.spawn(task(
            start + within(period, &mut rng),
            period,
            events.clone(),
        ));
    }
    let total = || counts.iter().map(|it| it.load(Relaxed)).sum::<u64>();
    run_until(runtime, start + warm_up);
    let before = total();
    let cpu = cpu_time(|| run_until(runtime, start + warm_up + SECOND));
    assert!(
        total() > before,
        "the runtime was too far behind to measure"
    );
    cpu / (total() - before) as f64
}

fn ticks(timers: impl Ticks, runtime: &Runtime, count: usize) -> f64 {
    periodic(
        runtime,
        count,
        SECOND / 4,
        |start, period, events| async move {
            let mut interval = timers.interval_at(start, period);
            loop {
                timers.tick(&mut interval).await;
                events.fetch_add(1, Relaxed);
            }
        },
    )
}

/// As `ticks`, and each tick holds off an idle timeout of four periods.
fn mixed(timers: impl Ticks, runtime: &Runtime, count: usize) -> f64 {
    periodic(
        runtime,
        count,
        5 * SECOND / 4,
        |start, period, events| async move {
            let mut interval = timers.interval_at(start, period);
            let mut idle = pin!(timers.sleep_until(start + 4 * period));
            loop {
                tokio::select! {
                    biased;
                    now = timers.tick(&mut interval) => timers.reset(idle.as_mut(), now + 4 * period),
                    _ = &mut idle => panic!("the idle timeout ran out"),
                }
                events.fetch_add(1, Relaxed);
            }
        },
    )
}

/// As `ticks`, with timeouts that all run out.
fn expiring(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    periodic(
        runtime,
        count,
        SECOND / 4,
        |start, period, events| async move {
            timers.sleep_until(start).await;
            while timers.timeout(period, pending::<()>()).await.is_none() {
                events.fetch_add(1, Relaxed);
            }
        },
    )
}

/// Sleeps that are 1 to 2 s ahead are each put off by 500 ms, twice a second.
fn idle(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    let (start, beat, mut rng) = (once_ready(count), SECOND / 2, harness::rng());
    let heart = runtime.spawn(async move {
        let deadlines = (0..count).map(|_| start + SECOND + within(SECOND, &mut rng));
        let mut sleeps = armed(timers, deadlines).await;
        for n in 0..=10 {
            timers.sleep_until(start + n * beat).await;
            for (sleep, deadline) in sleeps.iter_mut().filter(|_| n > 0) {
                *deadline += beat;
                timers.reset(sleep.as_mut(), *deadline);
            }
        }
        assert_none_fired(&mut sleeps).await;
    });
    // Three seconds, from when the first deadlines are coming up.
    let from = start + 4 * beat - beat / 10;
    run_until(runtime, from);
    let cpu = cpu_time(|| run_until(runtime, from + 3 * SECOND));
    runtime.block_on(heart).unwrap();
    cpu / 3e3
}

/// Sleeps that shared a millisecond have been put off, and a task sleeps 2 ms at a time from then
/// until well after that millisecond.
fn postponed(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    let (shared, mut rng) = (once_ready(count), harness::rng());
    in_task(runtime, async move {
        let mut sleeps = armed(timers, (0..count).map(|_| shared + within(MILLI, &mut rng))).await;
        for (sleep, _) in &mut sleeps {
            timers.reset(
                sleep.as_mut(),
                shared + 30 * SECOND + within(30 * SECOND, &mut rng),
            );
        }
        let mut worst = Duration::ZERO;
        while Instant::now() < shared + 100 * MILLI {
            let deadline = Instant::now() + 2 * MILLI;
            timers.sleep_until(deadline).await;
            worst = worst.max(deadline.elapsed());
        }
        assert_none_fired(&mut sleeps).await;
        worst.as_secs_f64() * 1e3
    })
}

/// Tasks all wake within one millisecond.
fn due(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    // Tasks that are spawned from outside, into fresh memory, are slow to start.
    let (shared, mut rng) = (once_ready(3 * count), harness::rng());
    let (left, (done, mut last)) = (Arc::new(AtomicU64::new(count as u64)), mpsc::channel(1));
    for _ in 0..count {
        let (deadline, left, done) = (shared + within(MILLI, &mut rng), left.clone(), done.clone());
        runtime.spawn(async move {
            assert!(Instant::now() < deadline, "the tasks were not ready");
            timers.sleep_until(deadline).await;
            if left.fetch_sub(1, Relaxed) == 1 {
                done.try_send(shared.elapsed()).unwrap();
            }
        });
    }
    drop(done);
    runtime.block_on(last.recv()).unwrap().as_secs_f64() * 1e3
}

/// Each task sleeps 1 ms at a time.
fn lone(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    const SLEEPS: usize = 300;
    let sleeper = move |_| {
        runtime.spawn(async move {
            for _ in 0..SLEEPS {
                timers.sleep(MILLI).await;
            }
        })
    };
    let all = || drop(runtime.block_on(futures::future::join_all((0..count).map(sleeper))));
    cpu_time(all) / 1e3 / (SLEEPS * count) as f64
}

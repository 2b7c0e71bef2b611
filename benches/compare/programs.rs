//! Whole programs, with real tasks on the real clock, so that deferred work counts.

use std::future::pending;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pairing_timer::Timer;
use tokio::runtime::Runtime;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::time::Instant;

use crate::case::{Case, Contender, OURS};
use crate::harness::{self, K, M, cpu_time, run_until, with_context};
use crate::report::NO_TIMER;
use crate::subjects::{NoTimer, Ours, Ticks, Timers, Tokio};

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
        ($($program:ident, $unit:literal, $sizes:expr $(, $base:ident)?;)*) => {$(
            let base = None$(.or(Some($program as Program<$base>)))?;
            cases.extend(variants(stringify!($program), $unit, &$sizes, $program, $program, base));
        )*};
    }
    add! {
        actors, "ns a message", [256, 2 * K, 10 * K], NoTimer;
        nested, "ns a message", [256, 2 * K], NoTimer;
        select, "ns a message", [256], NoTimer;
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

/// One program on each kind of timer, on one thread and on two workers.
fn variants(
    name: &str,
    unit: &str,
    sizes: &[usize],
    ours: Program<Ours>,
    theirs: Program<Tokio>,
    base: Option<Program<NoTimer>>,
) -> Vec<Case> {
    let case = |&(suite, timer): &Suite, workers: bool| {
        let runtime = move || match workers {
            true => harness::two_workers(),
            false => harness::runtime(),
        };
        let contenders = [
            Some(Contender::new(OURS, move |size| {
                let _ = timer().set_default();
                [ours(Ours, &harness::warm(runtime()), size)]
            })),
            Some(Contender::new("tokio", move |size| {
                [theirs(Tokio, &harness::warm(runtime()), size)]
            })),
            (name == "actors").then(|| {
                Contender::new("tokio, one Sleep", move |size| {
                    [select(Tokio, &harness::warm(runtime()), size)]
                })
            }),
            base.map(|base| {
                Contender::new(NO_TIMER, move |size| {
                    [base(NoTimer, &harness::warm(runtime()), size)]
                })
            }),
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

/// A time by which `count` tasks or timers have been set up.
fn once_ready(count: usize) -> Instant {
    Instant::now() + 50 * MILLI + Duration::from_micros(2 * count as u64)
}

fn within(span: Duration, rng: &mut fastrand::Rng) -> Duration {
    Duration::from_nanos(rng.u64(..span.as_nanos() as u64))
}

/// Makes a sleep for each deadline, and polls it once.
async fn registered<T: Timers>(
    timers: T,
    deadlines: impl Iterator<Item = Instant>,
) -> Vec<(Pin<Box<T::Sleep>>, Instant)> {
    let register_all = with_context(|cx| {
        let register = |deadline| {
            let mut sleep = Box::pin(timers.sleep_until(deadline));
            assert!(sleep.as_mut().poll(cx).is_pending());
            (sleep, deadline)
        };
        deadlines.map(register).collect()
    });
    register_all.await
}

async fn assert_none_fired<S: Future>(sleeps: &mut [(Pin<Box<S>>, Instant)]) {
    let waits =
        with_context(|cx| (sleeps.iter_mut()).all(|it| it.0.as_mut().poll(cx).is_pending()));
    assert!(waits.await);
}

/// Pairs of tasks trade messages. `actor` makes a task that passes on a given number of them.
/// Returns the time for each message.
fn trade<F>(
    runtime: &Runtime,
    pairs: usize,
    actor: impl Fn(Sender<usize>, Receiver<usize>, usize) -> F + Send + 'static,
) -> f64
where
    F: Future<Output = ()> + Send + 'static,
{
    let messages = (M / pairs).max(1);
    in_task(runtime, async move {
        let (start, mut tasks) = (Instant::now(), Vec::new());
        for _ in 0..pairs {
            let ((to_a, a), (to_b, b)) = (mpsc::channel(1), mpsc::channel(1));
            to_a.try_send(0).unwrap();
            tasks.extend([actor(to_b, a, messages), actor(to_a, b, messages)].map(tokio::spawn));
        }
        for task in tasks {
            task.await.unwrap();
        }
        start.elapsed().as_nanos() as f64 / (2 * pairs * messages) as f64
    })
}

/// Each receive is under a timeout of 30 s.
fn actors(timers: impl Timers, runtime: &Runtime, pairs: usize) -> f64 {
    trade(runtime, pairs, move |to, mut from, messages| async move {
        for _ in 0..messages {
            let message = timers.timeout(30 * SECOND, from.recv()).await;
            let _ = to.send(message.unwrap().unwrap() + 1).await;
        }
    })
}

/// Each receive is under timeouts of 30 s, 5 s and 2 s, one inside the other.
fn nested(timers: impl Timers, runtime: &Runtime, pairs: usize) -> f64 {
    trade(runtime, pairs, move |to, mut from, messages| async move {
        for _ in 0..messages {
            let message = timers
                .timeout(
                    30 * SECOND,
                    timers.timeout(5 * SECOND, timers.timeout(2 * SECOND, from.recv())),
                )
                .await;
            let message = message.unwrap().unwrap().unwrap().unwrap();
            let _ = to.send(message + 1).await;
        }
    })
}

/// Each receive is in a `select!` with one pinned sleep, which is then reset to 30 s from now. On tokio,
/// this is how a tuned program does the work of [`actors`].
fn select(timers: impl Timers, runtime: &Runtime, pairs: usize) -> f64 {
    trade(runtime, pairs, move |to, mut from, messages| async move {
        let mut idle = pin!(timers.sleep(30 * SECOND));
        for _ in 0..messages {
            let message = tokio::select! {
                message = from.recv() => message.unwrap(),
                _ = &mut idle => panic!("the idle timeout expired"),
            };
            timers.reset_after(idle.as_mut(), 30 * SECOND);
            let _ = to.send(message + 1).await;
        }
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

/// As `ticks`, and each tick resets an idle timeout to four periods ahead.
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
                    _ = &mut idle => panic!("the idle timeout expired"),
                }
                events.fetch_add(1, Relaxed);
            }
        },
    )
}

/// As `ticks`, with timeouts that all expire.
fn expiring(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    periodic(
        runtime,
        count,
        SECOND / 4,
        |start, period, events| async move {
            timers.sleep_until(start).await;
            while timers.timeout(period, pending::<()>()).await.is_err() {
                events.fetch_add(1, Relaxed);
            }
        },
    )
}

/// Sleeps that are 1 to 2 s ahead are each postponed by 500 ms, twice a second.
fn idle(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    let (start, beat, mut rng) = (once_ready(count), SECOND / 2, harness::rng());
    let heartbeat = runtime.spawn(async move {
        let deadlines = (0..count).map(|_| start + SECOND + within(SECOND, &mut rng));
        let mut sleeps = registered(timers, deadlines).await;
        for n in 0..=10 {
            timers.sleep_until(start + n * beat).await;
            for (sleep, deadline) in sleeps.iter_mut().filter(|_| n > 0) {
                *deadline += beat;
                timers.reset(sleep.as_mut(), *deadline);
            }
        }
        assert_none_fired(&mut sleeps).await;
    });
    // Three seconds, from just before the first of the original deadlines.
    let from = start + 4 * beat - beat / 10;
    run_until(runtime, from);
    let cpu = cpu_time(|| run_until(runtime, from + 3 * SECOND));
    runtime.block_on(heartbeat).unwrap();
    cpu / 3e3
}

/// Sleeps that shared a millisecond have been postponed. A task sleeps 2 ms at a time from then
/// until well after that millisecond, and notes its worst lateness.
fn postponed(timers: impl Timers, runtime: &Runtime, count: usize) -> f64 {
    let (shared, mut rng) = (once_ready(count), harness::rng());
    in_task(runtime, async move {
        let mut sleeps =
            registered(timers, (0..count).map(|_| shared + within(MILLI, &mut rng))).await;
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

/// Tasks all wake within one millisecond. Returns the time until the last has run.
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

//! Runtimes, ways to measure time, and distributions of deadlines.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};

pub const K: usize = 1_000;
pub const M: usize = 1_000_000;
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);

/// The margin of a timer that spins.
#[cfg(feature = "reactor")]
pub const SPIN: Duration = Duration::from_micros(60);

/// A generator with a fixed seed, so that every contender gets the same numbers.
pub fn rng() -> Rng {
    Rng::with_seed(0x5EED)
}

/// How deadlines are distributed.
#[derive(Clone, Copy)]
pub enum Spread {
    /// Evenly over this many seconds.
    Over(u64),
    Equal,
    /// Nine in ten within a second, and the rest within 30 days.
    Mixed,
}

const MONTH: u64 = 30 * 24 * 3600;

pub const SHAPES: [(&str, Spread); 5] = [
    ("1s", Spread::Over(1)),
    ("1h", Spread::Over(3600)),
    ("30d", Spread::Over(MONTH)),
    ("equal", Spread::Equal),
    ("mixed", Spread::Mixed),
];

impl Spread {
    #[inline(always)]
    pub fn draw(self, rng: &mut Rng) -> Duration {
        let span = match self {
            Self::Over(span) => span,
            Self::Equal => return Duration::from_secs(1),
            Self::Mixed if rng.u8(..10) == 0 => MONTH,
            Self::Mixed => 1,
        };
        Duration::from_nanos(rng.u64(..span * 1_000_000_000))
    }
}

/// A current-thread runtime, on the real clock.
pub fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// A current-thread runtime, on a paused clock. An I/O driver makes a system call each time that the
/// clock advances.
#[cfg(feature = "test-util")]
pub fn paused_runtime(has_io: bool) -> Runtime {
    let mut builder = Builder::new_current_thread();
    if has_io {
        builder.enable_io();
    }
    builder.enable_time().start_paused(true).build().unwrap()
}

/// Whether tokio was built with `test-util`, whose `pause` then hides the function of that name here. Other
/// packages of the workspace turn it on too, if they are built along with this one.
pub fn has_test_util() -> bool {
    #[allow(dead_code)]
    fn pause() {}
    {
        #[allow(unused_imports)]
        use tokio::time::*;
        std::any::type_name_of_val(&pause).starts_with("tokio::")
    }
}

pub fn two_workers() -> Runtime {
    Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap()
}

/// Two workers with tokio's alternative timer, which has a wheel for each.
#[cfg(tokio_unstable)]
pub fn alt_workers() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).enable_all().enable_alt_timer();
    builder.build().unwrap()
}

/// Parks the runtime once with an early timer pending, as a busy service would have. Until then,
/// each of tokio's registrations costs it a system call.
pub fn warm(runtime: Runtime) -> Runtime {
    runtime.spawn(async { tokio::time::sleep(MINUTE / 2).await });
    runtime.block_on(async { tokio::time::sleep(Duration::from_millis(5)).await });
    runtime
}

/// Runs `work` in a real task of a runtime that has been through [`warm`].
pub fn in_task<R: Send + 'static>(work: impl FnOnce(&mut Context<'_>) -> R + Send + 'static) -> R {
    let runtime = warm(runtime());
    runtime.block_on(runtime.spawn(with_context(work))).unwrap()
}

/// Runs `work` with its task's context, and with tokio's cooperative budget switched off.
pub fn with_context<R>(work: impl FnOnce(&mut Context<'_>) -> R) -> impl Future<Output = R> {
    let mut work = Some(work);
    tokio::task::coop::unconstrained(poll_fn(move |cx| Poll::Ready(work.take().unwrap()(cx))))
}

/// Runs `step` for `0..count`, and returns the nanoseconds that each took.
#[inline]
pub fn time_each(count: usize, step: impl FnMut(usize)) -> f64 {
    let start = Instant::now();
    (0..count).for_each(step);
    start.elapsed().as_nanos() as f64 / count as f64
}

/// The processor time, in nanoseconds, that all threads of the process spend during `work`.
pub fn cpu_time(work: impl FnOnce()) -> f64 {
    let start = ProcessTime::now();
    work();
    start.elapsed().as_nanos() as f64
}

/// Lets the runtime run until `end`. The wait registers no timer with it.
pub fn run_until(runtime: &Runtime, end: tokio::time::Instant) {
    let (done, over) = tokio::sync::oneshot::channel::<()>();
    std::thread::spawn(move || {
        std::thread::sleep(end - tokio::time::Instant::now());
        drop(done);
    });
    let _ = runtime.block_on(over);
}

pub fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    let position = (values.len() - 1) as f64 * share;
    values[position.floor() as usize].midpoint(values[position.ceil() as usize])
}

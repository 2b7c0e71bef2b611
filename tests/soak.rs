//! A soak test: `cargo test --release --test soak -- --seconds 600`.
//!
//! A million timers stay live while tasks move among workers and runtimes start and stop. Every
//! timer has a waker of its own, so that one which fires early, twice or never is counted.

mod support;

use std::alloc::System;
use std::cell::Cell;
use std::pin::Pin;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};
use std::thread;

use fastrand::Rng;
use pairing_timer::{Duration, Instant, Sleep, Timer};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

use support::*;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const TASKS: usize = 100;
/// The longest delay. A timer that is still waiting this long after its deadline is lost.
const SPAN: Duration = Duration::from_secs(4);

static FIRED: AtomicU64 = AtomicU64::new(0);
static EARLY: AtomicU64 = AtomicU64::new(0);
static TWICE: AtomicU64 = AtomicU64::new(0);
static NEVER: AtomicU64 = AtomicU64::new(0);
static RUNTIMES: AtomicU64 = AtomicU64::new(0);

struct Options {
    seconds: u32,
    /// At any moment about one in eight has fired, and waits to be armed again.
    timers: usize,
}

impl Options {
    fn parse() -> Result<Self, pico_args::Error> {
        let mut arguments = pico_args::Arguments::from_env();
        let seconds = arguments.opt_value_from_str("--seconds")?.unwrap_or(20);
        let timers = (arguments.opt_value_from_str("--timers")?).unwrap_or(1_200_000);
        assert!(
            arguments.finish().is_empty() && (10..=86_400).contains(&seconds),
            "usage: soak [--seconds 10..=86400] [--timers COUNT]"
        );
        Ok(Self { seconds, timers })
    }
}

thread_local!(static IS_POLLING: Cell<bool> = const { Cell::new(false) });

/// The waker of one arming of a timer.
#[derive(Default)]
struct Witness {
    first_woken: Mutex<Option<Instant>>,
    has_fired: AtomicBool,
}

impl Wake for Witness {
    fn wake(self: Arc<Self>) {
        (self.first_woken.lock().unwrap()).get_or_insert_with(Instant::now);
        // An overdue timer wakes its task from its own poll, and fires later.
        if !IS_POLLING.get() {
            let again = self.has_fired.swap(true, SeqCst);
            if again { &TWICE } else { &FIRED }.fetch_add(1, SeqCst);
        }
    }
}

struct Watched {
    sleep: Pin<Box<Sleep>>,
    witness: Arc<Witness>,
}

fn deadline(rng: &mut Rng, span: Duration) -> Instant {
    Instant::now() + span.mul_f64(rng.f64())
}

impl Watched {
    fn new(timer: &Timer, deadline: Instant) -> Self {
        let mut watched = Self {
            sleep: Box::pin(timer.sleep_until(deadline)),
            witness: Arc::default(),
        };
        watched.poll();
        watched
    }

    /// Polls with a new witness, since the old one may rightly be woken for an old deadline.
    fn poll(&mut self) {
        self.witness = Arc::default();
        let waker = Waker::from(self.witness.clone());
        IS_POLLING.set(true);
        if poll_with(&waker, &mut self.sleep).is_ready() {
            *self.witness.first_woken.lock().unwrap() = Some(Instant::now());
            self.witness.has_fired.store(true, SeqCst);
        }
        IS_POLLING.set(false);
    }

    fn reset(&mut self, deadline: Instant) {
        self.sleep.as_mut().reset(deadline);
        self.poll();
    }

    /// Returns whether the timer has fired or is lost, and counts any fault.
    fn is_over(&self) -> bool {
        let fault = match *self.witness.first_woken.lock().unwrap() {
            Some(woken) if woken >= self.sleep.deadline() => return true,
            Some(_) => &EARLY,
            None if self.sleep.deadline().elapsed() > SPAN => &NEVER,
            None => return false,
        };
        fault.fetch_add(1, SeqCst);
        true
    }
}

/// Goes round its timers, renewing those that have fired and meddling with some of the others.
async fn tend(timer: Timer, count: usize, mut rng: Rng, end: Instant) {
    let mut all: Vec<_> = (0..count)
        .map(|_| Watched::new(&timer, deadline(&mut rng, SPAN)))
        .collect();
    while Instant::now() < end {
        for chunk in all.chunks_mut(200) {
            for watched in chunk {
                match (watched.is_over(), rng.u8(..20)) {
                    (true, ..10) | (_, 0) => {
                        *watched = Watched::new(&timer, deadline(&mut rng, SPAN))
                    }
                    (true, _) | (_, 1) => watched.reset(deadline(&mut rng, SPAN)),
                    (_, 2) => watched.poll(),
                    _ => {}
                }
            }
            // tokio's own timer, so that a fault in ours is counted and does not hang the test.
            tokio::time::sleep(ms(rng.u64(..20))).await;
        }
    }
    see_out(all).await;
}

async fn see_out(mut all: Vec<Watched>) {
    while !all.is_empty() {
        all.retain(|watched| !watched.is_over());
        tokio::time::sleep(ms(20)).await;
    }
}

/// Arms timers on a runtime, shuts it down under them, and sees them out on the next.
fn come_and_go(end: Instant) {
    let (mut rng, mut stranded) = (Rng::with_seed(0), Vec::<Watched>::new());
    let drivers = timers();
    while Instant::now() < end {
        let runtime = if rng.bool() {
            workers()
        } else {
            runtime(false)
        };
        stranded = runtime.block_on(async {
            stranded.iter_mut().for_each(Watched::poll);
            see_out(stranded).await;
            (drivers.iter().cycle().take(200))
                .map(|timer| Watched::new(timer, deadline(&mut rng, ms(10))))
                .collect()
        });
        RUNTIMES.fetch_add(1, SeqCst);
    }
}

fn megabytes() -> f64 {
    let stats = ALLOCATOR.stats();
    (stats.bytes_allocated - stats.bytes_deallocated) as f64 / 1e6
}

fn main() -> ExitCode {
    let Options { seconds, timers } = Options::parse().unwrap();
    let (runtime, length) = (workers(), Duration::from_secs(seconds.into()));
    let (drivers, start) = (support::timers(), Instant::now());
    let task = |n: usize| {
        tend(
            drivers[n % drivers.len()].clone(),
            timers / TASKS,
            Rng::with_seed(n as u64),
            start + length,
        )
    };
    let tasks: Vec<_> = (0..TASKS).map(|n| runtime.spawn(task(n))).collect();
    let churn = thread::spawn(move || come_and_go(start + length));

    let _entered = runtime.enter();
    let sample = |tenth: u32| {
        thread::sleep((start + length / 10 * tenth) - Instant::now());
        let live: u64 = drivers.iter().map(|timer| timer.stats().live).sum();
        let (time, fired, memory) = (start.elapsed().as_secs(), FIRED.load(SeqCst), megabytes());
        let open = descriptors();
        println!(
            "{time:>4} s: {live} waiting, {fired} fired, {} runtimes, {memory:.2} MB, {open} descriptors",
            RUNTIMES.load(SeqCst)
        );
        (memory, open)
    };
    let (memory, open): (Vec<_>, Vec<_>) = (1..10).map(sample).collect();
    runtime
        .block_on(futures::future::try_join_all(tasks))
        .unwrap();
    churn.join().unwrap();

    let [early, twice, never] = [&EARLY, &TWICE, &NEVER].map(|count| count.load(SeqCst));
    let growth = memory[8] - memory[3];
    println!(
        "early {early}, twice {twice}, never {never}; memory grew by {growth:.2} MB in the last half"
    );
    // The runtime that comes and goes has a few of its own.
    let leaks = growth >= 1.0 || open[8] > open[3] + 10;
    let passed = early + twice + never == 0 && !leaks && FIRED.load(SeqCst) > 0;
    if passed {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

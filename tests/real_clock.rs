//! Random programs on the real clock, run on tokio's timer and on ours.
//!
//! A program is built so that lateness cannot change its outcome: of two branches, the one that is
//! polled first is never due later than the other, unless it never finishes. Scheduling noise can
//! still disturb a run, on either timer, so a scenario fails only if the same program differs several
//! times in a row.

mod support;

use std::collections::BTreeMap;
use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::Poll;
use std::thread;

use fastrand::Rng;
use futures::future::{BoxFuture, Either, join_all, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use pairing_timer::{Duration, Instant, Timer};
use tokio::io::AsyncReadExt;
use tokio::runtime::Builder;

use support::timeouts::Form;
use support::*;

/// Times in a program are in microseconds from its start, up to this.
const SPAN: u64 = 4000;
/// How many busy tasks a backlog has.
const JOBS: usize = 400;
const ATTEMPTS: u32 = 8;

#[derive(Debug)]
enum Program {
    Never,
    Sleep(u64),
    /// A sleep on tokio's timer, whichever timer is under test.
    TokioSleep(u64),
    /// Reads a byte that is in the socket before the program starts.
    Read,
    /// A `FuturesUnordered` of sleeps.
    Set(Vec<u64>),
    /// Work that never ends, in chunks with a yield after each.
    Work,
    /// A loop whose steps each take longer than its sleeps, until another task has read a byte.
    Overrun,
    Timeout(u64, Box<Program>),
    Select(Box<Program>, Box<Program>),
}

impl Program {
    /// A program that finishes by `end`.
    fn random(rng: &mut Rng, end: u64, depth: u32, with_tokio_sleeps: bool) -> Self {
        // Equal and close times are where the timers could disagree.
        let mut gap = || [0, rng.u64(..200), rng.u64(..SPAN)][rng.usize(..3)];
        let (earlier, later) = (end.saturating_sub(gap()), end + gap());
        let kind = rng.u32(..if depth == 0 { 6 } else { 12 });
        let mut inner = || Box::new(Self::random(rng, end, depth - 1, with_tokio_sleeps));
        let never = || Box::new(Self::Never);
        match kind {
            0 if with_tokio_sleeps => Self::TokioSleep(earlier),
            0 | 1 => Self::Sleep(earlier),
            2 => Self::Read,
            3 => Self::Timeout(earlier, never()),
            4 => Self::Set(vec![earlier, earlier / 2, end]),
            5 => Self::Timeout(earlier, Box::new(Self::Work)),
            6..=8 => Self::Timeout(later, inner()),
            9 => Self::Select(inner(), Box::new(Self::Sleep(later))),
            10 => Self::Select(inner(), Box::new(Self::Timeout(later, never()))),
            _ => Self::Select(never(), inner()),
        }
    }

    /// The future's output names the branches that won.
    fn build(&self, form: &Form, start: Instant) -> BoxFuture<'static, String> {
        let at = |micros: &u64| start + Duration::from_micros(*micros);
        match self {
            Self::Never => pending().boxed(),
            Self::Sleep(time) => form.sleep_until(at(time)).map(|()| "slept".into()).boxed(),
            Self::TokioSleep(time) => Self::Sleep(*time).build(&Form::tokio(), start),
            Self::Read => {
                let mut socket = a_byte_in_a_socket();
                async move { format!("read {}", socket.read_u8().await.unwrap()) }.boxed()
            }
            Self::Set(times) => {
                let sleeps = times.iter().map(|time| form.sleep_until(at(time)));
                let count = sleeps.collect::<FuturesUnordered<_>>().count();
                count.map(|count| format!("slept {count} times")).boxed()
            }
            Self::Work => work(start).boxed(),
            Self::Overrun => overrun(form.clone(), start).boxed(),
            Self::Timeout(time, inner) => {
                let (sender, output) = std::sync::mpsc::channel();
                let inner = inner
                    .build(form, start)
                    .map(move |it| sender.send(it).unwrap());
                let timeout = form.wrap(at(time), inner);
                timeout
                    .map(move |_| format!("{:?}", output.try_recv().ok()))
                    .boxed()
            }
            Self::Select(first, second) => {
                let winner = select(first.build(form, start), second.build(form, start));
                let name = |winner| match winner {
                    Either::Left((output, _)) => format!("first({output})"),
                    Either::Right((output, _)) => format!("second({output})"),
                };
                winner.map(name).boxed()
            }
        }
    }
}

async fn work(start: Instant) -> String {
    loop {
        if Instant::now() >= start {
            thread::sleep(Duration::from_micros(100));
        }
        tokio::task::yield_now().await;
    }
}

async fn overrun(form: Form, start: Instant) -> String {
    form.sleep_until(start + ms(10)).await;
    let mut socket = a_byte_in_a_socket();
    let reader = tokio::spawn(async move { socket.read_u8().await.unwrap() });
    // This is less than a task's budget, so only the sleeps can make the loop yield.
    for _ in 0..40 {
        let next = Instant::now() + ms(1);
        thread::sleep(ms(3));
        form.sleep_until(next).await;
        if reader.is_finished() {
            return "the byte was read".into();
        }
    }
    "the reader was starved".into()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Load {
    None,
    /// Tasks that each work for a moment and go to the back of the run queue, over and over.
    Backlog,
    /// A task that blocks its thread from just before the first deadline until after the last.
    BlockedWorker,
}

#[derive(Clone, Copy, Debug)]
struct Scenario {
    workers: Option<usize>,
    in_a_task: bool,
    load: Load,
    event_interval: u32,
    global_queue_interval: u32,
    max_io_events_per_tick: usize,
}

struct Outcome {
    winners: Vec<String>,
    /// How many jobs ran between a timeout's deadline and its error.
    jobs_before_error: usize,
}

impl Scenario {
    /// `lead` is the time from making the timers to the start of the programs.
    fn run(self, form: &Form, programs: &[Program], lead: Duration) -> Option<Outcome> {
        let mut builder = match self.workers {
            Some(_) => Builder::new_multi_thread(),
            None => Builder::new_current_thread(),
        };
        let runtime = (builder
            .worker_threads(self.workers.unwrap_or(1))
            .event_interval(self.event_interval)
            .global_queue_interval(self.global_queue_interval)
            .max_io_events_per_tick(self.max_io_events_per_tick)
            .enable_all()
            .build())
        .unwrap();
        let _entered = runtime.enter();
        let start = Instant::now() + lead;
        let (late_jobs, is_over) = (
            Arc::new(AtomicUsize::new(0)),
            Arc::new(AtomicBool::new(false)),
        );

        let counted = Arc::clone(&late_jobs);
        let timeout = form
            .wrap(start, pending())
            .map(move |_| counted.load(SeqCst));
        let programs: Vec<_> = programs.iter().map(|it| it.build(form, start)).collect();
        let mut all = futures::future::join(join_all(programs), timeout);
        let (mut is_first_poll, mut started_late) = (true, false);
        let (load, stop) = (self.load, Arc::clone(&is_over));
        let main = poll_fn(move |cx| {
            let poll = all.poll_unpin(cx);
            if std::mem::take(&mut is_first_poll) {
                started_late = Instant::now() >= start;
                load.spawn(start, &late_jobs, &stop);
            }
            poll.map(|output| (!started_late).then_some(output))
        });
        let output = match self.in_a_task {
            true => runtime.block_on(runtime.spawn(main)).unwrap(),
            false => runtime.block_on(main),
        };
        is_over.store(true, SeqCst);
        output.map(|(winners, jobs_before_error)| Outcome {
            winners,
            jobs_before_error,
        })
    }

    /// Repeats a run, with more lead each time, until every timer was registered before the start.
    fn outcome(self, form: &Form, programs: &[Program]) -> Outcome {
        let mut runs = (0..12).map(|doublings| self.run(form, programs, ms(10 << doublings)));
        runs.find_map(|outcome| outcome)
            .expect("no run started in time")
    }
}

impl Load {
    fn spawn(self, start: Instant, late_jobs: &Arc<AtomicUsize>, is_over: &Arc<AtomicBool>) {
        if self == Self::BlockedWorker {
            tokio::spawn(async move {
                tokio::time::sleep_until(start - ms(3)).await;
                thread::sleep(start + ms(25) - Instant::now());
            });
        }
        for _ in 0..if self == Self::Backlog { JOBS } else { 0 } {
            let (late_jobs, is_over) = (Arc::clone(late_jobs), Arc::clone(is_over));
            tokio::spawn(poll_fn(move |cx| {
                let now = Instant::now();
                while now.elapsed() < Duration::from_micros(30) {}
                late_jobs.fetch_add(usize::from(now >= start), SeqCst);
                if is_over.load(SeqCst) {
                    return Poll::Ready(());
                }
                cx.waker().wake_by_ref();
                Poll::Pending
            }));
        }
    }
}

fn compare(timer: Timer, with_tokio_sleeps: bool) {
    let (form, mut rng) = (Form::timeout_at(timer), Rng::with_seed(16));
    for workers in [None, Some(2)] {
        for in_a_task in [false, true] {
            for load in [Load::None, Load::Backlog, Load::BlockedWorker].repeat(2) {
                let scenario = Scenario {
                    workers,
                    in_a_task,
                    load,
                    event_interval: [61, 7, 1024][rng.usize(..3)],
                    global_queue_interval: [31, 2, 200][rng.usize(..3)],
                    max_io_events_per_tick: [1024, 128][rng.usize(..2)],
                };
                let random = |_| {
                    let end = rng.u64(..SPAN);
                    Program::random(&mut rng, end, 3, with_tokio_sleeps)
                };
                let programs: Vec<_> = (0..20).map(random).chain([Program::Overrun]).collect();
                let mut repeated = differences(scenario, &form, &programs);
                for _ in 1..ATTEMPTS {
                    if !repeated.is_empty() {
                        let next = differences(scenario, &form, &programs);
                        repeated.retain(|index, _| next.contains_key(index));
                    }
                }
                assert!(
                    repeated.is_empty(),
                    "{form:?} in {scenario:?}: {repeated:#?}"
                );
            }
        }
    }
}

/// Describes each program that differs, by its index. The count of jobs has the index after the last.
fn differences(scenario: Scenario, form: &Form, programs: &[Program]) -> BTreeMap<usize, String> {
    let tokios = scenario.outcome(&Form::tokio(), programs);
    let ours = scenario.outcome(form, programs);
    let mut found = BTreeMap::new();
    for (index, program) in programs.iter().enumerate() {
        let (expected, winner) = (&tokios.winners[index], &ours.winners[index]);
        if winner != expected {
            let text = format!("{program:?} gave {winner}, and {expected} on tokio's timer");
            found.insert(index, text);
        }
    }
    let (expected, jobs) = (tokios.jobs_before_error, ours.jobs_before_error);
    // Where in the run queue a wake-up lands is chance, so up to one pass through it is allowed.
    if jobs > expected + JOBS {
        let text = format!("{jobs} jobs ran before the error, and {expected} on tokio's timer");
        found.insert(programs.len(), text);
    }
    found
}

#[test]
fn the_default_timer_agrees_with_tokios() {
    compare(Timer::default(), true);
}

/// tokio's sleeps are left out, since the reactor timer fires up to a millisecond ahead of them.
#[cfg(feature = "reactor")]
#[test]
fn the_reactor_timer_agrees_with_tokios() {
    compare(Timer::reactor(), false);
}

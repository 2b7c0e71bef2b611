//! Seeded random programs on a paused clock, against a sorted model and against tokio.

mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Wake, Waker};

use fastrand::Rng;
use futures::StreamExt;
use tokio::time::{Duration, Instant, MissedTickBehavior, advance};

use support::*;

/// The numbers of timers that a program reaches, in order. Windows open at 2,048.
const TARGETS: [usize; 4] = [5000, 0, 3000, 0];

/// Whole milliseconds, from one to about `2^bits`, small ones as likely as large.
fn delay(rng: &mut Rng, bits: u32) -> Duration {
    let most = 1 << rng.u32(bits / 2..=bits);
    ms(rng.u64(1..=most))
}

enum Step {
    Add(Instant),
    Reset(usize, Instant),
    Remove(usize),
    Advance(Duration),
}

/// The timers that wait, by deadline and then in the order in which they were scheduled.
#[derive(Default)]
struct Model {
    order: BTreeMap<(Instant, usize), usize>,
    keys_by_id: BTreeMap<usize, (Instant, usize)>,
    sequence: usize,
}

impl Model {
    fn set(&mut self, id: usize, deadline: Instant) {
        self.remove(id);
        self.sequence += 1;
        self.keys_by_id.insert(id, (deadline, self.sequence));
        self.order.insert((deadline, self.sequence), id);
    }

    fn remove(&mut self, id: usize) {
        self.keys_by_id
            .remove(&id)
            .map(|key| self.order.remove(&key));
    }

    fn take_due(&mut self) -> Vec<(Instant, usize)> {
        let due = self.order.range(..(Instant::now(), usize::MAX));
        let due: Vec<_> = due.map(|(&(deadline, _), &id)| (deadline, id)).collect();
        due.iter().for_each(|&(_, id)| self.remove(id));
        due
    }

    /// A step that tends toward `target` timers.
    fn step(&self, rng: &mut Rng, target: usize, bits: u32) -> Step {
        let deadline = Instant::now() + delay(rng, bits);
        let last = self.keys_by_id.last_key_value().map_or(0, |(&id, _)| id);
        let some = self
            .keys_by_id
            .range(rng.usize(..=last)..)
            .next()
            .map(|(&id, _)| id);
        match (rng.u8(..100), some) {
            // While the timers drain, time moves fast enough to wrap around the table of windows.
            (..2, _) if target == 0 => Step::Advance(delay(rng, bits - 4)),
            (..1, _) => Step::Advance(delay(rng, bits - 10)),
            (..25, Some(id)) => Step::Reset(id, deadline),
            (roll, Some(id)) if roll < 35 || (roll < 70 && target == 0) => Step::Remove(id),
            _ => Step::Add(deadline),
        }
    }
}

/// Runs a program for each of several spans of time, from seconds to a month.
fn for_each_span(program: impl AsyncFn(Rng, u32)) {
    for bits in [12, 16, 22, 31] {
        runtime(true).block_on(program(Rng::with_seed(bits.into()), bits));
    }
}

/// A waker that appends its timer's id to a log.
struct LoggingWaker(usize, Arc<Mutex<Vec<usize>>>);

impl Wake for LoggingWaker {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push(self.0);
    }
}

#[test]
fn sleeps_wake_as_the_model_and_tokios_do() {
    fn start<F: Future>(sleep: F, id: usize, log: &Arc<Mutex<Vec<usize>>>) -> Pin<Box<F>> {
        let (mut sleep, waker) = (
            Box::pin(sleep),
            Waker::from(Arc::new(LoggingWaker(id, log.clone()))),
        );
        assert!(poll_with(&waker, &mut sleep).is_pending());
        sleep
    }
    for_each_span(async |mut rng, bits| {
        let (mut model, mut sleeps, logs) = (
            Model::default(),
            Vec::new(),
            [Arc::default(), Arc::default()],
        );
        for target in TARGETS {
            while model.keys_by_id.len() != target {
                match model.step(&mut rng, target, bits) {
                    Step::Add(deadline) => {
                        let id = sleeps.len();
                        let ours = start(pairing_timer::sleep_until(deadline), id, &logs[0]);
                        sleeps.push(Some((
                            ours,
                            start(tokio::time::sleep_until(deadline), id, &logs[1]),
                        )));
                        model.set(id, deadline);
                    }
                    Step::Reset(id, deadline) => {
                        let (ours, theirs) = sleeps[id].as_mut().unwrap();
                        ours.as_mut().reset(deadline);
                        theirs.as_mut().reset(deadline);
                        model.set(id, deadline);
                    }
                    Step::Remove(id) => {
                        sleeps[id] = None;
                        model.remove(id);
                    }
                    Step::Advance(span) => {
                        advance(span).await;
                        let [ours, theirs] = logs
                            .each_ref()
                            .map(|log| std::mem::take(&mut *log.lock().unwrap()));
                        let deadlines = ours
                            .iter()
                            .map(|&id| sleeps[id].as_ref().unwrap().0.deadline());
                        let (due, ids): (Vec<_>, BTreeSet<_>) =
                            model.take_due().into_iter().unzip();
                        assert_eq!(deadlines.collect::<Vec<_>>(), due);
                        assert_eq!(BTreeSet::from_iter(ours), ids);
                        assert_eq!(BTreeSet::from_iter(theirs), ids);
                    }
                }
            }
            assert_eq!(pairing_timer::Timer::default().stats().live, target as u64);
        }
    });
}

#[test]
fn queues_yield_as_the_model_and_tokio_utils_do() {
    for_each_span(async |mut rng, bits| {
        let (mut ours, mut theirs) = (
            pairing_timer::DelayQueue::new(),
            tokio_util::time::DelayQueue::new(),
        );
        let (mut model, mut keys, task) = (Model::default(), Vec::new(), Task::new());
        for target in TARGETS {
            while model.keys_by_id.len() != target {
                match model.step(&mut rng, target, bits) {
                    Step::Add(deadline) => {
                        let id = keys.len();
                        keys.push((ours.insert_at(id, deadline), theirs.insert_at(id, deadline)));
                        model.set(id, deadline);
                    }
                    Step::Reset(id, deadline) => {
                        ours.reset_at(&keys[id].0, deadline);
                        theirs.reset_at(&keys[id].1, deadline);
                        model.set(id, deadline);
                    }
                    Step::Remove(id) => {
                        assert_eq!(
                            ours.remove(&keys[id].0).deadline(),
                            theirs.remove(&keys[id].1).deadline()
                        );
                        model.remove(id);
                    }
                    Step::Advance(span) => {
                        let wakes = task.wakes();
                        let waiting = task.poll(&mut ours.next()).is_pending();
                        advance(span).await;
                        let due = model.take_due();
                        assert_eq!(task.wakes() > wakes, waiting && !due.is_empty());
                        for &(deadline, id) in &due {
                            let Poll::Ready(Some(item)) = task.poll(&mut ours.next()) else {
                                panic!("not ready")
                            };
                            assert_eq!(
                                (item.deadline(), item.key(), item.into_inner()),
                                (deadline, keys[id].0, id)
                            );
                        }
                        assert!(!matches!(task.poll(&mut ours.next()), Poll::Ready(Some(_))));
                        let mut ids = BTreeSet::new();
                        while let Poll::Ready(Some(item)) =
                            poll_with(Waker::noop(), &mut theirs.next())
                        {
                            ids.insert(item.into_inner());
                        }
                        assert_eq!(ids, due.iter().map(|&(_, id)| id).collect());
                    }
                }
                assert_eq!(
                    ours.peek(),
                    model.order.values().next().map(|&id| keys[id].0)
                );
                if rng.u16(..3000) == 0 {
                    ours.compact();
                }
            }
        }
    });
}

/// A task that waits in random ways, and notes the time after each wait. About a tenth of its delays
/// are zero.
macro_rules! random_waits {
    ($name:ident, $($time:ident)::+) => {
        async fn $name(mut rng: Rng, start: Instant, unit: Duration) -> Vec<Duration> {
            use $($time)::+ as time;
            let mut times = Vec::new();
            let mut ticks = time::interval_at(start + ms(1), ms(rng.u64(1..30)));
            let behaviors = [MissedTickBehavior::Burst, MissedTickBehavior::Delay, MissedTickBehavior::Skip];
            ticks.set_missed_tick_behavior(rng.choice(behaviors).unwrap());
            for _ in 0..60 {
                let [a, b] = [(); 2].map(|()| unit * rng.u32(..55).saturating_sub(5));
                match rng.u8(..6) {
                    0 => time::sleep(a).await,
                    1 => times.push(ms(time::timeout(a, time::sleep(b)).await.is_ok().into())),
                    2 => {
                        let mut sleep = pin!(time::sleep(a));
                        let _ = time::timeout(b, sleep.as_mut()).await;
                        sleep.as_mut().reset(Instant::now() + b);
                        sleep.await;
                    }
                    3 => ticks.reset_after(a),
                    _ => times.push(ticks.tick().await - start),
                }
                times.push(start.elapsed());
            }
            times
        }
    };
}

random_waits!(on_ours, pairing_timer);
random_waits!(on_tokio, tokio::time);

/// Here the clock moves by itself. Delays of odd microseconds show that we round as tokio does.
#[test]
fn tasks_see_the_times_that_they_would_on_tokio() {
    fn run<F>(
        seed: u64,
        unit: Duration,
        task: fn(Rng, Instant, Duration) -> F,
    ) -> Vec<Vec<Duration>>
    where
        F: Future<Output = Vec<Duration>> + Send + 'static,
    {
        runtime(true).block_on(async {
            let mut rng = Rng::with_seed(seed);
            let tasks = (0..=seed).map(|_| tokio::spawn(task(rng.fork(), Instant::now(), unit)));
            futures::future::try_join_all(tasks).await.unwrap()
        })
    }
    for seed in 0..30 {
        for unit in [ms(1), Duration::from_micros(337), ms(7001)] {
            assert_eq!(
                run(seed, unit, on_ours),
                run(seed, unit, on_tokio),
                "seed {seed}, unit {unit:?}"
            );
        }
    }
}

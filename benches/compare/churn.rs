//! Timers that are registered, reset and cancelled, and never fire.

use std::future::ready;
use std::hint::black_box;
use std::pin::{Pin, pin};
use std::sync::{Arc, Barrier};
use std::task::Context;
use std::time::Duration;

use nexus_timer::{TimerHandle, Wheel};
use tokio::runtime::Runtime;
use tokio::time::Instant;

use crate::case::{Case, Contender};
use crate::harness::{self, K, M, MINUTE, SHAPES, Spread, in_task, time_each};
use crate::subjects::{NEXUS, Queue, Timers, all_queues, all_timers, both_timers, nexus_wheel};

/// Operations in a round, unless the population is larger.
const OPERATIONS: usize = M;
const SCATTERED: Spread = Spread::Over(60);

#[derive(Clone, Copy, PartialEq)]
enum Work {
    CancelOldest,
    CancelAny,
    ResetLater,
    ResetEarlier,
    /// Add each timer, move it later four times, and cancel it: this includes any deferred work.
    Lifetime,
}

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        Case::new("sleep/timeout-ready", &[1], all_timers!(timeout_ready)).fixed_size(),
        Case::new("sleep/create-drop", &[100 * K], all_timers!(create_drop)),
        Case::new("sleep/create-drop-2-threads", &[100 * K], on_workers()),
    ];
    for (name, work, sizes) in [
        ("cancel-oldest", Work::CancelOldest, [K, M]),
        ("cancel-any", Work::CancelAny, [K, M]),
        ("reset-later", Work::ResetLater, [K, M]),
        ("reset-earlier", Work::ResetEarlier, [K, M]),
        ("lifetime", Work::Lifetime, [K, 100 * K]),
    ] {
        let sleeps = all_timers!(|timers, size| run(move || Sleeps(timers), work, SCATTERED, size));
        let mut queues = all_queues!(|new, size| run(Polled::maker(new), work, SCATTERED, size));
        let nexus = Contender::new(NEXUS, move |size| run(nexus_wheel, work, SCATTERED, size));
        queues.push(nexus.optional());
        cases.push(Case::new(format!("sleep/{name}"), &sizes, sleeps).rounds(5));
        cases.push(Case::new(format!("queue/{name}"), &sizes, queues).rounds(5));
    }
    for (name, work) in [
        ("cancel-any", Work::CancelAny),
        ("reset-later", Work::ResetLater),
    ] {
        for (shape, spread) in SHAPES {
            let sleeps =
                both_timers!(|timers, size| run(move || Sleeps(timers), work, spread, size));
            let queues = all_queues!(|new, size| run(Polled::maker(new), work, spread, size));
            cases.push(Case::new(
                format!("shape/sleep-{name}-{shape}"),
                &[100 * K],
                sleeps,
            ));
            cases.push(Case::new(
                format!("shape/queue-{name}-{shape}"),
                &[100 * K],
                queues,
            ));
        }
    }
    cases
}

fn timeout_ready(timers: impl Timers, _: usize) -> [f64; 1] {
    in_task(move |cx| {
        [time_each(OPERATIONS, |n| {
            let timeout = pin!(timers.timeout(MINUTE, ready(black_box(n))));
            assert!(black_box(timeout).poll(cx).is_ready());
        })]
    })
}

fn create_drop(timers: impl Timers, size: usize) -> [f64; 1] {
    in_task(move |cx| [create_drop_among(timers, size, cx, &Barrier::new(1))])
}

fn on_workers() -> Vec<Contender> {
    let all = all_timers!(|timers, size| create_drop_on(harness::two_workers(), timers, size));
    let alternative = [
        #[cfg(tokio_unstable)]
        Contender::new("tokio-alt", |size| {
            create_drop_on(harness::alt_workers(), crate::subjects::Tokio, size)
        }),
    ];
    all.into_iter().chain(alternative).collect()
}

fn create_drop_on(two_workers: Runtime, timers: impl Timers, size: usize) -> [f64; 1] {
    let (runtime, barrier) = (harness::warm(two_workers), Arc::new(Barrier::new(2)));
    let tasks = [barrier.clone(), barrier].map(|barrier| {
        runtime.spawn(harness::with_context(move |cx| {
            create_drop_among(timers, size / 2, cx, &barrier)
        }))
    });
    let [a, b] = tasks.map(|task| runtime.block_on(task).unwrap());
    [a.midpoint(b)]
}

fn create_drop_among(
    timers: impl Timers,
    live: usize,
    cx: &mut Context<'_>,
    barrier: &Barrier,
) -> f64 {
    let (mut rng, from) = (harness::rng(), Instant::now() + MINUTE);
    let _live: Vec<_> = (0..live)
        .map(|_| Sleeps(timers).add(from + SCATTERED.draw(&mut rng), cx))
        .collect();
    barrier.wait();
    let each = time_each(OPERATIONS, |_| {
        assert!(
            pin!(timers.sleep(MINUTE + MINUTE / 2))
                .poll(cx)
                .is_pending()
        );
    });
    barrier.wait();
    each
}

/// A population of waiting timers.
trait Population {
    type Handle;

    fn add(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Self::Handle;
    fn cancel(&mut self, timer: Self::Handle, cx: &mut Context<'_>);
    /// Cancels a timer and adds another in its place.
    fn replace(&mut self, timer: &mut Self::Handle, deadline: Instant, cx: &mut Context<'_>);
    fn reset(&mut self, timer: &mut Self::Handle, deadline: Instant, cx: &mut Context<'_>);
}

/// Sleeps, each polled when it is made and after each reset.
struct Sleeps<T>(T);

impl<T: Timers> Population for Sleeps<T> {
    type Handle = Pin<Box<T::Sleep>>;

    fn add(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Self::Handle {
        let mut sleep = Box::pin(self.0.sleep_until(deadline));
        assert!(sleep.as_mut().poll(cx).is_pending());
        sleep
    }

    fn cancel(&mut self, _: Self::Handle, _: &mut Context<'_>) {}

    #[inline]
    fn replace(&mut self, sleep: &mut Self::Handle, deadline: Instant, cx: &mut Context<'_>) {
        sleep.set(self.0.sleep_until(deadline));
        assert!(sleep.as_mut().poll(cx).is_pending());
    }

    #[inline]
    fn reset(&mut self, sleep: &mut Self::Handle, deadline: Instant, cx: &mut Context<'_>) {
        self.0.reset(sleep.as_mut(), deadline);
        assert!(sleep.as_mut().poll(cx).is_pending());
    }
}

/// A queue that is polled every 16 operations.
struct Polled<Q>(Q, usize);

impl<Q: Queue> Polled<Q> {
    fn maker(new: fn() -> Q) -> impl Fn() -> Self {
        move || Self(new(), 0)
    }

    #[inline]
    fn count(&mut self, cx: &mut Context<'_>) {
        self.1 += 1;
        if self.1.is_multiple_of(16) {
            assert!(!matches!(self.0.poll(cx), std::task::Poll::Ready(Some(_))));
        }
    }
}

impl<Q: Queue> Population for Polled<Q> {
    type Handle = Q::Key;

    #[inline]
    fn add(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Q::Key {
        let key = self.0.insert_at(0, deadline);
        self.count(cx);
        key
    }

    fn cancel(&mut self, key: Q::Key, cx: &mut Context<'_>) {
        black_box(self.0.remove(&key));
        self.count(cx);
    }

    #[inline]
    fn replace(&mut self, key: &mut Q::Key, deadline: Instant, cx: &mut Context<'_>) {
        black_box(self.0.remove(key));
        *key = self.add(deadline, cx);
    }

    #[inline]
    fn reset(&mut self, key: &mut Q::Key, deadline: Instant, cx: &mut Context<'_>) {
        self.0.reset_at(key, deadline);
        self.count(cx);
    }
}

/// The wheel is never polled, as it has no task to wake. A handle is `None` only during a call.
impl Population for Wheel<u64> {
    type Handle = Option<TimerHandle<u64>>;

    #[inline]
    fn add(&mut self, deadline: Instant, _: &mut Context<'_>) -> Self::Handle {
        Some(self.schedule(deadline.into_std(), 0))
    }

    #[inline]
    fn cancel(&mut self, handle: Self::Handle, _: &mut Context<'_>) {
        black_box(handle.map(|handle| self.cancel(handle)));
    }

    #[inline]
    fn replace(&mut self, handle: &mut Self::Handle, deadline: Instant, cx: &mut Context<'_>) {
        Population::cancel(self, handle.take(), cx);
        *handle = self.add(deadline, cx);
    }

    #[inline]
    fn reset(&mut self, handle: &mut Self::Handle, deadline: Instant, _: &mut Context<'_>) {
        *handle = (handle.take()).map(|handle| self.reschedule(handle, deadline.into_std()));
    }
}

/// Times `work` on `size` timers, whose deadlines start a minute ahead.
fn run<P: Population>(
    new: impl Fn() -> P + Send + 'static,
    work: Work,
    spread: Spread,
    size: usize,
) -> [f64; 1] {
    in_task(move |cx| {
        let (mut all, mut rng, from) = (new(), harness::rng(), Instant::now() + MINUTE);
        let operations = OPERATIONS.max(size);
        let in_order = |n: usize| from + Duration::from_micros(n as u64);
        let mut timers = Vec::with_capacity(size);
        let mut fill = |all: &mut P, timers: &mut Vec<_>, cx: &mut Context<'_>| {
            timers.extend((0..size).map(|n| {
                let deadline = match work {
                    Work::CancelOldest => in_order(n),
                    _ => from + spread.draw(&mut rng),
                };
                (all.add(deadline, cx), deadline)
            }));
        };
        if work != Work::Lifetime {
            fill(&mut all, &mut timers, cx);
        }
        let mut rng = harness::rng().fork();
        let later = |all: &mut P,
                     timers: &mut [(P::Handle, Instant)],
                     rng: &mut fastrand::Rng,
                     cx: &mut Context<'_>| {
            let (timer, deadline) = &mut timers[rng.usize(..size)];
            *deadline += spread.draw(rng) / 16;
            all.reset(timer, *deadline, cx);
        };
        [match work {
            Work::CancelOldest => time_each(operations, |n| {
                all.replace(&mut timers[n % size].0, in_order(size + n), cx);
            }),
            Work::CancelAny => time_each(operations, |_| {
                let timer = &mut timers[rng.usize(..size)].0;
                all.replace(timer, from + spread.draw(&mut rng), cx);
            }),
            Work::ResetLater => {
                time_each(operations, |_| later(&mut all, &mut timers, &mut rng, cx))
            }
            Work::ResetEarlier => {
                // Only a tiny population is reset often enough to get this near.
                let too_near = from - MINUTE / 4;
                time_each(operations, |_| {
                    let (timer, deadline) = &mut timers[rng.usize(..size)];
                    *deadline -= Duration::from_millis(5);
                    if *deadline < too_near {
                        *deadline += MINUTE;
                    }
                    all.reset(timer, *deadline, cx);
                })
            }
            Work::Lifetime => {
                let generation = |_| {
                    fill(&mut all, &mut timers, cx);
                    (0..4 * size).for_each(|_| later(&mut all, &mut timers, &mut rng, cx));
                    while !timers.is_empty() {
                        all.cancel(timers.swap_remove(rng.usize(..timers.len())).0, cx);
                    }
                };
                time_each((operations / 4).div_ceil(size), generation) / size as f64
            }
        }]
    })
}

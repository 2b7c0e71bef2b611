//! An earlier timer wins against a later one, whichever threads started them. `tests/races.rs` counts
//! how often that fails under load.

use std::collections::HashSet;
use std::future::{pending, poll_fn, ready};
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Once, mpsc};
use std::task::{Poll, Wake, Waker};
use std::thread;

use futures::future::{BoxFuture, Either, select, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use pairing_timer::{Duration, Instant, Timer, sleep_until, timeout_at};
use tokio::runtime::{Builder, Handle};
use tokio::task::yield_now;

use crate::support::suspension::{Suspension, a_batch_of_tokios, poll_while_firing};
use crate::support::timeouts::{Form, Work};
use crate::support::*;

#[test]
fn a_timeout_beats_a_later_sleep_in_a_biased_select() {
    async fn race(form: Form) {
        let mut rounds = 0;
        while rounds < 10 {
            let start = Instant::now();
            let mut timeout = form.wrap(start + ms(10), pending());
            let mut sleep = form.sleep_until(Instant::now() + ms(10));
            let mut first_poll_ended = None;
            let timeout_won = poll_fn(|cx| {
                let poll = match timeout.poll_unpin(cx) {
                    Poll::Ready(_) => Poll::Ready(true),
                    Poll::Pending => sleep.poll_unpin(cx).map(|()| false),
                };
                first_poll_ended.get_or_insert_with(Instant::now);
                poll
            });
            let timeout_won = timeout_won.await;
            // A round counts only if both timers had to wait.
            if first_poll_ended < Some(start + ms(10)) {
                assert!(timeout_won, "{form:?}");
                rounds += 1;
            }
        }
    }
    for form in Form::all() {
        for runtime in [runtime(false), two_workers()] {
            runtime.block_on(race(form.clone()));
            runtime.block_on(runtime.spawn(race(form.clone()))).unwrap();
        }
    }
}

/// Both deadlines pass during some synchronous work.
#[test]
fn a_timeout_that_is_overdue_at_its_first_poll_beats_a_later_sleep() {
    let on_one_timer = Form::on_each_timer().into_iter().map(|it| (it.clone(), it));
    let beside_tokios = (Form::fired_by_tokios_driver().into_iter()).map(|it| (it, Form::tokio()));
    for (form, sleeper) in on_one_timer.chain(beside_tokios) {
        runtime(false).block_on(or_hang(async {
            for _ in 0..3 {
                let timeout = form.wrap(Instant::now() + ms(2), pending());
                let sleep = sleeper.sleep(ms(10));
                thread::sleep(ms(12));
                let timeout_won = matches!(select(timeout, sleep).await, Either::Left(_));
                assert!(timeout_won, "{form:?} beside a sleep of {sleeper:?}");
            }
        }));
    }
}

/// A library's timeout is around a handler, which does synchronous work before its own, shorter one.
#[test]
fn tokios_timeout_does_not_overtake_one_that_is_overdue_at_its_first_poll() {
    for form in Form::fired_by_tokios_driver() {
        runtime(false).block_on(async {
            for _ in 0..3 {
                let start = Instant::now();
                let handler = async {
                    thread::sleep(ms(12));
                    form.wrap(start + ms(2), pending()).await
                };
                let result = tokio::time::timeout_at(start + ms(10), handler).await;
                assert_eq!(result, Ok(false), "{form:?}");
            }
        });
    }
}

#[test]
fn an_overdue_timeout_fails_before_a_later_one_around_it() {
    async fn inner_fails_first(form: Form, lead: Duration) -> Option<bool> {
        let (inner, at) = (form.clone(), Instant::now() + lead);
        let (in_time, was_in_time) = mpsc::channel();
        let outer = form.wrap(at, async move {
            // The outer timeout is registered during this yield.
            yield_now().await;
            in_time.send(Instant::now() < at).unwrap();
            block_until(at + ms(2));
            let later = inner.wrap(at + ms(1), pending());
            select(inner.wrap(at, pending()), later).await;
        });
        let is_ok = outer.await;
        (was_in_time.try_recv() == Ok(true)).then_some(is_ok)
    }
    // A scope would not start after the enclosing deadline, so these are plain timeouts.
    for form in Form::on_each_timer() {
        for runtime in [runtime(false), one_worker()] {
            let attempt = |lead| {
                let task = runtime.spawn(inner_fails_first(form.clone(), lead));
                runtime.block_on(task).unwrap()
            };
            assert!(until_set_up(ms(50), attempt), "{form:?}");
        }
    }
}

#[test]
fn a_timeout_that_starts_overdue_lets_an_earlier_one_inside_it_fail_first() {
    async fn inner_fails_first(form: Form) -> bool {
        let at = Instant::now();
        block_until(at + ms(3));
        let mut inner = form.wrap(at, pending());
        if futures::poll!(&mut inner).is_ready() {
            return true;
        }
        tokio::time::sleep(ms(3)).await;
        form.wrap(at + ms(1), inner.map(drop)).await
    }
    for form in Form::on_each_timer() {
        for runtime in [runtime(false), one_worker()] {
            let task = runtime.spawn(inner_fails_first(form.clone()));
            assert!(runtime.block_on(task).unwrap(), "{form:?}");
        }
    }
}

#[test]
fn a_timeout_does_not_overtake_an_earlier_or_equal_sleep_inside_it() {
    /// Returns `None` unless every timeout was waiting before the first deadline, and the runtime
    /// woke several times among the deadlines. One late wake-up for them all would show nothing.
    async fn check(form: &Form, inner: &Form, count: u32, lead: Duration) -> Option<()> {
        let (start, span) = (Instant::now() + lead, lead / 2);
        let mut rng = fastrand::Rng::with_seed(1);
        let call = |n: u32| {
            let at = start + span.mul_f64(rng.f64());
            let mut sleep = inner.sleep_until(at);
            // This puts some of the sleeps into another shard than their timeouts.
            let is_over = n.is_multiple_of(3) && Task::new().poll(&mut sleep).is_ready();
            let sleep = if is_over { ready(()).boxed() } else { sleep };
            let mut timeout = form.wrap(at + Duration::from_micros(100) * (n % 2), sleep);
            tokio::spawn(async move {
                let (first_poll, polled_at) = (futures::poll!(&mut timeout), Instant::now());
                // With workers, a first poll can race with the firing of the sleep, on tokio's too.
                let raced = polled_at >= at && Handle::current().metrics().num_workers() > 1;
                let in_time = match first_poll {
                    Poll::Ready(in_time) => in_time || raced,
                    Poll::Pending => timeout.await,
                };
                (in_time, polled_at, Instant::now())
            })
        };
        let calls = try_join_all((0..count).map(call)).await.unwrap();
        let overtaken = calls.iter().filter(|(in_time, ..)| !in_time).count();
        assert_eq!(overtaken, 0, "{form:?} around a sleep of {inner:?}");
        let were_waiting = calls.iter().all(|&(_, polled_at, _)| polled_at < start);
        let ends = calls.iter().map(|&(.., ended_at)| ended_at - start);
        let milliseconds: HashSet<_> =
            (ends.filter(|&it| it < span).map(|it| it.as_millis())).collect();
        (were_waiting && milliseconds.len() >= 8).then_some(())
    }
    let tokios = Form::tokio();
    until_set_up(ms(40), |lead| {
        runtime(false).block_on(check(&tokios, &tokios, 1500, lead))
    });
    let on_default = |form: &Form| form.is_on("default") && form.is_absolute;
    for form in Form::all().into_iter().filter(on_default) {
        for inner in [&tokios, &form] {
            for make in [|| runtime(false), two_workers] {
                // Many calls fill several batches. Few let a timeout be polled before the next turn.
                for count in [1500, 200] {
                    until_set_up(ms(40), |lead| {
                        make().block_on(check(&form, inner, count, lead))
                    });
                }
            }
        }
    }
}

#[test]
fn a_timeout_or_queue_that_another_thread_started_is_not_overtaken() {
    let runtime = two_workers();
    for round in 0..100 {
        let at = Instant::now() + ms(4);
        let mut inner = match round % 2 {
            0 => timeout_at(at, pending::<()>()).map(drop).boxed(),
            _ => {
                let mut queue = pairing_timer::DelayQueue::new();
                queue.insert_at((), at);
                async move { queue.next_expired().await.into_inner() }.boxed()
            }
        };
        let on_a_worker = async { futures::poll!(&mut inner).is_pending().then_some(inner) };
        if let Some(inner) = runtime.block_on(runtime.spawn(on_a_worker)).unwrap() {
            let mut outer = Box::pin(timeout_at(at + Duration::from_micros(100), inner));
            runtime.block_on(async {
                if futures::poll!(&mut outer).is_pending() && Instant::now() < at {
                    assert!(outer.await.is_ok(), "round {round}");
                }
            });
        }
    }
}

#[test]
fn after_a_stall_a_timeout_does_not_overtake_a_set_of_earlier_sleeps() {
    const TASKS: usize = 3000;
    async fn count_failures(form: &Form, lead: Duration) -> Option<usize> {
        let (start, waiting) = (Instant::now() + lead, Arc::new(AtomicUsize::new(0)));
        let call = |n: usize| {
            let at = start + Duration::from_micros(3 * n as u64);
            let sleeps = (0..3).map(|n| form.sleep_until(at - ms(n)));
            let sleeps = sleeps.collect::<FuturesUnordered<_>>().count();
            let (mut timeout, waiting) =
                (form.wrap(at + ms(50), sleeps.map(drop)), waiting.clone());
            tokio::spawn(async move {
                let first_poll = futures::poll!(&mut timeout);
                waiting.fetch_add(1, SeqCst);
                match first_poll {
                    Poll::Ready(is_ok) => is_ok,
                    Poll::Pending => timeout.await,
                }
            })
        };
        let calls: Vec<_> = (0..TASKS).map(call).collect();
        while waiting.load(SeqCst) < TASKS {
            yield_now().await;
        }
        let workers = Handle::current().metrics().num_workers();
        let stalled = Arc::new(AtomicUsize::new(0));
        let stall = |stalled: Arc<AtomicUsize>| async move {
            stalled.fetch_add(usize::from(Instant::now() < start - ms(5)), SeqCst);
            block_until(start + ms(80));
        };
        let stalls = (0..workers).map(|_| tokio::spawn(stall(stalled.clone())));
        futures::future::join_all(stalls).await;
        let calls = try_join_all(calls).await.unwrap();
        (stalled.load(SeqCst) == workers).then(|| calls.into_iter().filter(|it| !it).count())
    }
    let four_workers = || {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(4).enable_all().build().unwrap()
    };
    for form in Form::on_each_timer() {
        for make in [|| runtime(false), four_workers] {
            let failures =
                || until_set_up(ms(150), |it| make().block_on(count_failures(&form, it)));
            // tokio's timeout fails if another worker fires it and the sleeps just after it has polled
            // those. That is rare, so tokio's alone may try again.
            let may_race = form.is_tokios() && make().metrics().num_workers() > 1;
            let attempts = if may_race { 3 } else { 1 };
            let counts: Vec<_> = (0..attempts)
                .map(|_| failures())
                .take_while(|&it| it > 0)
                .collect();
            assert!(counts.len() < attempts, "{counts:?} failures: {form:?}");
        }
    }
}

/// tokio wakes its timers 32 at a time, so our alarm fires before its wheel has caught up.
#[test]
fn after_a_stall_tokios_timeout_does_not_overtake_our_earlier_sleep() {
    for form in [Form::tokio(), Form::timeout_at(Default::default())] {
        let runtime = one_worker();
        let task = runtime.spawn(async move {
            let start = Instant::now() + ms(50);
            let first = form.sleep_until(start);
            let others = (0..40).map(|_| tokio::spawn(tokio::time::sleep_until(start + ms(5))));
            let _others = (tokio::spawn(first), others.collect::<Vec<_>>());
            tokio::spawn(async move {
                yield_now().await;
                block_until(start + ms(40));
            });
            tokio::time::timeout_at(start + ms(30), form.sleep_until(start + ms(15))).await
        });
        assert!(runtime.block_on(task).unwrap().is_ok());
    }
}

/// Both workers stall across the two deadlines of a race, which are 30 ms apart. The worker that then
/// fires the timers is suspended at a still later sleep of `last`, and the race is polled meanwhile.
///
/// `race` is given the two deadlines. Its output is whether the earlier timer won.
fn earlier_wins_after_a_stall(
    last: &Form,
    race: impl Fn(Instant, Instant) -> Option<BoxFuture<'static, bool>>,
) -> bool {
    until_set_up(ms(32), |lead| {
        let runtime = two_workers();
        let (poll, race) = poll_while_firing(&runtime, lead, ms(45), |waker, earlier| {
            let last = register(waker, last.sleep_until(earlier + ms(40)))?;
            let race = register(Waker::noop(), race(earlier, earlier + ms(30))?)?;
            Some((race, last))
        })?;
        Some(match poll {
            Poll::Ready(earlier_won) => earlier_won,
            Poll::Pending => runtime.block_on(or_hang(race)),
        })
    })
}

/// A `FuturesUnordered` of one sleep. It polls that sleep only after the sleep's waker has been woken.
fn set_of_a_sleep(form: &Form, deadline: Instant) -> Work {
    let set = FuturesUnordered::from_iter([form.sleep_until(deadline)]);
    set.count().map(drop).boxed()
}

/// Gives `work` its first poll on a new thread. Returns `None` if it was ready.
fn started_on_another_thread(work: Work) -> Option<Work> {
    let runtime = Handle::current();
    let start = move || {
        let _entered = runtime.enter();
        Some(register(Waker::noop(), work)?.boxed())
    };
    thread::spawn(start).join().unwrap()
}

#[test]
fn after_a_stall_a_timeout_does_not_overtake_a_set_that_another_thread_started() {
    for form in Form::fired_by_tokios_driver() {
        let race = |earlier, later| {
            let set = started_on_another_thread(set_of_a_sleep(&form, earlier))?;
            Some(form.wrap(later, set))
        };
        assert!(earlier_wins_after_a_stall(&form, race), "{form:?}");
    }
}

#[test]
fn after_a_stall_a_sleep_does_not_overtake_a_timeout_that_another_thread_started() {
    for form in Form::fired_by_tokios_driver() {
        let race = |earlier, later| {
            let timeout = form.wrap(earlier, pending()).map(drop).boxed();
            let race = select(started_on_another_thread(timeout)?, form.sleep_until(later));
            Some(race.map(|it| matches!(it, Either::Left(_))).boxed())
        };
        assert!(earlier_wins_after_a_stall(&form, race), "{form:?}");
    }
}

#[test]
fn after_a_stall_tokios_timeout_does_not_overtake_a_timeout_inside_it() {
    for form in Form::fired_by_tokios_driver() {
        let race = |earlier, later| {
            let inner = form.wrap(earlier, pending()).map(drop);
            Some(Form::tokio().wrap(later, inner))
        };
        assert!(earlier_wins_after_a_stall(&Form::tokio(), race), "{form:?}");
    }
}

#[test]
fn after_a_stall_tokios_timeout_does_not_overtake_a_set_inside_it() {
    for form in Form::fired_by_tokios_driver() {
        let race = |earlier, later| Some(Form::tokio().wrap(later, set_of_a_sleep(&form, earlier)));
        assert!(earlier_wins_after_a_stall(&Form::tokio(), race), "{form:?}");
    }
}

/// Blocks the thread that first wakes it.
struct Slow(Duration, Once);

impl Wake for Slow {
    fn wake(self: Arc<Self>) {
        self.1.call_once(|| thread::sleep(self.0));
    }
}

#[test]
fn tokios_timeout_does_not_overtake_our_sleep_while_our_earlier_timers_are_being_woken() {
    async fn is_in_time(form: Form, step: Duration) -> Option<bool> {
        let (start, slow) = (Instant::now(), Arc::new(Slow(3 * step, Once::new())).into());
        let first = (0..100).map(|_| register(&slow, form.sleep_until(start + step)));
        let _first: Vec<_> = first.collect::<Option<_>>()?;
        let timeout = tokio::time::timeout_at(start + 3 * step, form.sleep_until(start + 2 * step));
        let timeout = register(Waker::noop(), timeout)?;
        (Instant::now() < start + step).then_some(())?;
        // This wakes the other worker, so that it takes tokio's driver when the first lets go of it.
        let handle = Handle::current();
        thread::spawn(move || {
            block_until(start + step + step / 2);
            (0..2).for_each(|_| drop(handle.spawn(async {})));
        });
        Some(timeout.await.is_ok())
    }
    for form in [Form::tokio(), Form::timeout_at(Timer::default())] {
        let attempt = |step| two_workers().block_on(is_in_time(form.clone(), step));
        assert!(until_set_up(ms(100), attempt), "{form:?}");
    }
}

#[test]
fn an_overdue_timeout_does_not_overtake_a_sleep_that_a_suspended_worker_has_yet_to_fire() {
    for form in Form::fired_by_tokios_driver() {
        let is_overtaken = until_set_up(ms(64), |time| {
            let (runtime, in_batch) = (two_workers(), Suspension::new());
            let (_entered, start) = (runtime.enter(), Instant::now() + time);
            let at = start + time;
            // With more than one batch to wake, the worker is suspended part-way through its timers.
            let first = (0..100).map(|_| register(&in_batch.waker, form.sleep_until(start)));
            let _first: Vec<_> = first.collect::<Option<_>>()?;
            let inner = register(Waker::noop(), form.sleep_until(at))?;
            in_batch.wait_for_start();
            (Instant::now() < at).then_some(())?;
            block_until(at + ms(5));
            let mut outer = form.wrap(at, inner);
            let poll_for_a_while = || {
                let _entered = runtime.enter();
                let mut polls = (0..20).map(|_| {
                    // This wakes the other worker, which fires timers if it can.
                    runtime.spawn(async {});
                    thread::sleep(ms(1));
                    poll_with(Waker::noop(), &mut outer)
                });
                polls.find(Poll::is_ready)
            };
            let result = thread::scope(|scope| scope.spawn(poll_for_a_while).join().unwrap());
            Some(result == Some(Poll::Ready(false)))
        });
        assert!(!is_overtaken, "{form:?}");
    }
}

/// Passes its wake-up on as a deferred one, which runs once tokio's driver has finished.
struct Defer(Waker);

impl Wake for Defer {
    fn wake(self: Arc<Self>) {
        let _ = poll_with(&self.0, &mut pin!(yield_now()));
    }
}

/// One worker's turn ends late. Before its deferred wake-ups have run, the other worker takes the driver,
/// and is suspended when it has fired only some of the sleeps of a later millisecond.
#[test]
fn a_timeout_does_not_overtake_a_sleep_that_another_worker_is_about_to_fire() {
    let result = until_set_up(ms(128), |time| {
        let runtime = two_workers();
        let [first_worker, second_worker] = [(); 2].map(|()| Suspension::of_a_worker(&runtime));
        let [in_driver, after_driver, in_batch] = [(); 3].map(|()| Suspension::new());
        let (_entered, start) = (runtime.enter(), Instant::now());
        let (at, task) = (start + time, Task::new());
        let tokios = |waker: &Waker, at| register(waker, tokio::time::sleep_until(at));

        let _before_ours = tokios(&in_driver.waker, start + time / 4)?;
        let _ours = register(&task.clone().into(), sleep_until(start + time / 4))?;
        let defer = Arc::new(Defer(after_driver.waker.clone())).into();
        let _after_ours = tokios(&defer, start + time / 4 + ms(1))?;
        let batch = (0..100).map(|_| tokios(&in_batch.waker, at));
        let _batch: Vec<_> = batch.collect::<Option<_>>()?;
        let mut timeout = register(Waker::noop(), timeout_at(at, tokio::time::sleep_until(at)))?;

        block_until(start + time / 4 + ms(3));
        drop(first_worker);
        in_driver.wait_for_start();
        (Instant::now() < at).then_some(())?;
        block_until(at + ms(2));
        drop(in_driver);
        after_driver.wait_for_start();
        drop(second_worker);
        in_batch.wait_for_start();
        drop(after_driver);
        while task.wakes() == 0 {
            assert!(start.elapsed() < ms(60_000), "the first sleep was held up");
            std::thread::yield_now();
        }
        assert!(poll_with(Waker::noop(), &mut timeout).is_pending());
        drop(in_batch);
        Some(runtime.block_on(timeout))
    });
    assert!(result.is_ok());
}

/// The worker is suspended in tokio's driver, after it has fired our alarm and before the inner sleep.
#[test]
fn a_timeout_does_not_overtake_a_sleep_in_a_later_batch_of_tokios() {
    let result = until_set_up(ms(128), |time| {
        let (runtime, in_batch) = (two_workers(), Suspension::new());
        let (_entered, at) = (runtime.enter(), Instant::now() + time);
        let _arms_the_alarm = register(Waker::noop(), sleep_until(at))?;
        let _batch = a_batch_of_tokios(&in_batch.waker, at)?;
        let mut timeout = register(Waker::noop(), timeout_at(at, tokio::time::sleep_until(at)))?;
        (Instant::now() < at).then_some(())?;
        in_batch.wait_for_start();
        let poll = poll_with(Waker::noop(), &mut timeout);
        drop(in_batch);
        Some(match poll {
            Poll::Ready(result) => result,
            Poll::Pending => runtime.block_on(or_hang(timeout)),
        })
    });
    assert!(result.is_ok());
}

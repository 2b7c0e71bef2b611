//! In a runtime, a timer is ready once the runtime's driver has passed its deadline, and not before.
//! A delay of zero is no exception. Each case runs on tokio's timer too.

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Poll, Waker};
use std::thread;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use pairing_timer::{Duration, Instant};
use tokio::runtime::Builder;
use tokio::task::yield_now;

use crate::support::suspension::{Suspension, a_batch_of_tokios, after_a_stall};
use crate::support::timeouts::{Form, Work};
use crate::support::*;

/// The ways to wait for no time at all.
fn zero_delays(form: &Form) -> Vec<(&'static str, Work)> {
    macro_rules! next {
        ($source:expr, |$it:ident| $prepare:expr, $poll:ident) => {{
            let mut $it = $source;
            $prepare;
            poll_fn(move |cx| $it.$poll(cx).map(drop)).boxed()
        }};
    }
    let zero = Duration::ZERO;
    let (tick, item) = match &form.timer {
        Some(timer) => (
            next!(timer.interval(HOUR), |it| it.reset_immediately(), poll_tick),
            next!(timer.delay_queue(), |it| it.insert((), zero), poll_expired),
        ),
        None => (
            next!(
                tokio::time::interval(HOUR),
                |it| it.reset_immediately(),
                poll_tick
            ),
            next!(
                tokio_util::time::DelayQueue::new(),
                |it| it.insert((), zero),
                poll_expired
            ),
        ),
    };
    vec![
        ("sleep", form.sleep(zero)),
        (
            "timeout",
            form.wrap(Instant::now(), pending()).map(drop).boxed(),
        ),
        ("tick", tick),
        ("queue", item),
    ]
}

#[test]
fn a_zero_delay_waits_for_the_runtime_to_turn() {
    for form in Form::on_each_timer() {
        runtime(false).block_on(or_hang(async {
            for _ in 0..3 {
                thread::sleep(ms(2));
                let mut delays = zero_delays(&form);
                for (name, delay) in &mut delays {
                    assert!(futures::poll!(delay).is_pending(), "{name}: {form:?}");
                }
                for (_, delay) in delays {
                    delay.await;
                }
            }
        }));
    }
}

/// The usual batching loop: it takes what is queued, and then waits for more until the linger ends.
#[test]
fn a_linger_of_zero_takes_all_the_messages_that_are_queued() {
    async fn take_a_batch(form: &Form) -> usize {
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        (0..10).for_each(|n| sender.send(n).unwrap());
        let (mut taken, mut linger) = (0, form.sleep(Duration::ZERO));
        loop {
            tokio::select! {
                _ = receiver.recv() => taken += 1,
                () = &mut linger => return taken,
            }
        }
    }
    for form in Form::on_each_timer() {
        runtime(false).block_on(or_hang(async {
            for _ in 0..20 {
                thread::sleep(ms(1));
                assert_eq!(take_a_batch(&form).await, 10, "{form:?}");
            }
        }));
    }
}

/// On one of the runtime's whole milliseconds a zero delay is ready at once. Between two, it waits.
#[test]
fn on_a_paused_clock_a_zero_delay_ends_when_tokios_does() {
    /// Says whether a task that was ready has run, and how long the delay took.
    async fn wait(form: &Form, offset: Duration, index: usize) -> (&'static str, bool, Duration) {
        tokio::time::advance(offset).await;
        let (start, other) = (Instant::now(), tokio::spawn(async {}));
        let (name, delay) = zero_delays(form).swap_remove(index);
        delay.await;
        (name, other.is_finished(), start.elapsed())
    }
    for form in Form::fired_by_tokios_driver() {
        for offset in [ms(0), Duration::from_micros(300), ms(5)] {
            // tokio-util's queue counts milliseconds from its own start, so the queue is left out.
            for index in 0..3 {
                let [ours, tokios] = [&form, &Form::tokio()]
                    .map(|it| runtime(true).block_on(wait(it, offset, index)));
                assert_eq!(ours, tokios, "after {offset:?}: {form:?}");
            }
        }
    }
}

#[test]
fn a_deadline_that_the_runtime_has_passed_is_ready_at_its_first_poll() {
    async fn check(form: Form) {
        let past = Instant::now();
        thread::sleep(ms(2));
        armed_soon(Waker::noop(), ms(2), tokio::time::sleep).await;
        for _ in 0..10 {
            // A yield renews the cooperative budget.
            yield_now().await;
            for _ in 0..50 {
                assert_eq!(form.sleep_until(past).now_or_never(), Some(()), "{form:?}");
                assert_eq!(
                    form.wrap(past, pending()).now_or_never(),
                    Some(false),
                    "{form:?}"
                );
            }
        }
    }
    for form in Form::fired_by_tokios_driver() {
        for runtime in [runtime(false), two_workers()] {
            runtime.block_on(check(form.clone()));
            in_a_task(runtime, check(form.clone()));
        }
    }
}

#[test]
fn an_overdue_timer_does_not_wait_for_a_worker_that_is_suspended_in_tokios_driver() {
    let is_on_wheel = |form: &Form| form.is_absolute && (form.is_tokios() || form.is_on("default"));
    for form in Form::all().into_iter().filter(is_on_wheel) {
        let poll = until_set_up(ms(128), |time| {
            let (runtime, in_batch) = (one_worker(), Suspension::new());
            let _entered = runtime.enter();
            let set_up = |start| {
                let first = register(Waker::noop(), form.sleep_until(start))?;
                let batch = a_batch_of_tokios(&in_batch.waker, start + ms(5))?;
                Some((start, first, batch))
            };
            let ((start, _first, _batch), _) = after_a_stall(&runtime, time, || 0, set_up)?;
            in_batch.wait_for_start();
            let mut overdue = form.wrap(start - ms(5), pending());
            let poll = poll_with(Waker::noop(), &mut overdue);
            drop(in_batch);
            Some(poll)
        });
        assert_eq!(poll, Poll::Ready(false), "{form:?}");
    }
}

#[test]
fn a_timeout_that_the_runtime_fired_fails_at_its_next_poll() {
    for form in Form::all() {
        runtime(false).block_on(async {
            let task = Task::new();
            let mut timeout = loop {
                let deadline = Instant::now() + ms(5);
                let mut timeout = form.wrap(deadline, pending());
                if task.poll(&mut timeout).is_pending() && Instant::now() < deadline {
                    break timeout;
                }
            };
            // A sleep that was ready at its first poll would not let the runtime fire anything.
            armed_soon(Waker::noop(), ms(8), |delay| {
                form.sleep_until(Instant::now() + delay)
            })
            .await;
            assert_eq!(task.poll(&mut timeout), Poll::Ready(false), "{form:?}");
        });
    }
}

#[test]
fn a_timer_that_is_reset_to_the_past_is_woken_once_it_is_ready() {
    for form in Form::on_each_timer() {
        runtime(false).block_on(or_hang(async {
            let (task, mut sleep) = (Task::new(), form.movable_sleep(Instant::now() + HOUR));
            assert!(task.poll(&mut sleep).is_pending());
            sleep.move_to(Instant::now());
            task.woken().await;
            assert!(task.poll(&mut sleep).is_ready(), "{form:?}");
        }));
    }
}

/// With this `event_interval`, the runtime turns only when no task is ready.
#[test]
fn many_overdue_timers_let_the_runtime_go_idle() {
    const TASKS: usize = 500;
    for form in Form::all() {
        let mut builder = Builder::new_current_thread();
        let builder = builder.event_interval(u32::MAX).enable_all();
        let polls = Arc::new(AtomicUsize::new(0));
        let call = |n: usize| {
            let (mut timeout, polls) = (form.wrap(Instant::now(), pending()), polls.clone());
            let counted = poll_fn(move |cx| {
                assert!(polls.fetch_add(1, SeqCst) < 20 * TASKS, "the tasks spin");
                timeout.poll_unpin(cx)
            });
            match n % 2 {
                0 => tokio::spawn(counted.map(|_| 1)),
                _ => tokio::spawn(FuturesUnordered::from_iter([counted]).count()),
            }
        };
        let all = async { futures::future::try_join_all((0..TASKS).map(call)).await };
        let calls = builder.build().unwrap().block_on(all);
        assert!(calls.is_ok(), "{form:?}");
    }
}

#[test]
fn an_overdue_timeout_is_woken_though_block_on_returned_while_it_waited() {
    for form in Form::all() {
        let runtime = runtime(false);
        let mut set = FuturesUnordered::new();
        runtime.block_on(async {
            thread::sleep(ms(2));
            set.push(form.wrap(Instant::now(), pending()));
            assert!(futures::poll!(set.next()).is_pending(), "{form:?}");
        });
        assert_eq!(runtime.block_on(or_hang(set.next())), Some(false));
    }
}

//! A loop whose deadlines have always passed still lets sockets be read, and can be stopped. Each case
//! runs on tokio's timer too.

use std::future::{pending, poll_fn, ready};
use std::io::Write;
use std::task::Poll;
use std::thread;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use pairing_timer::{Duration, Instant};
use tokio::io::AsyncReadExt;
use tokio::sync::oneshot;
use tokio::task::{coop, yield_now};

use crate::support::timeouts::Form;
use crate::support::*;

/// The ways to write a loop that waits for a delay from the start of one step to the next.
#[derive(Clone, Copy, Debug)]
enum Loop {
    NewSleeps,
    ResetSleep,
    Interval,
    /// An interval that is told to tick again now, whatever the delay.
    ResetImmediately,
    Queue,
    /// tokio has no map, so its queue stands in.
    Map,
}

impl Loop {
    const WITH_A_DELAY: [Self; 5] = [
        Self::NewSleeps,
        Self::ResetSleep,
        Self::Interval,
        Self::Queue,
        Self::Map,
    ];
    const WITH_NO_DELAY: [Self; 5] = [
        Self::NewSleeps,
        Self::ResetSleep,
        Self::ResetImmediately,
        Self::Queue,
        Self::Map,
    ];

    fn steps(self, form: &Form, delay: Duration) -> BoxStream<'static, ()> {
        use futures::stream::poll_fn;

        macro_rules! retries {
            ($queue:expr, $($key:expr)?) => {{
                let mut queue = $queue;
                queue.insert($($key,)? (), delay);
                let retries = poll_fn(move |cx| {
                    (queue.poll_expired(cx)).map(|item| item.map(|_| _ = queue.insert($($key,)? (), delay)))
                });
                retries.boxed()
            }};
        }
        macro_rules! ticks {
            ($interval:expr) => {{
                let mut ticks = $interval;
                ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
                let ticks = poll_fn(move |cx| {
                    std::task::ready!(ticks.poll_tick(cx));
                    if matches!(self, Self::ResetImmediately) {
                        ticks.reset_immediately();
                    }
                    Poll::Ready(Some(()))
                });
                ticks.boxed()
            }};
        }
        match (self, &form.timer) {
            (Self::NewSleeps, _) => {
                let (form, mut sleep) = (form.clone(), form.sleep(delay));
                poll_fn(move |cx| {
                    sleep.poll_unpin(cx).map(|()| {
                        sleep = form.sleep(delay);
                        Some(())
                    })
                })
                .boxed()
            }
            (Self::ResetSleep, _) => {
                let mut sleep = form.movable_sleep(Instant::now() + delay);
                poll_fn(move |cx| {
                    sleep.poll_due(cx).map(|()| {
                        sleep.move_to(Instant::now() + delay);
                        Some(())
                    })
                })
                .boxed()
            }
            (Self::Interval, Some(timer)) => ticks!(timer.interval(delay)),
            (Self::Interval, None) => ticks!(tokio::time::interval(delay)),
            (Self::ResetImmediately, Some(timer)) => ticks!(timer.interval(HOUR)),
            (Self::ResetImmediately, None) => ticks!(tokio::time::interval(HOUR)),
            (Self::Queue, Some(timer)) => retries!(timer.delay_queue(),),
            (Self::Map, Some(timer)) => retries!(timer.delay_map(), 0),
            (Self::Queue | Self::Map, None) => retries!(tokio_util::time::DelayQueue::new(),),
        }
    }
}

/// Takes steps, each with `work`. Returns how many were taken while a byte waited to be read.
async fn steps_before_a_read(mut steps: BoxStream<'static, ()>, work: Duration) -> usize {
    let (mut socket, peer) = sockets().await;
    let reader = tokio::spawn(async move { socket.read_u8().await.unwrap() });
    yield_now().await;
    for _ in 0..3 {
        steps.next().await;
        thread::sleep(work);
    }
    peer.into_std().unwrap().write_all(&[7]).unwrap();
    let mut count = 0;
    while !reader.is_finished() && count < 1000 {
        steps.next().await;
        thread::sleep(work);
        count += 1;
    }
    count
}

fn assert_a_socket_is_read(loops: [Loop; 5], delay: Duration, work: Duration) {
    for form in Form::on_each_timer() {
        for kind in loops {
            for runtime in [runtime(false), one_worker()] {
                let theirs = form.clone();
                let steps =
                    async move { steps_before_a_read(kind.steps(&theirs, delay), work).await };
                let steps = in_a_task(runtime, steps);
                assert!(steps <= 4, "{steps} steps of {kind:?}: {form:?}");
            }
        }
    }
}

#[test]
fn a_loop_that_has_fallen_behind_lets_a_socket_be_read() {
    assert_a_socket_is_read(Loop::WITH_A_DELAY, ms(5), ms(12));
}

#[test]
fn a_loop_with_no_delay_lets_a_socket_be_read() {
    assert_a_socket_is_read(Loop::WITH_NO_DELAY, Duration::ZERO, Duration::ZERO);
}

#[test]
fn a_loop_with_no_delay_leaves_the_shutdown_branch_of_a_biased_select_a_chance() {
    async fn sees_the_shutdown(form: Form, kind: Loop) -> bool {
        let (mut steps, (stop, mut stopped)) =
            (kind.steps(&form, Duration::ZERO), oneshot::channel());
        steps.next().await;
        stop.send(()).unwrap();
        // This is less than a task's budget, so only the timer can give way.
        for _ in 0..100 {
            tokio::select! {
                biased;
                _ = steps.next() => {}
                _ = &mut stopped => return true,
            }
        }
        false
    }
    for form in Form::on_each_timer() {
        for kind in Loop::WITH_NO_DELAY {
            for runtime in [runtime(false), two_workers()] {
                assert!(
                    in_a_task(runtime, sees_the_shutdown(form.clone(), kind)),
                    "{kind:?}: {form:?}"
                );
            }
        }
    }
}

#[test]
fn a_loop_of_zero_sleeps_lets_other_tasks_run_even_unconstrained() {
    for form in Form::on_each_timer() {
        runtime(false).block_on(or_hang(async {
            let other = tokio::spawn(async {});
            for _ in 0..10 {
                coop::unconstrained(form.sleep(Duration::ZERO)).await;
            }
            assert!(other.is_finished(), "{form:?}");
        }));
    }
}

/// Under `Burst`, every tick that was due at the last turn comes before the next turn.
#[test]
fn an_interval_catches_up_only_as_far_as_the_last_turn() {
    for form in Form::on_each_timer() {
        let theirs = form.timer.clone();
        let is_in_time = in_a_task(runtime(false), async move {
            let mut ticks = match theirs {
                Some(timer) => timer.interval(ms(5)).boxed(),
                None => {
                    let mut ticks = tokio::time::interval(ms(5));
                    futures::stream::poll_fn(move |cx| ticks.poll_tick(cx).map(Some)).boxed()
                }
            };
            for _ in 0..3 {
                ticks.next().await;
                thread::sleep(ms(10));
            }
            let (mut socket, sent) = (a_byte_in_a_socket(), Instant::now());
            let reader = tokio::spawn(async move { socket.read_u8().await.unwrap() });
            // A turn may come just before the reader has registered its interest.
            let mut turns_left = 3;
            let mut last_turn = sent;
            while !reader.is_finished() && turns_left > 0 {
                if ticks.next().await.unwrap() > last_turn {
                    (turns_left, last_turn) = (turns_left - 1, Instant::now());
                }
                thread::sleep(ms(6));
            }
            reader.is_finished()
        });
        assert!(is_in_time, "{form:?}");
    }
}

#[test]
fn a_loop_of_inner_timeouts_does_not_hold_off_an_outer_one() {
    for form in Form::fired_by_tokios_driver() {
        runtime(true).block_on(async {
            let (now, inner) = (Instant::now(), form.clone());
            let retries = async move {
                for _ in 0..100_000 {
                    assert!(!inner.wrap(now, pending()).await);
                }
            };
            assert!(!form.wrap(now, retries).await, "{form:?}");
        });
    }
}

#[test]
fn a_timeout_that_is_made_anew_at_each_poll_still_expires() {
    let test = |form: Form| {
        let deadline = Instant::now() + ms(2);
        poll_fn(move |cx| {
            assert!(deadline.elapsed() < ms(60_000), "{form:?} never expired");
            cx.waker().wake_by_ref();
            form.wrap(deadline, pending()).poll_unpin(cx)
        })
    };
    for form in Form::on_each_timer() {
        for runtime in [runtime(false), two_workers()] {
            assert!(!runtime.block_on(test(form.clone())));
            assert!(!in_a_task(runtime, test(form.clone())));
        }
        // tokio's timer needs a runtime.
        assert!(form.is_tokios() || !futures::executor::block_on(test(form)));
    }
}

#[test]
fn a_loop_that_never_yields_and_makes_a_new_timeout_at_each_step_ends() {
    async fn spin(form: Form) {
        let deadline = Instant::now() + ms(5);
        loop {
            assert!(deadline.elapsed() < ms(60_000), "{form:?} never expired");
            tokio::select! {
                biased;
                _ = form.wrap(deadline, pending()) => return assert!(Instant::now() >= deadline),
                () = ready(()) => {}
            }
        }
    }
    for form in Form::all().into_iter().filter(|form| form.is_absolute) {
        two_workers().block_on(spin(form.clone()));
        // A precise timer fires through a task, which a worker that never yields may keep to itself.
        if form.is_on("precise") {
            continue;
        }
        let runtime = two_workers();
        let task = runtime.spawn(spin(form.clone()));
        while !task.is_finished() {
            // This wakes the other worker, which then parks on tokio's driver.
            runtime.spawn(async {});
            thread::sleep(ms(1));
        }
        runtime.block_on(task).unwrap();
    }
}

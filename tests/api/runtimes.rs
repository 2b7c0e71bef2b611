//! Where timers are made, polled and dropped.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};
use std::thread;

use futures::executor::block_on;
use futures::future::lazy;
use pairing_timer::{
    DelayQueue, Duration, Instant, Sleep, Timer, interval, sleep, sleep_until, timeout,
};
use tokio::runtime::Builder;

use crate::support::suspension::{Suspension, a_batch_of_tokios};
use crate::support::timeouts::Form;
use crate::support::*;

async fn use_everything() {
    let start = Instant::now();
    sleep(ms(2)).await;
    assert!(timeout(ms(2), std::future::pending::<()>()).await.is_err());
    let mut ticks = interval(ms(2));
    ticks.tick().await;
    ticks.tick().await;
    let mut queue = DelayQueue::new();
    queue.insert((), ms(2));
    queue.next_expired().await;
    assert!(start.elapsed() >= ms(8));
}

#[test]
fn works_under_every_executor() {
    block_on(use_everything());
    smol::block_on(use_everything());
    let time_only = Builder::new_current_thread().enable_time().build().unwrap();
    for runtime in [time_only, workers(), runtime(true)] {
        runtime.block_on(use_everything());
        runtime.block_on(runtime.spawn(use_everything())).unwrap();
    }
    let runtime = workers();
    runtime
        .block_on(runtime.spawn_blocking(|| block_on(use_everything())))
        .unwrap();
}

#[test]
fn many_runtimes_on_one_thread_keep_their_own_clocks() {
    let runtimes: Vec<_> = (1..=20).map(|n| (n * HOUR, runtime(true))).collect();
    let arm = |(delay, runtime): &(_, tokio::runtime::Runtime)| {
        runtime.block_on(lazy(|_| armed(sleep(*delay))))
    };
    let sleeps: Vec<_> = runtimes.iter().map(arm).collect();
    for ((delay, runtime), sleep) in runtimes.iter().zip(sleeps).rev() {
        runtime.block_on(async {
            let start = Instant::now();
            assert!(!sleep.is_elapsed());
            sleep.await;
            assert_eq!(start.elapsed(), *delay);
        });
    }
}

#[test]
fn a_runtime_without_timers_panics_as_tokio_does_unless_the_timer_is_precise() {
    let runtime = Builder::new_current_thread().build().unwrap();
    let theirs = panic_message(|| runtime.block_on(async { tokio::time::sleep(ms(1)).await }));
    for _ in 0..2 {
        assert_eq!(panic_message(|| runtime.block_on(sleep(ms(1)))), theirs);
    }
    runtime.block_on(Timer::precise().unwrap().sleep(ms(1)));
}

#[test]
fn a_sleep_outlives_its_runtime() {
    let places: [fn(Pin<Box<Sleep>>); 2] =
        [block_on, |sleep| runtime(false).block_on(or_hang(sleep))];
    for (timer, finish) in timers()
        .iter()
        .flat_map(|timer| places.map(|place| (timer, place)))
    {
        for first in [|| runtime(false), workers] {
            let mut sleep = first().block_on(lazy(|_| armed(timer.sleep(HOUR))));
            assert!(!sleep.is_elapsed());
            let deadline = Instant::now() + ms(10);
            sleep.as_mut().reset(deadline);
            finish(sleep);
            assert!(Instant::now() >= deadline);
        }
    }
}

#[test]
fn a_waiter_elsewhere_is_not_stranded_by_a_shutdown() {
    let (first, task) = (runtime(false), Task::new());
    let mut sleep = first.block_on(lazy(|_| armed_soon(&task.clone().into(), ms(300), sleep)));
    drop(first);
    assert_eq!(task.wakes(), 1);
    block_on(sleep.as_mut());
    assert!(Instant::now() >= sleep.deadline());
}

#[test]
fn a_sleep_leaves_a_runtime_that_nobody_drives() {
    let idle = runtime(false);
    let arm = || idle.block_on(lazy(|_| armed_soon(Waker::noop(), ms(200), sleep)));
    runtime(false).block_on(or_hang(arm()));
    let (sleep, (done, finished)) = (arm(), mpsc::channel());
    thread::spawn(move || {
        block_on(sleep);
        done.send(())
    });
    finished.recv_timeout(ms(20_000)).unwrap();
}

#[test]
fn a_reset_does_not_take_a_finished_sleep_back_to_the_runtime_that_it_left() {
    let (left, joined, task) = (runtime(false), runtime(false), Task::new());
    let mut sleep = left.block_on(lazy(|_| armed_soon(Waker::noop(), ms(1), sleep)));
    left.block_on(&mut sleep);
    joined.block_on(async { assert!(task.poll(&mut sleep).is_ready()) });
    left.block_on(async {
        let _keeps_the_alarm_set = armed(pairing_timer::sleep(HOUR / 2));
        sleep.as_mut().reset(Instant::now() + HOUR);
    });
    assert_eq!(task.wakes(), 1);
}

#[test]
fn a_handle_of_a_dead_runtime_does_no_harm() {
    let handle = runtime(false).handle().clone();
    let _entered = handle.enter();
    let sleep = sleep(ms(5));
    let deadline = sleep.deadline();
    block_on(sleep);
    assert!(Instant::now() >= deadline);
}

#[test]
fn a_sleep_polled_with_the_same_waker_stays_where_it_was() {
    let (first, second, task) = (runtime(false), runtime(false), Task::new());
    let mut sleep = Box::pin(sleep(HOUR));
    let mut live_after = |runtime: &tokio::runtime::Runtime, task: &Arc<Task>| {
        assert!(runtime.block_on(async { task.poll(&mut sleep).is_pending() }));
        [&first, &second].map(|it| it.block_on(async { Timer::default().stats().live }))
    };
    assert_eq!(live_after(&first, &task), [1, 0]);
    assert_eq!(live_after(&second, &task), [1, 0]);
    assert_eq!(live_after(&second, &Task::new()), [0, 1]);
}

/// The drop waits for the blocking task, whose sleep panics.
#[test]
fn a_runtime_can_be_dropped_while_a_blocking_task_waits_on_a_timer() {
    for form in Form::on_each_timer() {
        for delay in [ms(2), HOUR] {
            for runtime in [runtime(false), two_workers()] {
                let (theirs, handle) = (form.clone(), runtime.handle().clone());
                let (started, has_started) = mpsc::channel();
                let task = runtime.spawn_blocking(move || {
                    handle.block_on(async {
                        let first = armed_soon(Waker::noop(), delay, |it| theirs.sleep(it));
                        started.send(()).unwrap();
                        first.await;
                        loop {
                            theirs.sleep(delay).await;
                        }
                    })
                });
                has_started.recv().unwrap();
                runtime.block_on(async { form.sleep(ms(10)).await });
                thread_or_hang(&format!("{delay:?}: {form:?}"), || drop(runtime));
                assert!(block_on(task).unwrap_err().is_panic(), "{form:?}");
            }
        }
    }
}

/// The shutdown is suspended before it has reached our alarm, which the reset then moves.
#[test]
fn a_reset_during_a_shutdown_strands_no_other_sleep() {
    for runtime in [runtime(false), two_workers()] {
        let (in_batch, task, start) = (Suspension::new(), Task::new(), Instant::now());
        let entered = runtime.enter();
        let _batch = a_batch_of_tokios(&in_batch.waker, start + HOUR).unwrap();
        let mut moved = armed(sleep_until(start + 30 * HOUR));
        let _other = register(&task.clone().into(), sleep_until(start + 40 * HOUR)).unwrap();
        drop(entered);
        let shutdown = thread::spawn(|| drop(runtime));
        in_batch.wait_for_start();
        moved.as_mut().reset(start + 20 * HOUR);
        drop(in_batch);
        shutdown.join().unwrap();
        crate::support::runtime(false).block_on(or_hang(task.woken()));
    }
}

/// A paused clock jumps to what tokio's wheel holds, so its jumps show what the alarm asked for.
#[test]
fn tokio_is_never_asked_to_sleep_for_over_a_year() {
    use std::sync::Mutex;

    let on_tokios_clock = |timer: &Timer| !is_of_kind(timer, "precise");
    for timer in timers().into_iter().filter(on_tokios_clock) {
        let stops = Arc::new(Mutex::new(Vec::new()));
        let (mut builder, theirs) = (tokio::runtime::Builder::new_current_thread(), stops.clone());
        builder.on_thread_park(move || theirs.lock().unwrap().push(Instant::now()));
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            for (asked, waited) in [
                (3 * YEAR + ms(1), 3 * YEAR + ms(1)),
                (Duration::MAX, 100 * YEAR),
            ] {
                let start = Instant::now();
                timer.sleep(asked).await;
                assert_eq!(start.elapsed(), waited);
            }
        });
        let stops = stops.lock().unwrap();
        assert!(stops.len() > 100 && stops.windows(2).all(|two| two[1] - two[0] <= YEAR));
    }
}

#[test]
fn a_sleep_fires_beside_a_busy_worker_after_postponed_sleeps_were_dropped() {
    let runtime = two_workers();
    let task = runtime.spawn(async {
        let mut many: Vec<_> = (0..20_000).map(|_| armed(sleep(HOUR))).collect();
        let later = Instant::now() + 2 * HOUR;
        many.iter_mut().for_each(|it| it.as_mut().reset(later));
        drop(many);
        // The alarm may have been armed for a sweep, which finds the shard empty.
        tokio::time::sleep(ms(20)).await;
        let task = Task::new();
        let _sleep = armed_soon(&task.clone().into(), ms(200), sleep);
        drop(register(Waker::noop(), sleep(ms(100))));
        let start = Instant::now();
        while task.wakes() == 0 && start.elapsed() < ms(20_000) {
            thread::sleep(ms(1));
        }
        task.wakes()
    });
    while !task.is_finished() {
        // This wakes the other worker, which then parks on tokio's driver.
        runtime.spawn(async {});
        thread::sleep(ms(5));
    }
    assert_eq!(runtime.block_on(task).unwrap(), 1);
}

#[test]
fn timers_go_on_after_another_librarys_waker_has_panicked_in_tokios_driver() {
    struct Panics;
    impl Wake for Panics {
        fn wake(self: Arc<Self>) {
            std::panic::resume_unwind(Box::new(()));
        }
    }
    for form in Form::on_each_timer() {
        // tokio wakes the waker that panics either before ours or after it.
        for offset in [0, 4] {
            let (runtime, waiting) = until_set_up(ms(100), |lead| {
                let (runtime, start) = (runtime(false), Instant::now() + lead);
                let entered = runtime.enter();
                let foreign = tokio::time::sleep_until(start + ms(offset));
                let _foreign = register(&Arc::new(Panics).into(), foreign)?;
                let _due = register(Waker::noop(), form.sleep_until(start + ms(2)))?;
                let waiting = register(Waker::noop(), form.sleep_until(start + ms(60)))?;
                drop(entered);
                block_until(start + ms(10));
                let run = AssertUnwindSafe(|| runtime.block_on(std::future::pending::<()>()));
                assert!(catch_unwind(run).is_err());
                Some((runtime, waiting))
            });
            runtime.block_on(or_hang(async {
                waiting.await;
                form.sleep_until(Instant::now() + ms(1)).await;
            }));
        }
    }
}

//! What the driver reads from tokio and tokio does not promise. A failure here, with a new tokio, means
//! that order or speed has suffered: see `docs/tokio-assumptions.md`.

mod support;

use std::sync::mpsc;

use futures::future::lazy;
use tokio::runtime::Builder;
use tokio::time::{Duration, Instant, advance, sleep, sleep_until};

use support::*;

#[tokio::test(start_paused = true)]
async fn a_reset_to_where_the_wheel_has_been_elapses_and_wakes_on_the_spot() {
    advance(ms(5)).await;
    let (task, mut alarm) = (Task::new(), Box::pin(sleep(HOUR)));
    assert!(task.poll(&mut alarm).is_pending());
    alarm
        .as_mut()
        .reset(Instant::now() + Duration::from_nanos(1));
    assert!(!alarm.is_elapsed());
    alarm.as_mut().reset(Instant::now());
    assert!(alarm.is_elapsed() && task.wakes() == 1);
}

#[tokio::test(start_paused = true)]
async fn deadlines_round_up_to_the_runtimes_own_milliseconds() {
    let start = Instant::now();
    sleep_until(start + Duration::from_micros(2001)).await;
    assert_eq!(start.elapsed(), ms(3));
}

#[test]
fn shutdown_wakes_and_from_then_on_every_reset_elapses() {
    let (runtime, task) = (runtime(false), Task::new());
    let mut alarm = runtime.block_on(lazy(|_| armed(sleep(HOUR))));
    assert!(task.poll(&mut alarm).is_pending());
    drop(runtime);
    assert_eq!(task.wakes(), 1);
    alarm.as_mut().reset(Instant::now() + 100 * YEAR);
    assert!(alarm.is_elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_reset_keeps_the_waker_and_two_leave_nothing_to_jump_to() {
    let (start, task, mut alarm) = (Instant::now(), Task::new(), Box::pin(sleep(ms(10))));
    assert!(task.poll(&mut alarm).is_pending());
    alarm.as_mut().reset(start + 2 * HOUR);
    alarm.as_mut().reset(start + HOUR);
    task.woken().await;
    assert_eq!((start.elapsed(), task.wakes()), (HOUR, 1));
}

#[test]
fn a_spawn_after_the_shutdown_drops_its_task_at_once_and_unpolled() {
    for runtime in [runtime(false), workers()] {
        let (handle, (sender, receiver)) = (runtime.handle().clone(), mpsc::channel());
        drop(runtime);
        let _task = handle.spawn(async move { sender.send(()) });
        assert_eq!(receiver.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    }
}

#[test]
fn only_the_scheduler_defers_the_wake_up_of_a_yield() {
    let wakes_at_once = || {
        let task = Task::new();
        assert!(
            task.poll(&mut Box::pin(tokio::task::yield_now()))
                .is_pending()
        );
        task.wakes() == 1
    };
    for runtime in [runtime(false), workers()] {
        let in_a_task = runtime.spawn(async move { wakes_at_once() });
        assert!(!runtime.block_on(in_a_task).unwrap());
        let _entered = runtime.enter();
        assert!(wakes_at_once());
    }
}

#[test]
fn a_yield_is_woken_after_the_next_io_poll() {
    for runtime in [runtime(false), one_worker()] {
        let task = runtime.spawn(async {
            let (socket, reader) = (a_byte_in_a_socket(), Task::new());
            let mut readable = Box::pin(socket.readable());
            assert!(reader.poll(&mut readable).is_pending());
            tokio::task::yield_now().await;
            reader.wakes()
        });
        assert_eq!(runtime.block_on(task).unwrap(), 1);
    }
}

/// The shard's waker resets, polls and drops the very sleep that is waking it.
#[test]
fn the_driver_holds_no_lock_while_it_wakes() {
    use std::sync::{Arc, Mutex};

    struct Rearm(Mutex<std::pin::Pin<Box<tokio::time::Sleep>>>, Arc<Task>);
    impl std::task::Wake for Rearm {
        fn wake(self: Arc<Self>) {
            let mut alarm = self.0.lock().unwrap();
            *alarm = Box::pin(sleep(ms(50)));
            assert!(self.1.poll(&mut *alarm).is_pending());
        }
    }
    for runtime in [runtime(true), workers()] {
        runtime.block_on(async {
            let rearm = until_set_up(ms(200), |delay| {
                let rearm = Arc::new(Rearm(Mutex::new(Box::pin(sleep(delay))), Task::new()));
                let poll = poll_with(&rearm.clone().into(), &mut *rearm.0.lock().unwrap());
                poll.is_pending().then_some(rearm)
            });
            rearm.1.woken().await;
        });
    }
}

#[test]
fn a_task_keeps_its_id_and_its_wakers_data_and_no_later_task_has_both() {
    let identity = || futures::future::lazy(|cx| (tokio::task::id(), cx.waker().data().addr()));
    let task = move || async move {
        let first = identity().await;
        tokio::task::yield_now().await;
        assert_eq!(identity().await, first);
        first
    };
    let all: Vec<_> = (0..20).map(|_| in_a_task(workers(), task())).collect();
    assert_eq!(std::collections::HashSet::<_>::from_iter(&all).len(), 20);
}

#[test]
fn only_a_current_thread_runtime_can_be_paused() {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_time().start_paused(true);
    let at_the_start = panic_message(|| builder.build());
    let later = panic_message(|| one_worker().block_on(async { tokio::time::pause() }));
    for message in [at_the_start, later] {
        assert!(message.contains("current_thread"), "{message}");
    }
}

#[tokio::test]
async fn a_clock_that_was_never_paused_is_the_real_one() {
    let (before, real, after) = (Instant::now(), std::time::Instant::now(), Instant::now());
    assert!((before..=after).contains(&real.into()));
}

#[cfg(target_os = "linux")]
#[test]
fn a_timerfd_that_is_never_read_wakes_once_for_each_setting_and_at_shutdown() {
    use rustix::time::*;
    use tokio::io::{Interest, unix::AsyncFd};

    for runtime in [runtime(false), workers()] {
        let (task, flags) = (Task::new(), TimerfdFlags::NONBLOCK);
        let fd = timerfd_create(TimerfdClockId::Monotonic, flags).unwrap();
        #[allow(deprecated)]
        let fd = runtime.block_on(lazy(|_| {
            AsyncFd::with_interest(fd, Interest::READABLE).unwrap()
        }));
        let poll = || {
            task.poll(&mut std::future::poll_fn(|cx| {
                fd.poll_read_ready(cx).map_ok(|mut it| it.clear_ready())
            }))
        };
        for settings in 0..3 {
            assert!(poll().is_pending());
            runtime.block_on(async { sleep(ms(5)).await });
            assert_eq!(task.wakes(), settings);
            let (start, it_value) = (Instant::now(), ms(1).try_into().unwrap());
            let setting = Itimerspec {
                it_interval: Timespec::default(),
                it_value,
            };
            timerfd_settime(fd.get_ref(), TimerfdTimerFlags::empty(), &setting).unwrap();
            runtime.block_on(task.woken());
            assert!(start.elapsed() >= ms(1) && poll().is_ready());
        }
        assert!(poll().is_pending());
        drop(runtime);
        assert!(task.wakes() == 4 && matches!(poll(), std::task::Poll::Ready(Err(_))));
    }
}

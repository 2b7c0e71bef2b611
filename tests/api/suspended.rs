//! The order of timers when the system suspends a worker part-way through firing them.

use std::future::pending;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Poll, Wake, Waker};

use pairing_timer::{Duration, Instant, sleep_until, timeout_at};
use tokio::runtime::Runtime;
use tokio::task::{JoinHandle, yield_now};

use crate::support::timeouts::Form;
use crate::support::*;

/// Blocks any thread that wakes its waker, until it is dropped.
struct Suspension {
    waker: Waker,
    started: mpsc::Receiver<()>,
    _end: mpsc::Sender<()>,
}

impl Suspension {
    fn new() -> Self {
        struct Block(mpsc::Sender<()>, Mutex<mpsc::Receiver<()>>);
        impl Wake for Block {
            fn wake(self: Arc<Self>) {
                let _ = self.0.send(());
                let _ = self.1.lock().unwrap().recv();
            }
        }
        let ((start, started), (_end, ended)) = (mpsc::channel(), mpsc::channel());
        Self {
            waker: Arc::new(Block(start, ended.into())).into(),
            started,
            _end,
        }
    }

    fn of_a_worker(runtime: &Runtime) -> Self {
        let suspension = Self::new();
        let waker = suspension.waker.clone();
        runtime.spawn(async { waker.wake() });
        suspension.wait_for_start();
        suspension
    }

    fn wait_for_start(&self) {
        self.started.recv_timeout(ms(60_000)).unwrap();
    }
}

/// Passes its wake-up on as a deferred one, which runs once tokio's driver has finished.
struct Defer(Waker);

impl Wake for Defer {
    fn wake(self: Arc<Self>) {
        let _ = poll_with(&self.0, &mut pin!(yield_now()));
    }
}

#[test]
fn an_overdue_timeout_does_not_overtake_a_sleep_whose_shard_is_suspended() {
    let result = until_set_up(ms(128), |time| {
        let (runtime, in_handler) = (two_workers(), Suspension::new());
        let (_entered, start) = (runtime.enter(), Instant::now() + time);
        let at = start + time;
        // With more than one batch to wake, the worker is suspended before it has re-armed the alarm.
        let first = (0..100).map(|_| register(&in_handler.waker, sleep_until(start)));
        let _first: Vec<_> = first.collect::<Option<_>>()?;
        let inner = register(Waker::noop(), sleep_until(at))?;
        in_handler.wait_for_start();
        (Instant::now() < at).then_some(())?;
        block_until(at + ms(5));
        let (started, has_started) = mpsc::channel();
        let outer = runtime.spawn(async move {
            let _ = started.send(());
            timeout_at(at, inner).await
        });
        // tokio takes the suspended worker for an idle one, and may leave the task to it.
        has_started.recv_timeout(time).ok()?;
        Some(runtime.block_on(outer).unwrap())
    });
    assert!(result.is_ok());
}

/// One worker's driver runs our handler late. Before the deferred run of that handler, the other worker
/// takes the driver, and is suspended when it has fired only some of the sleeps of a later millisecond.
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
        let shutdown = std::thread::spawn(|| drop(runtime));
        in_batch.wait_for_start();
        moved.as_mut().reset(start + 20 * HOUR);
        drop(in_batch);
        shutdown.join().unwrap();
        crate::support::runtime(false).block_on(or_hang(task.woken()));
    }
}

/// Suspends the only worker, calls `set_up`, and resumes the worker when `set_up`'s timers are overdue.
/// They must be due within 30 ms of the instant that it is given. Also returns a task which calls
/// `report` as soon as tokio's driver has fired them.
fn after_a_stall<T>(
    runtime: &Runtime,
    time: Duration,
    report: impl FnOnce() -> usize + Send + 'static,
    set_up: impl FnOnce(Instant) -> Option<T>,
) -> Option<(T, JoinHandle<usize>)> {
    let start = Instant::now() + time;
    let reporter = runtime.spawn(async move {
        tokio::time::sleep_until(start + ms(35)).await;
        report()
    });
    let _worker = Suspension::of_a_worker(runtime);
    let timers = set_up(start).filter(|_| Instant::now() < start)?;
    block_until(start + ms(40));
    Some((timers, reporter))
}

/// More of tokio's sleeps than it wakes in one batch.
fn a_batch_of_tokios(waker: &Waker, at: Instant) -> Option<Vec<Pin<Box<tokio::time::Sleep>>>> {
    let sleep = |_| register(waker, tokio::time::sleep_until(at));
    (0..40).map(sleep).collect()
}

#[test]
fn a_cancellation_while_tokios_driver_catches_up_holds_up_no_other_timer() {
    let wakes = until_set_up(ms(128), |time| {
        let (runtime, in_batch, task) = (one_worker(), Suspension::new(), Task::new());
        let (_entered, waker) = (runtime.enter(), task.clone().into());
        let set_up = |start| {
            let first = register(Waker::noop(), sleep_until(start))?;
            let second = register(Waker::noop(), sleep_until(start + ms(2)))?;
            let batch = a_batch_of_tokios(&in_batch.waker, start + ms(5))?;
            let last = register(&waker, sleep_until(start + ms(20)))?;
            Some((first, (second, batch, last)))
        };
        let ((first, _others), reporter) =
            after_a_stall(&runtime, time, move || task.wakes(), set_up)?;
        in_batch.wait_for_start();
        drop(first);
        drop(in_batch);
        Some(runtime.block_on(reporter).unwrap())
    });
    assert_eq!(wakes, 1);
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

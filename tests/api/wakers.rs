//! Wakers that do more than wake.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use pairing_timer::{Duration, Instant, Sleep, Timer};

use crate::support::*;

fn running(job: impl FnOnce() + Send + 'static) -> Waker {
    Arc::new(OnWakeOrDrop::new(job)).into()
}

/// Panics when woken, without a message.
struct Panics;

impl Wake for Panics {
    fn wake(self: Arc<Self>) {
        std::panic::resume_unwind(Box::new(()));
    }
}

on_every_driver! {
    async fn a_waker_may_drop_and_reset_other_timers(timer) {
        type Way = fn(&mut Option<Pin<Box<Sleep>>>);
        let ways: [Way; 3] = [
            |sleep| sleep.as_mut().unwrap().as_mut().reset(Instant::now() + ms(2)),
            |sleep| assert!(poll_with(Waker::noop(), sleep.as_mut().unwrap()).is_pending()),
            |sleep| *sleep = None,
        ];
        for fire_or_drop_the_waker in ways {
            let task = Task::new();
            let dropped = armed(timer.sleep(HOUR));
            let moved = Arc::new(Mutex::new(register(&task.clone().into(), timer.sleep(HOUR)).unwrap()));
            let (theirs, soon) = (moved.clone(), Instant::now() + ms(10));
            let waker = running(move || {
                drop(dropped);
                theirs.lock().unwrap().as_mut().reset(soon);
            });
            let mut sleep = Some(register(&waker, timer.sleep(HOUR)).unwrap());
            drop(waker);
            fire_or_drop_the_waker(&mut sleep);
            task.woken().await;
        }
        assert_eq!(timer.stats().live, 0);
    }

    async fn a_waker_may_drop_its_own_timer(timer) {
        let (task, slot) = until_set_up(ms(100), |delay| {
            let (task, slot) = (Task::new(), Arc::new(Mutex::new(None)));
            let (theirs, done) = (slot.clone(), Waker::from(task.clone()));
            let waker = running(move || {
                *theirs.lock().unwrap() = None;
                done.wake();
            });
            let deadline = Instant::now() + delay;
            *slot.lock().unwrap() = Some(register(&waker, timer.sleep_until(deadline))?);
            (Instant::now() < deadline).then_some((task, slot))
        });
        task.woken().await;
        assert!(slot.lock().unwrap().is_none());
    }

    async fn a_waker_that_panics_loses_no_other_timer(timer) {
        let (task, all, last_task, _last) = until_set_up(ms(100), |delay| {
            let (task, last_task, deadline) = (Task::new(), Task::new(), Instant::now() + delay);
            let waker = |n| if n % 50 == 0 { Waker::from(Arc::new(Panics)) } else { task.clone().into() };
            let all: Vec<_> = (0..200).map(|n| register(&waker(n), timer.sleep_until(deadline))).collect::<Option<_>>()?;
            let last = register(&last_task.clone().into(), timer.sleep_until(deadline + ms(1)))?;
            Some((task, all, last_task, last))
        });
        last_task.woken().await;
        assert_eq!(task.wakes(), 196);
        assert!(all.iter().all(|sleep| sleep.is_elapsed()));
    }

    async fn a_waker_whose_drop_panics_leaves_the_heap_whole(timer) {
        let sleep = register(&running(|| panic!("boom")), timer.sleep(HOUR)).unwrap();
        assert_eq!(panic_message(|| drop(sleep)), "boom");
        let mut sleep = register(&running(|| panic!("boom")), timer.sleep(HOUR)).unwrap();
        assert_eq!(panic_message(|| poll_with(Waker::noop(), &mut sleep)), "boom");
        sleep.as_mut().reset(Instant::now() + ms(20));
        sleep.await;
        assert_eq!(timer.stats().live, 0);
    }
}

#[test]
fn a_waker_that_panics_when_an_overdue_timeout_fires_does_not_stop_the_runtime() {
    /// Passes each wake-up on. It then panics, unless the timeout is being polled.
    struct PanicsBetweenPolls {
        task: Waker,
        is_polling: AtomicBool,
        has_panicked: AtomicBool,
    }
    impl Wake for PanicsBetweenPolls {
        fn wake(self: Arc<Self>) {
            self.task.wake_by_ref();
            if !self.is_polling.load(SeqCst) {
                self.has_panicked.store(true, SeqCst);
                std::panic::resume_unwind(Box::new(()));
            }
        }
    }
    async fn has_panicked(timer: Timer) -> bool {
        let state = Arc::new(PanicsBetweenPolls {
            task: poll_fn(|cx| Poll::Ready(cx.waker().clone())).await,
            is_polling: false.into(),
            has_panicked: false.into(),
        });
        let waker = Waker::from(state.clone());
        let mut timeout = Box::pin(timer.timeout(Duration::ZERO, pending::<()>()));
        let result = poll_fn(|_| {
            state.is_polling.store(true, SeqCst);
            let poll = timeout.as_mut().poll(&mut Context::from_waker(&waker));
            state.is_polling.store(false, SeqCst);
            poll
        });
        assert!(result.await.is_err());
        state.has_panicked.load(SeqCst)
    }
    for timer in timers() {
        assert!(
            in_a_task(runtime(false), has_panicked(timer.clone())),
            "{timer:?}"
        );
    }
}

/// The outer timeout's thread has the earliest timer, so its timers are woken first.
#[tokio::test(start_paused = true)]
async fn an_inner_timeout_fails_first_though_another_thread_started_it() {
    use pairing_timer::{sleep, timeout};

    let _earliest = armed(sleep(ms(1)));
    let runtime = tokio::runtime::Handle::current();
    let start = move || {
        let _entered = runtime.enter();
        armed(timeout(ms(2), pending::<()>()))
    };
    let inner = std::thread::spawn(start).join().unwrap();
    let outer = Arc::new(Mutex::new(Box::pin(timeout(ms(3), inner))));
    let (theirs, (result, results)) = (Arc::clone(&outer), std::sync::mpsc::channel());
    let poll_again =
        move || _ = result.send(poll_with(Waker::noop(), &mut *theirs.lock().unwrap()));
    assert!(poll_with(&running(poll_again), &mut *outer.lock().unwrap()).is_pending());
    tokio::time::advance(ms(10)).await;
    assert!(matches!(results.try_recv(), Ok(Poll::Ready(Ok(Err(_))))));
}

mod location;

use std::future::{pending, poll_fn, ready};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use pairing_timer::{Duration, FutureExt, Instant, sleep, timeout, timeout_at};
use tokio::runtime::Handle;

use crate::support::timeouts::Form;
use crate::support::*;

on_every_driver! {
    async fn runs_out(timer) {
        let start = Instant::now();
        let error = timer.timeout(ms(5), pending::<()>()).await.unwrap_err();
        assert!(start.elapsed() >= ms(5));
        assert_eq!(error.to_string(), "deadline has elapsed");
        assert!(timer.timeout_at(start, pending::<()>()).await.is_err());
    }

    async fn a_ready_future_wins_without_touching_the_driver(timer) {
        assert_eq!(timer.timeout(Duration::ZERO, ready(1)).await, Ok(1));
        assert_eq!(timer.timeout_at(Instant::now() - ms(5), ready(2)).await, Ok(2));
        assert_eq!(timer.stats().armed, 0);
    }

    async fn huge_limits_let_the_future_finish(timer) {
        for duration in [3 * YEAR, Duration::MAX] {
            assert!(timer.timeout(duration, timer.sleep(ms(2))).await.is_ok());
        }
    }

    async fn fires_though_the_future_spends_the_whole_budget(timer) {
        let greedy = async {
            loop {
                tokio::task::coop::consume_budget().await;
            }
        };
        // A task that is never idle keeps a paused clock from moving by itself.
        if is_paused() {
            tokio::spawn(tokio::time::advance(ms(5)));
        }
        assert!(timer.timeout(ms(5), greedy).await.is_err());
    }

    async fn can_be_read_and_moved_while_running(timer) {
        let mut limited = armed(timer.timeout(HOUR, pending::<()>()));
        let sooner = Instant::now() + ms(5);
        limited.as_mut().reset(sooner);
        assert_eq!(limited.deadline(), sooner);
        assert!(limited.as_mut().await.is_err() && Instant::now() >= sooner);
        limited.as_mut().reset(sooner + HOUR);
        assert!(Task::new().poll(&mut limited).is_pending());
    }
}

#[test]
fn may_be_built_outside_the_runtime() {
    for timer in timers() {
        let limited = timer.timeout(ms(5), pending::<()>());
        assert!(runtime(false).block_on(limited).is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn free_functions_and_methods_agree() {
    let start = Instant::now();
    assert!(timeout(ms(10), pending::<()>()).await.is_err());
    assert!(timeout_at(start + ms(20), pending::<()>()).await.is_err());
    assert!(pending::<()>().timeout(ms(10)).await.is_err());
    assert!(sleep(ms(5)).timeout_at(start + ms(40)).await.is_ok());
    assert_eq!(start.elapsed(), ms(35));
}

#[tokio::test(start_paused = true)]
async fn no_limit_outlasts_the_longest_sleep() {
    assert!(
        pin!(timeout(Duration::MAX, sleep(Duration::MAX)))
            .await
            .is_ok()
    );
}

#[test]
fn gives_access_to_the_inner_future() {
    let mut limited = timeout(HOUR, ready(1));
    *limited.get_mut() = ready(2);
    assert_eq!(limited.get_ref().clone().into_inner(), 2);
    assert_eq!(limited.into_inner().into_inner(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_task_with_no_budget_left_gets_its_message_and_no_error() {
    use tokio::task::coop;

    for form in Form::all().into_iter().filter(|it| !it.is_on("precise")) {
        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        let message = async move { receiver.recv().await.unwrap() };
        let mut limited = form.wrap(Instant::now() + ms(5), message);
        assert!(futures::poll!(&mut limited).is_pending());
        sleep(ms(10)).await;
        sender.try_send(()).unwrap();
        while coop::has_budget_remaining() {
            coop::consume_budget().await;
        }
        assert!(limited.await, "{form:?}");
    }
}

#[test]
fn an_expiring_timeout_spawns_no_task() {
    for form in Form::all() {
        for (runtime, wait) in [(runtime(false), 0), (runtime(false), 2), (two_workers(), 0)] {
            // Each worker may have a task that fires a precise timer, or a reactor timer with no timerfd.
            let has_timerfd = cfg!(all(target_os = "linux", not(pairing_timer_no_timerfd)));
            let has_task = form.is_on("precise") || (form.is_on("reactor") && !has_timerfd);
            let for_firing = 2 * usize::from(has_task) * runtime.metrics().num_workers();
            let form = form.clone();
            let task = runtime.spawn(async move {
                let most = Arc::new(AtomicUsize::new(0));
                let theirs = Arc::clone(&most);
                // Under `tokio_unstable`, a thread's first timer spawns a task to probe tokio's.
                form.sleep_until(Instant::now() + ms(2)).await;
                let restless = poll_fn(move |cx| {
                    theirs.fetch_max(Handle::current().metrics().num_alive_tasks(), SeqCst);
                    cx.waker().wake_by_ref();
                    Poll::Pending
                });
                assert!(!form.wrap(Instant::now() + ms(wait), restless).await);
                most.load(SeqCst)
            });
            assert!(
                runtime.block_on(task).unwrap()
                    <= 1 + for_firing + usize::from(cfg!(tokio_unstable))
            );
        }
    }
}

#[test]
fn dropped_timeouts_keep_no_waker_under_an_idle_runtime() {
    for form in Form::all() {
        let (runtime, task) = (runtime(false), Task::new());
        let _entered = runtime.enter();
        for _ in 0..1000 {
            let _ = task.poll(&mut form.wrap(Instant::now(), pending()));
        }
        // A timer thread may be in the middle of waking the task.
        assert!(Arc::strong_count(&task) <= 2, "{form:?}");
    }
}

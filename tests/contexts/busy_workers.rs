//! A worker that has made many timers may stop asking tokio for the runtime of the next one. These are
//! the places where that runtime differs. CI also runs them on a tokio without `test-util`.

use pairing_timer::{Duration, Instant, Timer, sleep, timeout};
use tokio::task::{block_in_place, spawn, spawn_blocking, yield_now};

use crate::strictly;
use crate::support::*;

const TIMEOUTS: u64 = 5000;

async fn cancel_timeouts() {
    for _ in 0..TIMEOUTS {
        timeout(HOUR, yield_now()).await.unwrap();
    }
}

/// Checks that the timers of runtimes which this thread starts join those runtimes.
fn use_other_runtimes() {
    for other in [runtime(false), workers(), runtime(false), workers()] {
        other.block_on(async {
            cancel_timeouts().await;
            spawn(cancel_timeouts()).await.unwrap();
            assert_eq!(Timer::default().stats().armed, 2 * TIMEOUTS);
            spawn(sleep(ms(1))).await.unwrap();
        });
    }
}

#[test]
fn a_runtime_that_is_started_on_a_busy_workers_thread_keeps_its_timers() {
    strictly("nested runtimes", || {
        in_a_task(one_worker(), async {
            cancel_timeouts().await;
            block_in_place(use_other_runtimes);
            cancel_timeouts().await;
            // The thread that was the worker is now one of the blocking pool.
            spawn_blocking(use_other_runtimes).await.unwrap();
            assert_eq!(Timer::default().stats().armed, 2 * TIMEOUTS);
        });
    });
}

#[test]
fn a_timer_that_was_polled_in_an_idle_runtime_takes_no_later_one_there() {
    strictly("an entered runtime", || {
        let idle = runtime(false);
        let handle = idle.handle().clone();
        in_a_task(one_worker(), async move {
            for _ in 0..3 {
                cancel_timeouts().await;
                let poll_there = futures::future::lazy(|cx| {
                    let _entered = handle.enter();
                    (0..TIMEOUTS)
                        .all(|_| poll_with(cx.waker(), &mut Box::pin(sleep(HOUR))).is_pending())
                });
                assert!(poll_there.await);
                sleep(ms(1)).await;
            }
        });
    });
}

#[test]
fn a_busy_task_that_enters_a_paused_runtime_gets_a_timer_on_that_clock() {
    let paused = runtime(true);
    if !paused.block_on(async { is_paused() }) {
        return;
    }
    let handle = paused.handle().clone();
    let task = async move {
        cancel_timeouts().await;
        let poll_there = futures::future::lazy(|cx| {
            let _entered = handle.enter();
            (Instant::now(), register(cx.waker(), sleep(HOUR)).unwrap())
        });
        poll_there.await
    };
    let home = one_worker();
    let (start, sleep) = home.block_on(home.spawn(task)).unwrap();
    paused.block_on(async {
        tokio::time::sleep_until(start + HOUR + Duration::from_millis(2)).await;
        assert!(sleep.is_elapsed());
    });
}

use std::future::{pending, poll_fn};
use std::panic::AssertUnwindSafe;
use std::task::{Poll, Waker};

use futures::FutureExt;
use pairing_timer::deadline::{current, remaining, until, within};
use pairing_timer::{Duration, Instant, sleep, timeout};
use tokio::task::{LocalSet, spawn_local, yield_now};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_earlier_deadline_holds_and_the_outer_comes_back() {
    for (outer, inner) in [(600, 30_000), (600, 100), (600, 600)] {
        let (start, earlier) = (Instant::now(), ms(outer.min(inner)));
        let mut inner_ran_out = false;
        let handler = within(ms(outer), async {
            let call = within(ms(inner), async {
                assert_eq!(current(), Some(start + earlier));
                sleep(ms(40)).await;
                assert_eq!(remaining(), Some(earlier - ms(40)));
                pending::<()>().await;
            });
            inner_ran_out = call.await.is_err();
            assert_eq!(start.elapsed(), earlier);
            assert_eq!(current(), Some(start + ms(outer)));
            pending::<()>().await;
        });
        assert!(handler.await.is_err() && inner_ran_out);
        assert_eq!(start.elapsed(), ms(outer));
        assert_eq!((current(), remaining()), (None, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_plain_timeout_neither_opens_a_scope_nor_follows_one() {
    assert_eq!(timeout(HOUR, async { current() }).await, Ok(None));
    let end = Instant::now() + ms(5);
    let inside = until(end, timeout(ms(1), async { current() }));
    assert_eq!(inside.await, Ok(Ok(Some(end))));
    assert!(until(end, timeout(HOUR, pending::<()>())).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn branches_of_one_task_keep_their_own() {
    let watch = async |expected| {
        for _ in 0..3 {
            assert_eq!(current(), expected);
            yield_now().await;
        }
    };
    let [soon, late] = [ms(5), HOUR].map(|delay| Instant::now() + delay);
    let outcome = tokio::join!(
        until(soon, watch(Some(soon))),
        watch(None),
        until(late, watch(Some(late))),
    );
    assert_eq!(outcome, (Ok(()), (), Ok(())));
}

#[tokio::test(start_paused = true)]
async fn a_panic_or_a_cancellation_leaves_nothing_behind() {
    let panicking = || AssertUnwindSafe(within(ms(1), async { panic!("on purpose") }));
    let end = Instant::now() + HOUR;
    let around = until(end, async {
        assert!(panicking().catch_unwind().await.is_err());
        let abandoned = armed(within(ms(1), pending::<()>()));
        assert_eq!(current(), Some(end));
        drop(abandoned);
        current()
    });
    assert_eq!(around.await, Ok(Some(end)));
    assert!(panicking().catch_unwind().await.is_err());
    assert_eq!(current(), None);
}

#[tokio::test(start_paused = true)]
async fn the_enclosing_scope_is_the_one_that_polls() {
    let (start, seen) = (Instant::now(), std::cell::Cell::new(None));
    let watch = poll_fn(|_| {
        seen.set(current());
        Poll::<()>::Pending
    });
    let mut moved = Box::pin(within(ms(50), watch));
    let brief = within(ms(10), async { poll_with(Waker::noop(), &mut moved) });
    assert_eq!(brief.await, Ok(Poll::Pending));
    assert_eq!(seen.get(), Some(start + ms(10)));

    assert!(moved.await.is_err());
    assert_eq!(seen.get(), Some(start + ms(50)));
    assert_eq!(start.elapsed(), ms(50));
}

#[tokio::test(start_paused = true)]
async fn spawned_tasks_do_not_inherit() {
    let start = Instant::now();
    let outlive = async || {
        assert_eq!(current(), None);
        within(HOUR, async { current() }).await
    };
    let local = LocalSet::new();
    let handler = local.run_until(async {
        for task in [tokio::spawn(outlive()), spawn_local(outlive())] {
            assert_eq!(task.await.unwrap(), Ok(Some(start + HOUR)));
        }
        assert_eq!(tokio::task::spawn_blocking(current).await.unwrap(), None);
        current()
    });
    assert_eq!(within(ms(5), handler).await, Ok(Some(start + ms(5))));
}

#[test]
fn a_scope_follows_its_future_to_other_threads_and_executors() {
    let end = Instant::now() + HOUR;
    let mut scope = Box::pin(until(end, async move {
        for _ in 0..3 {
            assert_eq!(current(), Some(end));
            sleep(ms(1)).await;
        }
        assert!(remaining().unwrap() <= HOUR - ms(3));
        within(ms(1), pending::<()>()).await.is_err()
    }));
    assert!(poll_with(Waker::noop(), &mut scope).is_pending());
    assert_eq!(current(), None);
    let elsewhere = std::thread::spawn(|| (smol::block_on(scope), current()));
    assert_eq!(elsewhere.join().unwrap(), (Ok(true), None));
}

#[test]
fn retrying_inside_cannot_hold_a_scope_off() {
    let retry = || {
        within(ms(10), async {
            for _ in 0..100_000 {
                assert!(within(HOUR, pending::<()>()).await.is_err());
            }
        })
    };
    for runtime in [runtime(true), runtime(false), workers()] {
        let task = runtime.spawn(async move { or_hang(retry()).await });
        assert!(runtime.block_on(task).unwrap().is_err());
        assert!(runtime.block_on(async { or_hang(retry()).await }).is_err());
    }
    assert!(futures::executor::block_on(retry()).is_err());
}

#[test]
fn an_inner_scope_runs_out_in_time_for_its_caller_to_answer() {
    let handler = async || {
        let call = async { within(HOUR, pending::<()>()).await.is_err() };
        or_hang(within(ms(5), call)).await
    };
    // With workers, the two may run out between the inner one's poll and the outer one's.
    for runtime in [runtime(true), runtime(false)] {
        for _ in 0..10 {
            let task = runtime.spawn(handler());
            assert_eq!(runtime.block_on(task).unwrap(), Ok(true));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn any_duration_or_instant_will_do() {
    let unlimited = within(Duration::MAX, async {
        assert!(remaining().unwrap() > 100 * YEAR);
        let carried = tokio::spawn(within(remaining().unwrap(), sleep(50 * YEAR)));
        assert_eq!(carried.await.unwrap(), Ok(()));
        within(ms(7), async { remaining() }).await
    });
    assert_eq!(unlimited.await, Ok(Ok(Some(ms(7)))));

    let past = Instant::now() - ms(5);
    let late = until(past, async { (current(), remaining()) });
    assert_eq!(late.await, Ok((Some(past), Some(Duration::ZERO))));
    assert!(within(Duration::ZERO, pending::<()>()).await.is_err());
}

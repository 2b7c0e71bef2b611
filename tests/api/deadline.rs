use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Waker};

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use pairing_timer::deadline::{current, detached, inherit, remaining, until, within};
use pairing_timer::{Duration, Instant, sleep, timeout};
use tokio::task::{LocalSet, spawn_local, yield_now};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_earlier_deadline_holds_and_the_outer_is_restored() {
    for (outer, inner) in [(600, 30_000), (600, 100), (600, 600)] {
        let (start, earlier) = (Instant::now(), ms(outer.min(inner)));
        let mut inner_timed_out = false;
        let handler = within(ms(outer), async {
            let call = within(ms(inner), async {
                assert_eq!(current(), Some(start + earlier));
                sleep(ms(40)).await;
                assert_eq!(remaining(), Some(earlier - ms(40)));
                pending::<()>().await;
            });
            inner_timed_out = call.await.is_err();
            assert_eq!(start.elapsed(), earlier);
            assert_eq!(current(), Some(start + ms(outer)));
            pending::<()>().await;
        });
        assert!(handler.await.is_err() && inner_timed_out);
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
async fn branches_of_one_task_keep_their_own_deadlines() {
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
    let (start, seen) = (Instant::now(), Cell::new(None));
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
fn retrying_inside_cannot_delay_a_scopes_timeout() {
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
fn an_inner_scope_times_out_in_time_for_its_caller_to_answer() {
    // Returns `None` if the deadline came so soon that the inner scope never started.
    let handler = async |time| {
        let has_started = AtomicBool::new(false);
        let request = async {
            has_started.store(true, SeqCst);
            pending::<()>().await;
        };
        let call = async { within(HOUR, request).await.is_err() };
        let result = or_hang(within(time, call)).await;
        has_started.into_inner().then_some(result)
    };
    // With workers, the two may expire between the inner one's poll and the outer one's.
    for runtime in [runtime(true), runtime(false)] {
        for _ in 0..10 {
            let attempt = |time| runtime.block_on(runtime.spawn(handler(time))).unwrap();
            assert_eq!(until_set_up(ms(5), attempt), Ok(true));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn any_duration_or_instant_will_do() {
    let no_deadline = within(Duration::MAX, async {
        assert!(remaining().unwrap() > 100 * YEAR);
        let carried = tokio::spawn(within(remaining().unwrap(), sleep(50 * YEAR)));
        assert_eq!(carried.await.unwrap(), Ok(()));
        within(ms(7), async { remaining() }).await
    });
    assert_eq!(no_deadline.await, Ok(Ok(Some(ms(7)))));

    let past = Instant::now() - ms(5);
    let late = until(past, async { (current(), remaining()) });
    assert_eq!(late.await, Ok((Some(past), Some(Duration::ZERO))));
    assert!(within(Duration::ZERO, pending::<()>()).await.is_err());
}

/// Runs `test` on each kind of runtime, as its main future, and on another executor.
fn on_every_executor(test: impl AsyncFn()) {
    for runtime in [runtime(true), runtime(false), workers()] {
        runtime.block_on(or_hang(test()));
    }
    futures::executor::block_on(test());
}

/// A request that gets no answer. It counts itself in `late` if it is sent after `deadline`.
async fn request(deadline: Instant, late: &Cell<u32>) {
    late.set(late.get() + u32::from(Instant::now() >= deadline));
    pending().await
}

#[test]
fn a_retry_loop_sends_nothing_after_the_deadline() {
    on_every_executor(async || {
        let (sent, failures) = (Cell::new(0), Cell::new(0));
        let retry = async {
            loop {
                let request = async {
                    sent.set(sent.get() + 1);
                    pending::<()>().await;
                };
                assert!(within(HOUR, request).await.is_err());
                failures.set(failures.get() + 1);
            }
        };
        assert!(within(ms(20), retry).await.is_err());
        // On a slow machine, even the first request may be too late.
        assert!(sent.get() <= 1, "{sent:?}");
        assert!(failures.get() <= 1, "{failures:?}");
    });
}

#[test]
fn a_retry_loop_sees_one_failure_though_its_first_request_blocks_past_the_deadline() {
    let failures = Cell::new(0);
    workers().block_on(async {
        // This takes tokio's wheel past the deadline while the thread is blocked.
        tokio::spawn(tokio::time::sleep(ms(30)));
        let retry = async {
            loop {
                let request = async {
                    std::thread::sleep(ms(80));
                    pending::<()>().await;
                };
                assert!(within(HOUR, request).await.is_err());
                failures.set(failures.get() + 1);
            }
        };
        assert!(within(ms(20), retry).await.is_err());
    });
    assert!(failures.get() <= 1, "{failures:?}");
}

#[tokio::test(start_paused = true)]
async fn nested_retry_loops_send_nothing_after_the_deadline() {
    let (end, late) = (Instant::now() + ms(20), Cell::new(0));
    let retry_request = async || loop {
        let _ = timeout(HOUR, within(ms(7), request(end, &late))).await;
    };
    let retry_all = async {
        loop {
            let _ = within(HOUR, retry_request()).await;
        }
    };
    assert!(until(end, retry_all).await.is_err());
    assert_eq!((late.get(), Instant::now()), (0, end));
}

#[test]
fn retries_in_a_futures_unordered_send_nothing_and_end() {
    on_every_executor(async || {
        let (end, late) = (Instant::now(), Cell::new(0));
        let retry = async {
            // With an idle member, the set polls a member that woke itself again before it returns.
            let mut set = FuturesUnordered::from_iter([pending().left_future()]);
            for _ in 0..10_000 {
                set.push(within(HOUR, request(end, &late)).right_future());
                set.next().await;
            }
        };
        assert!(until(end, retry).await.is_err());
        assert_eq!(late.get(), 0);
    });
}

#[tokio::test(start_paused = true)]
async fn a_late_scope_never_starts_and_fails_only_if_polled_again() {
    let (task, started) = (Task::new(), Cell::new(false));
    let mut late = Box::pin(within(HOUR, async { started.set(true) }));
    let outer = until(Instant::now(), async { task.poll(&mut late) });
    assert_eq!((outer.await, task.wakes()), (Ok(Poll::Pending), 1));
    assert!(late.await.is_err());

    let nested = until(Instant::now(), within(HOUR, async { started.set(true) }));
    assert!(nested.await.is_err());
    assert!(!started.get());
}

#[tokio::test(start_paused = true)]
async fn a_ready_future_wins_over_its_scopes_own_past_deadline() {
    let past = Instant::now() - ms(5);
    assert_eq!(within(HOUR, until(past, async { 7 })).await, Ok(Ok(7)));
    let zero = within(HOUR, within(Duration::ZERO, async { 7 }));
    assert_eq!(zero.await, Ok(Ok(7)));
}

#[tokio::test(start_paused = true)]
async fn remaining_tells_a_calls_own_timeout_from_the_requests() {
    let handler = async {
        let mut request_is_over = [false; 2];
        for is_over in &mut request_is_over {
            assert!(within(ms(20), pending::<()>()).await.is_err());
            *is_over = remaining() == Some(Duration::ZERO);
        }
        request_is_over
    };
    assert_eq!(within(ms(30), handler).await, Ok([false, true]));
}

/// Wraps `future` in `detached` if `is_detached`.
async fn detached_if<F: Future>(is_detached: bool, future: F) -> F::Output {
    match is_detached {
        true => detached(future).await,
        false => future.await,
    }
}

#[tokio::test(start_paused = true)]
async fn a_hurried_waiter_fails_shared_work_unless_it_is_detached() {
    for is_detached in [false, true] {
        let fetch = detached_if(is_detached, within(ms(30_000), sleep(ms(1000))));
        let fetch = fetch.map(|result| result.is_ok()).shared();
        let _ = within(ms(10), fetch.clone()).await;
        assert_eq!(within(ms(30_000), fetch).await, Ok(is_detached));
    }
}

#[tokio::test(start_paused = true)]
async fn a_scope_around_next_fails_a_sets_members_unless_they_are_detached() {
    let member = |is_detached| detached_if(is_detached, within(HOUR, sleep(ms(1000))));
    for is_detached in [false, true] {
        let mut set = FuturesUnordered::from_iter([member(is_detached)]);
        let result = loop {
            if let Ok(result) = within(ms(100), set.next()).await {
                break result.unwrap();
            }
        };
        assert_eq!(result.is_ok(), is_detached);
    }

    let mut set = FuturesUnordered::from_iter([member(false)]);
    assert!(timeout(ms(100), set.next()).await.is_err());
    assert_eq!(set.next().await, Some(Ok(())));
}

#[tokio::test(start_paused = true)]
async fn clean_up_after_the_deadline_starts_only_if_it_is_detached() {
    for is_detached in [false, true] {
        let handler = async {
            assert!(within(HOUR, pending::<()>()).await.is_err());
            detached_if(is_detached, within(ms(1000), async { remaining() })).await
        };
        let expected = is_detached.then_some(Ok(Some(ms(1000))));
        assert_eq!(within(ms(20), handler).await.ok(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn detached_hides_the_deadline_but_does_not_extend_it() {
    let end = Instant::now() + ms(20);
    let handler = async {
        assert_eq!(detached(async { current() }).await, None);
        let panicking = AssertUnwindSafe(detached(async { panic!("on purpose") }));
        assert!(panicking.catch_unwind().await.is_err());
        assert_eq!(current(), Some(end));
        detached(within(HOUR, pending::<()>())).await
    };
    assert!(until(end, handler).await.is_err());
    assert_eq!(Instant::now(), end);
}

#[tokio::test(start_paused = true)]
async fn a_destructor_that_runs_on_cancellation_sees_the_enclosing_scope() {
    struct RecordOnDrop<'a>(&'a Cell<Option<Instant>>);
    impl Drop for RecordOnDrop<'_> {
        fn drop(&mut self) {
            self.0.set(current());
        }
    }

    let (end, seen) = (Instant::now() + HOUR, Cell::new(None));
    let cancelled = async || {
        let work = async {
            let _guard = RecordOnDrop(&seen);
            pending::<()>().await;
        };
        assert!(within(ms(5), work).await.is_err());
        seen.get()
    };
    assert_eq!(until(end, cancelled()).await, Ok(Some(end)));
    assert_eq!(cancelled().await, None);
}

#[test]
fn a_scope_of_zero_duration_polls_its_future_and_starts_no_scope_inside_it() {
    on_every_executor(async || {
        assert_eq!(within(Duration::ZERO, async { 7 }).await, Ok(7));

        let has_started = Cell::new(false);
        let inner = within(HOUR, async { has_started.set(true) });
        assert!(within(Duration::ZERO, inner).await.is_err());
        assert!(!has_started.get());
    });
}

#[tokio::test(start_paused = true)]
async fn inherit_takes_the_deadline_at_its_call_and_ends_the_work_there() {
    let (start, seen) = (Instant::now(), Cell::new(None));
    let work = async {
        seen.set(current());
        pending::<()>().await;
    };
    let part = within(ms(50), async { Some(inherit(work)) }).await.unwrap();
    sleep(ms(10)).await;
    assert!(within(HOUR, part.unwrap()).await.unwrap().is_err());
    assert_eq!(
        (seen.get(), start.elapsed()),
        (Some(start + ms(50)), ms(50))
    );
}

#[tokio::test(start_paused = true)]
async fn inherit_outside_a_scope_gives_no_deadline() {
    let part = tokio::spawn(inherit(async {
        sleep(50 * YEAR).await;
        (current(), remaining())
    }));
    assert_eq!(part.await.unwrap(), Ok((None, None)));
}

#[tokio::test(start_paused = true)]
async fn inherited_work_never_starts_late() {
    // The deadline passes before the call, between the call and the first poll, or is zero.
    for (limit, before, after) in [(20, 20, 0), (20, 0, 20), (20, 0, 30), (0, 0, 0)] {
        let has_started = Cell::new(false);
        let handler = async {
            if before > 0 {
                sleep(ms(before)).await;
            }
            Some(inherit(async { has_started.set(true) }))
        };
        let part = within(ms(limit), handler).await.unwrap().unwrap();
        sleep(ms(after)).await;
        assert!(or_hang(part).await.is_err() && !has_started.get());
    }
}

#[test]
fn a_retry_loop_of_inherited_work_ends_with_its_scope() {
    on_every_executor(async || {
        for limit in [ms(0), ms(10)] {
            let retry = async {
                for _ in 0..100_000 {
                    assert!(inherit(pending::<()>()).await.is_err());
                }
            };
            assert!(within(limit, retry).await.is_err());
        }
    });
}

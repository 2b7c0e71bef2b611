//! Task dumps must not stop any timer. `.ci/dumps` runs these, with the flags that they need.
#![cfg(all(tokio_unstable, pairing_timer_taskdump))]

mod support;

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::FutureExt;
use pairing_timer::{DelayMap, DelayQueue, Duration, Instant};
use tokio::runtime::Handle;
use tokio::runtime::dump::Trace;
use tokio::task::yield_now;

use support::timeouts::Form;
use support::*;

/// Two of tokio's own faults keep cases out of this test. Dumps in quick succession can hang a
/// multi-thread runtime, with any timer. And a current-thread runtime panics if another thread, such
/// as a precise timer's, wakes a task while that is being traced.
#[test]
fn timers_go_on_after_dumps() {
    for form in Form::all()
        .into_iter()
        .filter(|form| !form.is_on("precise"))
    {
        runtime(false).block_on(or_hang(async {
            let mut counts = Vec::new();
            for wait in [Duration::ZERO, Duration::from_micros(300), ms(2)] {
                let (form, count) = (form.clone(), Arc::new(AtomicUsize::new(0)));
                counts.push(Arc::clone(&count));
                tokio::spawn(async move {
                    loop {
                        form.sleep_until(Instant::now() + wait + ms(1)).await;
                        assert!(!form.wrap(Instant::now() + wait, pending()).await);
                        count.fetch_add(1, SeqCst);
                    }
                });
            }
            for _ in 0..10 {
                // A new task has its first poll in the dump.
                let first_poll = tokio::spawn(form.sleep_until(Instant::now() + ms(1)));
                Handle::current().dump().await;
                first_poll.await.unwrap();
            }
            for count in counts {
                let before = count.load(SeqCst);
                while count.load(SeqCst) < before + 2 {
                    form.sleep_until(Instant::now() + ms(1)).await;
                }
            }
        }));
    }
}

#[test]
fn a_first_poll_under_a_trace_loses_no_timer() {
    async fn trace_then_await(form: Form, delay: Duration) -> Option<()> {
        let mut sleep = form.sleep_until(Instant::now() + delay);
        let mut timeout = form.wrap(Instant::now(), pending());
        let traced = poll_fn(|cx| {
            let poll = || (sleep.poll_unpin(cx), timeout.poll_unpin(cx));
            std::task::Poll::Ready(Trace::capture(poll).0)
        });
        let (slept, expired) = traced.await;
        // Either may be ready at once if this thread was held up.
        (slept.is_pending() && expired.is_pending()).then_some(())?;
        yield_now().await;
        sleep.await;
        assert!(!timeout.await);
        form.sleep_until(Instant::now() + ms(1)).await;
        Some(())
    }
    for form in Form::all() {
        for make in [|| runtime(false), two_workers] {
            let test = |delay| trace_then_await(form.clone(), delay);
            until_set_up(ms(5), |delay| make().block_on(or_hang(test(delay))));
            until_set_up(ms(5), |delay| {
                let runtime = make();
                runtime
                    .block_on(or_hang(runtime.spawn(test(delay))))
                    .unwrap()
            });
        }
    }
}

#[tokio::test]
async fn a_dump_shows_where_our_timers_wait_only_with_diagnostics() {
    async fn is_shown(wait: impl Future<Output: Send> + Send + 'static) -> bool {
        let task = tokio::spawn(wait);
        yield_now().await;
        let dump = Handle::current().dump().await;
        let traced = dump.tasks().iter().find(|it| it.id() == task.id()).unwrap();
        !traced.trace().resolve_backtraces().is_empty()
    }
    assert!(is_shown(tokio::time::sleep(HOUR)).await);

    let mut ticks = pairing_timer::interval_at(Instant::now() + HOUR, HOUR);
    let (mut queue, mut map) = (DelayQueue::new(), DelayMap::new());
    queue.insert((), HOUR);
    map.insert((), (), HOUR);
    let shown = [
        is_shown(pairing_timer::sleep(HOUR)).await,
        is_shown(pairing_timer::timeout(HOUR, pending::<()>())).await,
        is_shown(async move { ticks.tick().await }).await,
        is_shown(async move { queue.next_expired().await }).await,
        is_shown(async move { map.next_expired().await }).await,
    ];
    assert_eq!(shown, [cfg!(feature = "diagnostics"); 5]);
}

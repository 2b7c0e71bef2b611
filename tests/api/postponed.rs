//! Sleeps that were reset to later, which the driver reinserts before their old deadlines.

use std::sync::Arc;
use std::task::{Wake, Waker};

use pairing_timer::{Duration, Instant, Timer};
use tokio::sync::mpsc;

use crate::support::*;

/// A waker that sends its sleep's number and the time of the wake-up.
struct Report(usize, mpsc::UnboundedSender<(usize, Instant)>);

impl Wake for Report {
    fn wake(self: Arc<Self>) {
        let _ = self.1.send((self.0, Instant::now()));
    }
}

/// Registers `count` sleeps whose deadlines are multiples of `step` nanoseconds, postpones three in
/// four, drops a few, and checks every wake-up. Returns `None`, with nothing checked, if the set-up
/// took longer than `lead`, which is the time until the first deadline.
async fn check_wake_ups(timer: &Timer, count: usize, step: u64, lead: Duration) -> Option<()> {
    let (sender, mut woken) = mpsc::unbounded_channel();
    let mut rng = fastrand::Rng::with_seed(3);
    let mut delay = || Duration::from_nanos(rng.u64(..40_000_000) / step * step);
    let start = Instant::now() + lead;
    let arm = |n| {
        let waker = Waker::from(Arc::new(Report(n, sender.clone())));
        Some((n, register(&waker, timer.sleep_until(start + delay()))?))
    };
    let sleeps: Option<Vec<_>> = (0..count).map(arm).collect();
    assert!(sleeps.is_some() || Instant::now() >= start, "early");
    let mut sleeps = sleeps?;
    for (_, sleep) in sleeps.iter_mut().filter(|(n, _)| n % 4 != 0) {
        let later = sleep.deadline() + ms(20) + delay();
        sleep.as_mut().reset(later);
    }
    (Instant::now() < start).then_some(())?;
    timer.sleep_until(start - ms(50)).await;
    sleeps.retain(|(n, sleep)| n % 7 != 0 || sleep.is_elapsed());
    assert!(sleeps.len() < count || Instant::now() >= start);

    // On a slow machine the sleeps that were to be dropped may fire first, so they are left out.
    let is_kept = |n: usize| !n.is_multiple_of(7);
    sleeps.sort_by_key(|(n, sleep)| (sleep.deadline(), n % 4 != 0, *n));
    for (n, sleep) in sleeps.iter().filter(|(n, _)| is_kept(*n)) {
        let (which, when) = loop {
            let report = woken.recv().await.unwrap();
            if is_kept(report.0) {
                break report;
            }
        };
        assert_eq!(which, *n);
        assert!(when >= sleep.deadline());
    }
    timer.sleep(ms(5)).await;
    while let Ok((n, _)) = woken.try_recv() {
        assert!(!is_kept(n), "sleep {n} was woken twice");
    }
    Some(())
}

#[test]
fn they_wake_once_in_order_and_behind_their_equals() {
    for timer in timers() {
        // The default timer orders its sleeps by the millisecond.
        let finest = if is_of_kind(&timer, "default") {
            1_000_000
        } else {
            1
        };
        for (count, step) in [(300, 10_000_000), (20_000, 10_000_000), (20_000, finest)] {
            until_set_up(ms(200 + count as u64 / 25), |lead| {
                runtime(false).block_on(or_hang(check_wake_ups(&timer, count, step, lead)))
            });
        }
    }
}

#[test]
fn they_cost_the_runtime_no_wake_up_each() {
    let parks = until_set_up(ms(100), |lead| {
        let runtime = runtime(false);
        runtime.block_on(async {
            let start = Instant::now() + lead;
            let arm = |n| register(Waker::noop(), pairing_timer::sleep_until(start + ms(n)));
            let mut sleeps: Vec<_> = (0..200).map(arm).collect::<Option<_>>()?;
            (sleeps.iter_mut()).for_each(|sleep| sleep.as_mut().reset(start + HOUR));
            let parks = runtime.metrics().worker_park_count(0);
            tokio::time::sleep_until(start + ms(200)).await;
            Some(runtime.metrics().worker_park_count(0) - parks)
        })
    });
    assert!(parks < 20, "{parks} parks");
}

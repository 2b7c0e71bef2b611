//! Sleeps that were reset to later, which the driver files anew ahead of time.

use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};

use pairing_timer::{Duration, Instant, Timer};

use crate::support::*;

struct Report(usize, mpsc::Sender<(usize, Instant)>);

impl Wake for Report {
    fn wake(self: Arc<Self>) {
        let _ = self.1.send((self.0, Instant::now()));
    }
}

/// Arms `count` sleeps, postpones three in four, drops a few, and checks every wake-up.
async fn crowd(timer: &Timer, count: usize, step: u64) {
    let (sender, woken) = mpsc::channel();
    let mut rng = fastrand::Rng::with_seed(3);
    let mut delay = || Duration::from_nanos(rng.u64(..40_000_000) / step * step);
    let start = Instant::now() + ms(200 + count as u64 / 25);
    let arm = |n| {
        let mut sleep = Box::pin(timer.sleep_until(start + delay()));
        let waker = Waker::from(Arc::new(Report(n, sender.clone())));
        assert!(poll_with(&waker, &mut sleep).is_pending());
        (n, sleep)
    };
    let mut sleeps: Vec<_> = (0..count).map(arm).collect();
    for (_, sleep) in sleeps.iter_mut().filter(|(n, _)| n % 4 != 0) {
        let later = sleep.deadline() + ms(20) + delay();
        sleep.as_mut().reset(later);
    }
    timer.sleep_until(start - ms(50)).await;
    sleeps.retain(|(n, sleep)| n % 7 != 0 || sleep.is_elapsed());
    assert!(sleeps.len() < count || Instant::now() >= start);
    timer.sleep_until(start + ms(101)).await;

    sleeps.sort_by_key(|(n, sleep)| (sleep.deadline(), n % 4 != 0, *n));
    let mut woken = woken.try_iter().filter(|(n, _)| n % 7 != 0);
    for (n, sleep) in sleeps.iter().filter(|(n, _)| n % 7 != 0) {
        let (which, when) = woken.next().expect("a sleep was lost");
        assert_eq!(which, *n);
        assert!(when >= sleep.deadline());
    }
    assert_eq!(woken.next(), None);
}

#[test]
fn they_wake_once_in_order_and_behind_their_equals() {
    for timer in timers() {
        for (count, step) in [(300, 10_000_000), (20_000, 10_000_000), (20_000, 1)] {
            runtime(false).block_on(or_hang(crowd(&timer, count, step)));
        }
    }
}

#[test]
fn they_cost_the_runtime_no_wake_up_each() {
    let runtime = runtime(false);
    runtime.block_on(async {
        let start = Instant::now() + ms(100);
        let arm = |n| armed(pairing_timer::sleep_until(start + ms(n)));
        let mut sleeps: Vec<_> = (0..200).map(arm).collect();
        (sleeps.iter_mut()).for_each(|sleep| sleep.as_mut().reset(start + HOUR));
        let parks = runtime.metrics().worker_park_count(0);
        tokio::time::sleep_until(start + ms(200)).await;
        assert!(runtime.metrics().worker_park_count(0) - parks < 20);
    });
}

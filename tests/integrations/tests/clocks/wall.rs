//! Wall-clock sleeps while the wall clock jumps. Each check runs on every timer and runtime at once.

use std::sync::Barrier;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;
use std::time::SystemTime;

use futures::stream::{FuturesUnordered, StreamExt};
use futures::{executor, poll};
use pairing_timer::{Duration, Timer};

use crate::checks::{Setting, ms, runtimes, set, timers};

const HOUR: Duration = Duration::from_secs(3600);

pub fn run_all() {
    a_jump_past_the_deadline_is_seen_by_the_next_check_and_keeps_the_order();
    a_jump_towards_the_deadline_shortens_the_wait();
    a_jump_back_makes_it_wait_longer();
}

/// Moves the wall clock forward, or back if `millis` is negative.
fn jump(millis: i64) {
    static AHEAD: AtomicI64 = AtomicI64::new(0);
    let ahead = AHEAD.fetch_add(millis, SeqCst) + millis;
    set(Setting::WallAhead, (ahead * 1_000_000) as u64);
}

/// Runs `check` in each place, on a thread of its own. The clock jumps by `millis` once each has called
/// the function that it is given.
fn with_jump(millis: i64, check: impl AsyncFn(Timer, &dyn Fn()) + Sync) {
    let places = timers().into_iter().flat_map(|timer| {
        let [current_thread, workers] = runtimes().map(Some);
        [current_thread, workers, None].map(|runtime| (timer.clone(), runtime))
    });
    let places: Vec<_> = places.collect();
    let all = Barrier::new(places.len());
    let wait_for_jump = || {
        if all.wait().is_leader() {
            jump(millis);
        }
        all.wait();
    };
    thread::scope(|scope| {
        for (timer, runtime) in places {
            let (check, wait_for_jump) = (&check, &wait_for_jump);
            scope.spawn(move || match runtime {
                Some(runtime) => runtime.block_on(check(timer, wait_for_jump)),
                None => executor::block_on(check(timer, wait_for_jump)),
            });
        }
    });
}

/// The jump comes after the first check, so this also needs the checks to go on.
fn a_jump_past_the_deadline_is_seen_by_the_next_check_and_keeps_the_order() {
    with_jump(2 * 3_600_000, async |timer, wait_for_jump| {
        let (start, timer) = (SystemTime::now(), &timer);
        let sleep = async |n: u64| {
            let deadline = start + HOUR + ms(n % 2);
            timer.sleep_until_wall(deadline).await;
            assert!(SystemTime::now() >= deadline);
            n
        };
        let mut sleeps: FuturesUnordered<_> = (0..6).map(sleep).collect();
        assert!(poll!(sleeps.next()).is_pending());
        timer.sleep(ms(1000)).await;
        wait_for_jump();
        // The second sleep gives the woken sleeps time to end, even if the machine stalls during the first.
        let limit = async {
            timer.sleep(ms(1000)).await;
            timer.sleep(ms(200)).await;
        };
        tokio::select! {
            biased;
            order = sleeps.collect::<Vec<_>>() => assert_eq!(order, [0, 2, 4, 1, 3, 5], "{timer:?}"),
            () = limit => panic!("{timer:?} missed the jump"),
        }
    });
}

/// A sleep that missed the jump would hang.
fn a_jump_towards_the_deadline_shortens_the_wait() {
    with_jump(3_600_000 - 1500, async |timer, wait_for_jump| {
        let deadline = SystemTime::now() + HOUR;
        let mut sleep = Box::pin(timer.sleep_until_wall(deadline));
        assert!(poll!(&mut sleep).is_pending());
        wait_for_jump();
        sleep.await;
        assert!(SystemTime::now() >= deadline);
    });
}

fn a_jump_back_makes_it_wait_longer() {
    with_jump(-1500, async |timer, wait_for_jump| {
        // One has passed, one ends before the first check, and one after it.
        let deadlines = [0, 300, 1100].map(|left| SystemTime::now() + ms(left));
        let mut sleeps = deadlines.map(|deadline| Box::pin(timer.sleep_until_wall(deadline)));
        for sleep in &mut sleeps {
            _ = poll!(sleep);
        }
        wait_for_jump();
        for (sleep, deadline) in sleeps.into_iter().zip(deadlines) {
            sleep.await;
            assert!(SystemTime::now() >= deadline, "{timer:?}");
        }
    });
}

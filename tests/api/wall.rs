//! `sleep_until_wall`. The tests in which the wall clock jumps are in `src/wall.rs`.

use std::time::{SystemTime, UNIX_EPOCH};

use pairing_timer::{Duration, Instant, Timer, sleep_until_wall};
use tokio::time::{advance, pause, resume};

use crate::support::*;

/// The furthest time that `step` can reach from the epoch on this system, to within a second.
fn extreme(step: fn(&SystemTime, Duration) -> Option<SystemTime>) -> SystemTime {
    let spans = (0..64).rev().map(|bit| Duration::from_secs(1 << bit));
    spans.fold(UNIX_EPOCH, |time, span| step(&time, span).unwrap_or(time))
}

on_every_driver! {
    async fn any_time_is_allowed(timer) {
        for past in [extreme(SystemTime::checked_sub), UNIX_EPOCH, SystemTime::now()] {
            assert!(poll_with(std::task::Waker::noop(), &mut Box::pin(timer.sleep_until_wall(past))).is_ready());
        }
        for future in [SystemTime::now() + 1000 * YEAR, extreme(SystemTime::checked_add)] {
            assert!(timer.timeout(ms(5), timer.sleep_until_wall(future)).await.is_err());
        }
    }
}

#[tokio::test]
async fn it_never_ends_before_the_wall_clock_says() {
    let cases = (timers().into_iter()).flat_map(|it| [1, 30, 1100].map(|left| (it.clone(), left)));
    let waits = cases.map(async |(timer, left)| {
        let deadline = SystemTime::now() + ms(left);
        timer.sleep_until_wall(deadline).await;
        assert!(SystemTime::now() >= deadline);
    });
    or_hang(futures::future::join_all(waits)).await;
}

#[tokio::test(start_paused = true)]
async fn on_a_paused_clock_it_waits_the_time_that_was_left() {
    for left in [ms(500), HOUR, 50 * YEAR] {
        let (start, deadline) = (Instant::now(), SystemTime::now() + left);
        let sleep = sleep_until_wall(deadline);
        let least = deadline
            .duration_since(SystemTime::now())
            .unwrap_or_default();
        advance(left / 2).await;
        sleep.await;
        assert!(
            (least..=left + ms(2)).contains(&start.elapsed()),
            "{left:?}"
        );
    }
}

#[tokio::test]
async fn it_follows_a_pause_that_comes_while_it_waits() {
    let start = Instant::now();
    let sleep = armed(sleep_until_wall(SystemTime::now() + HOUR));
    pause();
    advance(HOUR / 2).await;
    sleep.await;
    assert!(start.elapsed().abs_diff(HOUR) < HOUR / 60);
}

#[tokio::test(start_paused = true)]
async fn after_a_resume_it_follows_the_wall_clock_again() {
    let deadline = SystemTime::now() + ms(100);
    let sleep = sleep_until_wall(deadline);
    advance(HOUR).await;
    resume();
    or_hang(sleep).await;
    assert!(SystemTime::now() >= deadline);
}

#[tokio::test(start_paused = true)]
async fn a_precise_timer_ignores_the_pause() {
    let deadline = SystemTime::now() + ms(1100);
    Timer::precise().unwrap().sleep_until_wall(deadline).await;
    assert!(SystemTime::now() >= deadline);
}

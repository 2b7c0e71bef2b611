//! `sleep_until_wall`. The tests in which the wall clock jumps are in `tests/integrations/tests/clocks`.

use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};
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
            assert!(timer.timeout(ms(20_000), timer.sleep_until_wall(past)).await.is_ok());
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
async fn on_a_paused_clock_each_new_sleep_waits_all_that_time_again() {
    let (wall, start) = (SystemTime::now(), Instant::now());
    for (n, hours) in (1..).zip([1.0, 3.0, 6.0, 10.0]) {
        sleep_until_wall(wall + n * HOUR).await;
        assert_eq!(start.elapsed().div_duration_f64(HOUR).round(), hours);
    }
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

#[test]
fn a_waiting_task_is_not_woken_and_the_last_sleep_leaves_no_timer() {
    std::thread::scope(|scope| {
        let runtimes = [|| runtime(false), two_workers];
        let cases = runtimes.map(|new| timers().into_iter().map(move |timer| (timer, new())));
        for (timer, runtime) in cases.into_iter().flatten() {
            let test = async move {
                let (task, deadline) = (Task::new(), SystemTime::now() + HOUR);
                let mut sleeps = [(); 100].map(|()| Box::pin(timer.sleep_until_wall(deadline)));
                assert!(sleeps.iter_mut().all(|it| task.poll(it).is_pending()));
                let start = Instant::now();
                tokio::time::sleep(ms(2100)).await;
                let stats = timer.stats();
                assert_eq!(task.wakes(), 0, "{timer:?}");
                assert!(stats.fired <= 2 * start.elapsed().as_secs(), "{stats:?}");
                drop(sleeps);
                // Another thread may be in the midst of a check.
                while timer.stats().live > 0 {
                    tokio::time::sleep(ms(1)).await;
                }
                assert_eq!(Arc::strong_count(&task), 1);
            };
            scope.spawn(move || runtime.block_on(or_hang(test)));
        }
    });
}

#[test]
fn outside_a_runtime_a_waiting_task_is_not_woken_either() {
    let (task, mut sleep) = (
        Task::new(),
        Box::pin(sleep_until_wall(SystemTime::now() + HOUR)),
    );
    assert!(task.poll(&mut sleep).is_pending());
    std::thread::sleep(ms(2100));
    assert_eq!(task.wakes(), 0);
}

/// Adds its number to a list when it is woken.
struct Numbered(u64, Arc<Mutex<Vec<u64>>>);

impl Wake for Numbered {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push(self.0);
    }
}

#[test]
fn sleeps_for_the_same_time_are_woken_first_in_first_out() {
    for (timer, paused) in (timers().into_iter()).flat_map(|it| [(it.clone(), false), (it, true)]) {
        let attempt = async |left| {
            let (first, woken) = (SystemTime::now() + left, Arc::default());
            let mut sleeps = Vec::new();
            for n in 0..40 {
                let waker = Waker::from(Arc::new(Numbered(n, Arc::clone(&woken))));
                let deadline = first + ms(50) * (n % 2) as u32;
                sleeps.push(register(&waker, timer.sleep_until_wall(deadline))?);
            }
            if SystemTime::now() >= first {
                return None;
            }
            while woken.lock().unwrap().len() < sleeps.len() {
                timer.sleep(ms(5)).await;
            }
            Some(woken.lock().unwrap().clone())
        };
        let woken = until_set_up(ms(20), |left| runtime(paused).block_on(attempt(left)));
        for parity in [0, 1] {
            let same_time = woken.iter().filter(|&n| n % 2 == parity);
            assert!(same_time.is_sorted(), "{timer:?}, {paused}: {woken:?}");
        }
    }
}

#[test]
fn it_outlives_its_runtime() {
    let task = Task::new();
    let (mut sleep, deadline) = until_set_up(ms(50), |left| {
        let (deadline, waker) = (SystemTime::now() + left, Waker::from(Arc::clone(&task)));
        let sleep = async { register(&waker, sleep_until_wall(deadline)) };
        Some((runtime(false).block_on(sleep)?, deadline))
    });
    assert!(task.wakes() > 0);
    runtime(false).block_on(or_hang(&mut sleep));
    assert!(SystemTime::now() >= deadline);
}

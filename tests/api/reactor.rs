//! What only the reactor timer does. `tests/reactor.rs` has what needs a process to itself.

use std::future::pending;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};

use pairing_timer::{Duration, Instant, MissedTickBehavior, Timer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{advance, pause};

use crate::support::*;

/// tokio's timer would take until its next tick, and so could never finish two within one.
async fn is_punctual() -> bool {
    for _ in 0..1000 {
        let start = Instant::now();
        for _ in 0..3 {
            Timer::reactor().sleep(Duration::from_micros(50)).await;
        }
        if start.elapsed() < ms(1) {
            return true;
        }
    }
    false
}

#[test]
fn it_does_not_wait_for_tokios_ticks() {
    for runtime in [runtime(false), workers()] {
        assert!(runtime.block_on(runtime.spawn(is_punctual())).unwrap());
        assert!(runtime.block_on(is_punctual()));
    }
}

/// A timer that rounded to milliseconds would leave at least half of these ticks over 400 µs late.
#[test]
#[cfg_attr(windows, ignore = "under wine, a thread waits for whole milliseconds")]
fn it_stays_punctual_beside_dense_timers() {
    async fn is_mostly_on_time() -> bool {
        let (period, start) = (Duration::from_micros(250), Instant::now() + ms(2));
        let count_late = async |n| {
            let (mut ticks, mut late) =
                (Timer::reactor().interval_at(start + n * period, ms(1)), 0);
            for _ in 0..20 {
                late += u32::from(ticks.tick().await.elapsed() > Duration::from_micros(400));
            }
            late
        };
        futures::future::join_all((0..4).map(count_late))
            .await
            .iter()
            .sum::<u32>()
            < 20
    }
    assert!((0..1000).any(|_| runtime(false).block_on(is_mostly_on_time())));
}

/// With a margin this long, the timer spins for all of its wait.
#[test]
fn a_spinning_timer_lets_io_and_tasks_go_on_and_is_not_early() {
    let spinning = || Timer::builder().spin(2 * HOUR);
    for timer in [spinning().build_reactor(), spinning().build().unwrap()] {
        for runtime in [runtime(false), workers()] {
            let timer = timer.clone();
            in_a_task(runtime, async move {
                let ((mut a, mut b), start) = (sockets().await, Instant::now());
                tokio::spawn(async move { b.write_u8(7).await });
                assert_eq!(timer.timeout(HOUR, a.read_u8()).await.unwrap().unwrap(), 7);
                timer.sleep_until(start + ms(10)).await;
                assert!(start.elapsed() >= ms(10));
            });
        }
    }
}

/// A runtime that spins never waits in its driver, and so never calls the hook.
#[test]
fn it_spins_only_within_its_margin_and_with_no_slack() {
    let parks = |timer: Timer| {
        let (parks, mut builder) = (
            Arc::new(AtomicUsize::new(0)),
            tokio::runtime::Builder::new_current_thread(),
        );
        let theirs = Arc::clone(&parks);
        builder.on_thread_park(move || _ = theirs.fetch_add(1, SeqCst));
        builder.enable_all().build().unwrap().block_on(async {
            let sleep = armed(timer.sleep(HOUR));
            tokio::time::sleep(ms(5)).await;
            let before = parks.load(SeqCst);
            tokio::time::sleep(ms(20)).await;
            let while_waiting = parks.load(SeqCst) - before;
            drop(sleep);
            tokio::time::sleep(ms(5)).await;
            let before = parks.load(SeqCst);
            tokio::time::sleep(ms(20)).await;
            assert!(parks.load(SeqCst) > before, "it spins with no timer");
            while_waiting
        })
    };
    // Without a timerfd, a thread starts the spin, and on a busy machine it may be slow to.
    assert!((0..50).any(|_| parks(Timer::builder().spin(2 * HOUR).build_reactor()) == 0));
    assert!(parks(Timer::builder().spin(HOUR / 2).build_reactor()) > 0);
    assert!(parks(Timer::builder().spin(2 * HOUR).slack(ms(1)).build_reactor()) > 0);
}

/// A task that kept yielding would keep the clock from advancing.
#[test]
fn it_does_not_spin_on_a_paused_clock() {
    for starts_paused in [true, false] {
        thread_or_hang("a paused clock", move || {
            runtime(starts_paused).block_on(async {
                let sleep = armed(Timer::builder().spin(2 * HOUR).build_reactor().sleep(HOUR));
                tokio::task::yield_now().await;
                if !starts_paused {
                    pause();
                }
                sleep.await;
            });
        });
    }
}

#[test]
fn the_runtimes_own_thread_wakes_its_timers() {
    struct Spy(mpsc::Sender<std::thread::ThreadId>);
    impl Wake for Spy {
        fn wake(self: Arc<Self>) {
            self.0.send(std::thread::current().id()).unwrap();
        }
    }
    until_set_up(ms(200), |delay| {
        runtime(false).block_on(async {
            let ((sender, wakers), timer) = (mpsc::channel(), Timer::reactor());
            let _spied_on = register(&Arc::new(Spy(sender)).into(), timer.sleep(delay))?;
            register(Waker::noop(), timer.sleep(delay + ms(1)))?.await;
            assert_eq!(wakers.try_recv(), Ok(std::thread::current().id()));
            assert_eq!(
                (timer.stats().fired, Timer::default().stats().fired),
                (2, 0)
            );
            Some(())
        })
    });
}

#[test]
#[cfg(all(target_os = "linux", not(pairing_timer_no_timerfd)))]
fn without_io_it_panics_with_the_cure_unless_the_clock_is_paused() {
    let build = |paused| {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(paused)
            .build()
            .unwrap()
    };
    let runtime = build(false);
    for _ in 0..2 {
        let message = panic_message(|| runtime.block_on(Timer::reactor().sleep(ms(1))));
        assert!(
            message.contains("IO is disabled") && message.contains("enable_io"),
            "{message}"
        );
    }
    assert_eq!(
        runtime.block_on(async { Timer::reactor().stats().armed }),
        0
    );
    build(true).block_on(async { Timer::reactor().sleep(HOUR).await });
}

#[tokio::test(start_paused = true)]
async fn on_a_paused_clock_it_keeps_tokios_instants() {
    let (timer, start) = (Timer::reactor(), Instant::now());
    timer.sleep(Duration::from_micros(2001)).await;
    assert_eq!(start.elapsed(), ms(3));
    let mut ticks = timer.interval_at(start, Duration::from_micros(200));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    ticks.tick().await;
    assert_eq!(ticks.tick().await, start + ticks.period());
}

#[tokio::test]
async fn a_far_timer_follows_a_pause_at_once() {
    let mut sleep = armed(Timer::reactor().sleep(HOUR));
    let _later = armed(tokio::time::sleep(2 * HOUR));
    pause();
    sleep.as_mut().await;
    assert!((sleep.deadline()..sleep.deadline() + ms(2)).contains(&Instant::now()));
}

#[tokio::test]
async fn a_near_timer_follows_a_pause_at_once() {
    let (timer, start) = (Timer::reactor(), Instant::now());
    let mut sleep = Box::pin(timer.sleep(ms(19)));
    let task = Task::new();
    let _ = task.poll(&mut sleep);
    pause();
    let paused_after = start.elapsed();
    tokio::time::sleep(ms(21)).await;
    assert!(sleep.is_elapsed(), "paused after {paused_after:?}");
}

#[tokio::test]
async fn a_cancelled_near_timer_does_not_hide_a_far_one_from_a_pause() {
    let timer = Timer::reactor();
    let mut sleep = armed(timer.sleep(HOUR));
    let _ = Task::new().poll(&mut Box::pin(timer.timeout(ms(19), pending::<()>())));
    pause();
    let _later = armed(tokio::time::sleep(2 * HOUR));
    sleep.as_mut().await;
    assert!(sleep.deadline().elapsed() < ms(2));
}

#[test]
fn deadlines_within_the_slack_share_a_wake_up_beside_a_timer_with_none() {
    async fn attempt(lead: Duration) -> Option<()> {
        let (exact, start) = (Timer::builder().build_reactor(), Instant::now() + lead);
        let slack = Timer::builder().slack(ms(200)).build_reactor();
        let patient = Timer::builder().slack(HOUR).build_reactor();
        let arm = |timer: &Timer, n| register(Waker::noop(), timer.sleep_until(start + ms(n)));
        let (first, second) = (arm(&slack, 0)?, arm(&slack, 150)?);
        let waiting = arm(&patient, 0)?;
        arm(&exact, 1)?.await;
        first.await;
        assert!(Instant::now() >= start + ms(200));
        second.await;
        assert!(!waiting.is_elapsed());
        let fired = [exact, slack, patient].map(|timer| timer.stats().fired);
        assert_eq!(fired, [1, 2, 0]);
        Some(())
    }
    for make in [|| runtime(false), workers] {
        until_set_up(ms(300), |lead| make().block_on(or_hang(attempt(lead))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slack_has_no_effect_on_a_paused_clock() {
    let (timer, start) = (Timer::builder().slack(HOUR).build_reactor(), Instant::now());
    timer.sleep(ms(5)).await;
    assert_eq!(start.elapsed(), ms(5));
}

#[test]
fn it_fires_while_another_runtime_is_entered() {
    let (own, other) = (runtime(false), runtime(true));
    other.block_on(advance(HOUR));
    own.block_on(async {
        let (timer, task, start) = (Timer::reactor(), Task::new(), std::time::Instant::now());
        let _near = register(Waker::noop(), timer.sleep(ms(19)));
        let far = armed_soon(&task.clone().into(), ms(200), |delay| timer.sleep(delay));
        let entered = other.enter();
        task.woken().await;
        drop(entered);
        assert!(far.is_elapsed() && start.elapsed() >= ms(200));
    });
}

//! What only the reactor timer does. `tests/reactor.rs` has what needs a process to itself.

use std::sync::{Arc, mpsc};
use std::task::Wake;

use pairing_timer::{Duration, Instant, MissedTickBehavior, Timer};
use tokio::runtime::Builder;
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

#[tokio::test]
async fn the_runtimes_own_thread_wakes_its_timers() {
    struct Spy(mpsc::Sender<std::thread::ThreadId>);
    impl Wake for Spy {
        fn wake(self: Arc<Self>) {
            self.0.send(std::thread::current().id()).unwrap();
        }
    }
    let ((sender, wakers), mut sleep) =
        (mpsc::channel(), Box::pin(Timer::reactor().sleep(ms(200))));
    assert!(poll_with(&Arc::new(Spy(sender)).into(), &mut sleep).is_pending());
    Timer::reactor().sleep(ms(201)).await;
    assert_eq!(wakers.try_recv(), Ok(std::thread::current().id()));
    assert_eq!(
        (
            Timer::reactor().stats().fired,
            Timer::default().stats().fired
        ),
        (2, 0)
    );
}

#[test]
fn without_io_it_panics_with_the_cure_unless_the_clock_is_paused() {
    let build = |paused| {
        Builder::new_current_thread()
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
async fn on_a_paused_clock_it_keeps_tokios_instants_and_grace() {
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

#[test]
fn a_near_timer_follows_a_pause_by_its_real_deadline_or_when_another_starts() {
    for another_starts in [false, true] {
        runtime(false).block_on(async {
            let (timer, task) = (Timer::reactor(), Task::new());
            let mut near = Box::pin(timer.sleep(ms(19)));
            let waits = task.poll(&mut near).is_pending();
            pause();
            if another_starts {
                let (mut far, _later) = (
                    armed(timer.sleep(HOUR)),
                    armed(tokio::time::sleep(2 * HOUR)),
                );
                advance(ms(20)).await;
                assert!(near.is_elapsed());
                far.as_mut().await;
                assert!(far.deadline().elapsed() < ms(2));
            }
            if waits {
                task.woken().await;
            }
            assert!(Instant::now() >= near.deadline());
        });
    }
}

#[test]
fn it_rings_while_another_runtime_is_entered() {
    let (own, other) = (runtime(false), runtime(true));
    other.block_on(advance(HOUR));
    own.block_on(async {
        let (timer, task, start) = (Timer::reactor(), Task::new(), std::time::Instant::now());
        let (mut near, mut far) = (
            Box::pin(timer.sleep(ms(19))),
            Box::pin(timer.sleep(ms(200))),
        );
        let _ = Task::new().poll(&mut near);
        assert!(task.poll(&mut far).is_pending());
        let entered = other.enter();
        task.woken().await;
        drop(entered);
        assert!(far.is_elapsed() && start.elapsed() >= ms(200));
    });
}

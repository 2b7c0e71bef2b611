use std::io::ErrorKind;
use std::sync::{Arc, OnceLock, mpsc};
use std::task::{Wake, Waker};
use std::thread;

use futures::executor::block_on;
use pairing_timer::{Duration, Instant, Timer};
use tokio::runtime::Builder;

use crate::support::*;

on_every_driver! {
    async fn stats_count_each_event_once(timer) {
        let [mut moved, cancelled, _live] = [(); 3].map(|()| armed(timer.sleep(HOUR)));
        moved.as_mut().reset(Instant::now() + 2 * HOUR);
        let theirs = thread::spawn(move || {
            let later = moved.deadline() + HOUR;
            moved.as_mut().reset(later);
            moved
        });
        let mut moved = theirs.join().unwrap();
        moved.as_mut().reset(Instant::now() + ms(1));
        moved.await;
        drop(cancelled);
        let stats = timer.stats();
        assert_eq!([stats.armed, stats.moved, stats.cancelled, stats.fired, stats.live], [3, 3, 1, 1, 1]);
    }
}

/// Reports the thread that wakes it, and keeps a sender there until that thread ends.
struct Spy(mpsc::Sender<(Option<String>, Instant)>);

impl Wake for Spy {
    fn wake(self: Arc<Self>) {
        thread_local!(static KEPT: std::cell::Cell<Option<Arc<Spy>>> = const { std::cell::Cell::new(None) });
        let _ = self
            .0
            .send((thread::current().name().map(Into::into), Instant::now()));
        KEPT.set(Some(self));
    }
}

fn spy() -> (Waker, mpsc::Receiver<(Option<String>, Instant)>) {
    let (sender, receiver) = mpsc::channel();
    (Arc::new(Spy(sender)).into(), receiver)
}

#[test]
fn the_named_thread_lasts_as_long_as_its_handles_and_timers() {
    let (waker, wakes) = spy();
    let sleep = until_set_up(ms(200), |delay| {
        let timer = Timer::builder().thread_name("pacer").build().unwrap();
        let sleep = timer.sleep(delay);
        drop(timer);
        register(&waker, sleep)
    });
    assert_eq!(wakes.recv().unwrap().0.as_deref(), Some("pacer"));
    drop(waker);
    assert_eq!(
        wakes.recv_timeout(ms(20)),
        Err(mpsc::RecvTimeoutError::Timeout)
    );
    drop(sleep);
    assert_eq!(
        wakes.recv_timeout(ms(20_000)),
        Err(mpsc::RecvTimeoutError::Disconnected)
    );
}

#[test]
fn deadlines_within_the_slack_share_a_wake_up() {
    let (start, wakes, _sleeps) = until_set_up(ms(200), |lead| {
        let (timer, (waker, wakes)) = (Timer::builder().slack(ms(100)).build().unwrap(), spy());
        let start = Instant::now() + lead;
        let [a, b, c] =
            [0, 40, 80].map(|delay| register(&waker, timer.sleep_until(start + ms(delay))));
        Some((start, wakes, [a?, b?, c?]))
    });
    assert!(wakes.iter().take(3).all(|(_, when)| when >= start + ms(80)));
}

#[test]
fn after_a_stall_tokios_timeout_does_not_overtake_a_precise_sleep_inside_it() {
    // The stall must give the timer's thread time to wake its task.
    until_set_up(ms(10), |delay| {
        runtime(false).block_on(async {
            let sleep = Timer::precise().unwrap().sleep(delay);
            let stall = async { std::thread::sleep(5 * delay) };
            tokio::join!(biased; tokio::time::timeout(4 * delay, sleep), stall)
                .0
                .ok()
        })
    });
}

#[test]
fn a_precise_timer_fires_under_a_nested_executor_while_another_worker_is_free() {
    thread_or_hang("a nested executor", || {
        for builder in [Timer::builder(), Timer::builder().spin(ms(5))] {
            let timer = builder.build().unwrap();
            in_a_task(two_workers(), async move {
                futures::executor::block_on(async {
                    timer.sleep(ms(2)).await;
                    timer
                        .timeout(ms(2), std::future::pending::<()>())
                        .await
                        .unwrap_err();
                });
            });
        }
    });
}

#[test]
fn bad_settings_do_not_panic() {
    let error = Timer::builder().thread_name("a\0b").build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    let lazy = Timer::builder().slack(Duration::MAX).build().unwrap();
    let _waiting = armed_soon(Waker::noop(), ms(100), |delay| lazy.sleep(delay));
    block_on(lazy.sleep(Duration::ZERO));
}

#[test]
fn a_precise_timer_needs_neither_tokios_timers_nor_its_io() {
    async fn use_everything(timer: Timer) {
        let start = Instant::now();
        for delay in [Duration::ZERO, ms(2)] {
            timer.sleep(delay).await;
            assert!(
                timer
                    .timeout(delay, std::future::pending::<()>())
                    .await
                    .is_err()
            );
        }
        let mut ticks = timer.interval(ms(2));
        ticks.tick().await;
        ticks.tick().await;
        assert!(start.elapsed() >= ms(6));
    }
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        let (runtime, timer) = (
            builder.worker_threads(2).build().unwrap(),
            Timer::precise().unwrap(),
        );
        thread_or_hang(
            &format!("{:?}", runtime.handle().runtime_flavor()),
            move || {
                runtime.block_on(use_everything(timer.clone()));
                runtime
                    .block_on(runtime.spawn(use_everything(timer)))
                    .unwrap();
            },
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_precise_timer_ignores_a_paused_clock() {
    tokio::time::advance(HOUR).await;
    let (timer, start) = (Timer::precise().unwrap(), std::time::Instant::now());
    let paused_at = Instant::now();
    timer.sleep(ms(5)).await;
    let mut queue = timer.delay_queue();
    queue.insert((), ms(5));
    queue.next_expired().await;
    assert!(start.elapsed() >= ms(10));
    assert_eq!(Instant::now(), paused_at);
}

/// Notes the time of its wake-up. It wakes no thread, which would hold up the next waker.
#[derive(Default)]
struct Stopwatch(OnceLock<Instant>);

impl Wake for Stopwatch {
    fn wake(self: Arc<Self>) {
        let _ = self.0.set(Instant::now());
    }
}

/// Sleeps until each of `offsets` after a start that is at least `lead` away. Returns how late each
/// waker was called, and panics if one was early.
fn lateness(timer: &Timer, lead: Duration, offsets: &[Duration]) -> Vec<Duration> {
    let sleeps = until_set_up(lead, |lead| {
        let start = Instant::now() + lead;
        let arm = |&offset| {
            let woken = Arc::<Stopwatch>::default();
            let waker = Arc::clone(&woken).into();
            Some((register(&waker, timer.sleep_until(start + offset))?, woken))
        };
        let sleeps: Vec<_> = offsets.iter().map(arm).collect::<Option<_>>()?;
        (Instant::now() < start).then_some(sleeps)
    });
    let lateness = sleeps.iter().map(|(sleep, woken)| {
        while woken.0.get().is_none() {
            assert!(sleep.deadline().elapsed() < ms(60_000), "it was not woken");
            thread::sleep(ms(5));
        }
        let woken_at = *woken.0.get().unwrap();
        let early_by = sleep.deadline() - woken_at;
        assert!(early_by.is_zero(), "{early_by:?} early on {timer:?}");
        woken_at - sleep.deadline()
    });
    lateness.collect()
}

/// The deadlines are in pairs, so that some fall just after the wake-up for another.
#[test]
fn no_waker_is_called_before_its_deadline() {
    let pair = |n| [0, n].map(|gap| Duration::from_micros(1100 * n + 2 * gap));
    let offsets: Vec<_> = (0..150).flat_map(pair).collect();
    for timer in timers() {
        let runtime = workers();
        let _entered = runtime.enter();
        assert_eq!(lateness(&timer, ms(20), &offsets).len(), offsets.len());
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_precise_timer_can_be_less_than_half_a_millisecond_late() {
    let timer = Timer::precise().unwrap();
    for wait in [ms(1), ms(5)] {
        let is_punctual = |_| lateness(&timer, wait, &[Duration::ZERO])[0] < ms(1) / 2;
        assert!((0..1000).any(is_punctual), "after a wait of {wait:?}");
    }
}

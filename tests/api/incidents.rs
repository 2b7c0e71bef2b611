//! What a monitor shows of a service in trouble, while the trouble lasts.

use std::future::pending;
use std::sync::{Arc, Barrier, mpsc};
use std::task::Waker;
use std::thread;

use pairing_timer::deadline::{inherit, within};
use pairing_timer::{Duration, Instant, Monitor, Timer, timeout};
use tokio::task::{spawn, yield_now};
use tokio::time::advance;

use crate::support::*;

#[test]
fn overdue_rises_while_every_worker_is_blocked_and_then_falls() {
    for timer in timers() {
        let runtime = workers();
        let (monitor, deadline, sleep) = until_set_up(ms(50), |delay| {
            let (deadline, gate) = (Instant::now() + delay, Arc::new(Barrier::new(3)));
            let entered = runtime.enter();
            let (monitor, sleep) = (
                timer.monitor(),
                register(Waker::noop(), timer.sleep_until(deadline))?,
            );
            drop(entered);
            for gate in [gate.clone(), gate.clone()] {
                runtime.spawn(async move { [gate.wait(), gate.wait()] });
            }
            gate.wait();
            let is_in_time = Instant::now() < deadline;
            for behind in [ms(30), ms(60)].into_iter().filter(|_| is_in_time) {
                block_until(deadline + behind);
                let overdue = monitor.overdue();
                assert!(
                    (behind - ms(1)..=deadline.elapsed()).contains(&overdue),
                    "{overdue:?} on {timer:?}"
                );
            }
            gate.wait();
            is_in_time.then_some((monitor, deadline, sleep))
        });
        runtime.block_on(sleep);
        assert!((ms(60)..=deadline.elapsed()).contains(&monitor.lateness().max()));
        until_set_up(ms(1), |wait| {
            thread::sleep(wait);
            monitor.overdue().is_zero().then_some(())
        });
    }
}

#[test]
fn overdue_shows_blocked_workers_though_no_timer_is_waiting() {
    for timer in timers() {
        let (runtime, gate) = (workers(), Arc::new(Barrier::new(3)));
        let monitor = runtime.block_on(async {
            armed_soon(Waker::noop(), ms(5), |it| timer.sleep(it)).await;
            timer.monitor()
        });
        for gate in [gate.clone(), gate.clone()] {
            runtime.spawn(async move { [gate.wait(), gate.wait()] });
        }
        gate.wait();
        let _asks_the_workers = monitor.overdue();
        thread::sleep(ms(50));
        let overdue = monitor.overdue();
        gate.wait();
        assert!(overdue >= ms(49), "{overdue:?} on {timer:?}");
        until_set_up(ms(5), |wait| {
            thread::sleep(wait);
            monitor.overdue().is_zero().then_some(())
        });
    }
}

#[test]
fn a_runtime_that_is_out_of_block_on_with_no_timer_is_not_stalled() {
    for timer in timers() {
        let runtime = runtime(false);
        for _ in 0..100 {
            runtime.block_on(async { _ = register(Waker::noop(), timer.sleep(ms(5))) });
        }
        let monitor = runtime.block_on(async { timer.monitor() });
        thread::sleep(ms(10));
        assert_eq!([monitor.overdue(), monitor.overdue()], [Duration::ZERO; 2]);
    }
}

#[test]
fn overdue_is_zero_while_no_timer_is_due() {
    let with_slack = [
        Timer::builder().slack(HOUR).build().unwrap(),
        #[cfg(feature = "reactor")]
        Timer::builder().slack(HOUR).build_reactor(),
    ];
    let cases = timers().into_iter().map(|it| (it, HOUR));
    for (timer, delay) in cases.chain(with_slack.map(|it| (it, ms(2)))) {
        for runtime in [runtime(false), workers()] {
            runtime.block_on(async {
                let _sleep = armed_soon(Waker::noop(), delay, |it| timer.sleep(it));
                tokio::time::sleep(ms(10)).await;
                assert_eq!(timer.monitor().overdue(), Duration::ZERO, "{timer:?}");
            });
        }
    }
}

#[test]
fn a_deadline_from_long_ago_is_not_a_stall() {
    for timer in timers() {
        let runtime = runtime(false);
        let start = Instant::now();
        thread::sleep(ms(50));
        runtime.block_on(async {
            let polled_at = Instant::now();
            let _sleep = armed(timer.sleep_until(start + ms(2)));
            assert!(
                timer.monitor().overdue() <= polled_at.elapsed(),
                "{timer:?}"
            );
        });
    }
}

#[test]
fn a_paused_clock_is_not_behind_the_real_one() {
    let runtime = runtime(true);
    let (monitor, _sleep) = runtime.block_on(async {
        (
            Timer::default().monitor(),
            armed(pairing_timer::sleep(ms(1))),
        )
    });
    thread::sleep(ms(10));
    assert_eq!(monitor.overdue(), Duration::ZERO);
}

#[test]
fn lateness_includes_the_wait_behind_other_tasks() {
    for timer in timers() {
        let lateness = until_set_up(ms(10), |delay| {
            runtime(false).block_on(async {
                let (monitor, deadline) = (timer.monitor(), Instant::now() + delay);
                let (before, (woken, was_woken)) = (monitor.lateness(), mpsc::channel());
                let waker = Arc::new(OnWakeOrDrop::new(move || _ = woken.send(())));
                let sleep = register(&waker.into(), timer.sleep_until(deadline))?;
                (Instant::now() < deadline).then_some(())?;
                while was_woken.try_recv().is_err() {
                    yield_now().await;
                }
                spawn(async { thread::sleep(ms(40)) }).await.unwrap();
                sleep.await;
                Some(monitor.lateness().since(&before))
            })
        });
        assert!(
            lateness.count() == 1 && lateness.sum() >= ms(40),
            "{lateness:?} on {timer:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_a_map_and_a_channel_are_late_when_their_task_is() {
    let monitor = Timer::default().monitor();
    let (mut queue, mut map) = (Timer::default().delay_queue(), Timer::default().delay_map());
    let (sender, mut receiver) = Timer::default().delay_channel();
    queue.insert((), ms(10));
    map.insert((), (), ms(10));
    sender.insert((), ms(10)).unwrap();
    let all =
        armed(async { tokio::join!(queue.next_expired(), map.next_expired(), receiver.recv()) });
    advance(ms(17)).await;
    all.await;
    assert_eq!(
        (monitor.lateness().count(), monitor.lateness().sum()),
        (3, 3 * ms(7))
    );
}

fn timeouts_by_line(monitor: &Monitor) -> Vec<(u32, u64)> {
    let all = monitor.timeouts_by_location();
    assert!(all.iter().all(|it| it.0.file() == file!()), "{all:?}");
    assert_eq!(monitor.stats().timed_out, all.iter().map(|it| it.1).sum());
    all.iter().map(|it| (it.0.line(), it.1)).collect()
}

on_every_driver! {
    async fn only_the_timeouts_that_fail_are_counted(timer) {
        let (once, a) = (timer.timeout(ms(1), pending::<()>()), line!());
        let (often, b) = ([(); 3].map(|()| timer.timeout(ms(1), pending::<()>())), line!());
        timer.timeout(HOUR, timer.sleep(ms(1))).await.unwrap();
        timer.timeout(Duration::ZERO, async {}).await.unwrap();
        once.await.unwrap_err();
        futures::future::join_all(often.map(spawn)).await;
        assert_eq!(timeouts_by_line(&timer.monitor()), [(b, 3), (a, 1)]);
    }
}

#[tokio::test(start_paused = true)]
#[rustfmt::skip]
async fn a_scope_that_fails_on_an_inherited_deadline_counts_at_its_own_line() {
    let (healthy, _) = (within(HOUR, async {}), line!());
    let (hung, own) = (within(HOUR, pending::<()>()), line!());
    let (result, outer) = (within(ms(5), async { healthy.await.and(hung.await) }).await, line!());
    assert_eq!(result.unwrap().unwrap_err().location().unwrap().line(), outer);
    assert_eq!(timeouts_by_line(&Timer::default().monitor()), [(own, 1)]);

    // A part that is spawned fails whether it has started or is refused.
    let (part, spawned) = (|| inherit(pending::<()>()), line!());
    let (parts, outer) = (within(ms(5), async { [part(), part()] }).await.unwrap(), line!());
    for part in parts {
        assert_eq!(spawn(part).await.unwrap().unwrap_err().location().unwrap().line(), outer);
    }
    assert_eq!(timeouts_by_line(&Timer::default().monitor()), [(spawned, 2), (own, 1)]);
}

#[test]
fn a_timeout_is_counted_outside_any_runtime() {
    let before = Timer::default().stats().timed_out;
    futures::executor::block_on(timeout(ms(1), pending::<()>())).unwrap_err();
    assert!(Timer::default().stats().timed_out > before);
}

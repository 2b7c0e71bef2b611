//! Monitors: what they cover, what counts as late, and where live timers were made.

use std::future::pending;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::task::Waker;

use pairing_timer::{
    Duration, Instant, Lateness, Monitor, Timer, interval, sleep, sleep_until, timeout, timeout_at,
};
use tokio::time::advance;

use crate::support::*;

fn monitor() -> Monitor {
    Timer::default().monitor()
}

/// Has one sleep woken `late` after its deadline. The clock is paused, and is left on a whole millisecond.
async fn wake_late(late: Duration) {
    let wake_at = ms(late.as_millis() as u64 + 2);
    let sleep = armed(sleep(wake_at - late));
    advance(wake_at).await;
    sleep.await;
}

#[track_caller]
fn assert_within_a_quarter(reported: Duration, actual: Duration) {
    let allowed = actual..=actual + actual / 4;
    assert!(allowed.contains(&reported), "{reported:?} for {actual:?}");
}

#[test]
fn a_monitor_can_be_shared() {
    fn shareable<T: Clone + Send + Sync + UnwindSafe + RefUnwindSafe + 'static>() {}
    shareable::<Monitor>();
    shareable::<Lateness>();
}

#[test]
fn a_monitor_needs_a_runtime_or_a_precise_timer() {
    assert_panics_here("runtime", || Timer::default().monitor());
    #[cfg(feature = "reactor")]
    assert_panics_here("runtime", || Timer::reactor().monitor());
}

#[test]
fn a_monitor_reports_its_own_runtime_from_anywhere_and_after_the_shutdown() {
    for own in [runtime(true), runtime(false), workers()] {
        let monitor = own.block_on(async { monitor() });
        let far = own.block_on(async {
            own.spawn(sleep(ms(1))).await.unwrap();
            Some(armed(sleep(HOUR)))
        });
        let counts = || (monitor.stats().fired, monitor.stats().live);
        let other = runtime(true);
        other.block_on(async {
            let _others = [armed(sleep(HOUR)), armed(sleep(HOUR))];
            assert_eq!(counts(), (1, 1));
        });
        assert_eq!(
            std::thread::scope(|it| it.spawn(counts).join().unwrap()),
            (1, 1)
        );

        drop((far, own));
        let last = (monitor.stats(), monitor.lateness());
        for _ in 0..20 {
            runtime(true).block_on(async { sleep(ms(1)).await });
        }
        assert_eq!(counts(), (1, 0));
        assert_eq!((monitor.stats(), monitor.lateness()), last);
    }
}

#[cfg(feature = "reactor")]
#[tokio::test]
async fn a_monitor_covers_the_default_and_reactor_timers_whenever_they_started() {
    let _before = armed(Timer::reactor().sleep(HOUR));
    let monitors = [monitor(), Timer::reactor().monitor()];
    let with_slack = Timer::builder().slack(ms(3)).build_reactor();
    let precise = Timer::precise().unwrap();
    let _after = [Timer::default(), with_slack, precise].map(|it| armed(it.sleep(HOUR)));
    assert_eq!(monitors.map(|it| it.stats().live), [3, 3]);
}

#[test]
fn a_precise_timers_monitor_covers_only_that_timer_and_outlives_it() {
    let (timer, monitor) = until_set_up(ms(2), |delay| {
        let timer = Timer::precise().unwrap();
        let monitor = timer.monitor();
        futures::executor::block_on(register(Waker::noop(), timer.sleep(delay))?);
        Some((timer, monitor))
    });
    let _other = armed(Timer::precise().unwrap().sleep(HOUR));
    assert_eq!(monitor.stats(), timer.stats());
    drop(timer);
    assert_eq!((monitor.stats().armed, monitor.lateness().count()), (1, 1));
}

#[test]
fn a_monitor_does_not_keep_a_runtime() {
    for mut builder in [
        tokio::runtime::Builder::new_current_thread(),
        tokio::runtime::Builder::new_multi_thread(),
    ] {
        // The runtime's handle owns the callback.
        let token = std::sync::Arc::new(());
        let held = token.clone();
        builder.on_thread_park(move || _ = &held);
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let monitor = runtime.block_on(async {
            let monitor = monitor();
            tokio::spawn(sleep(HOUR));
            #[cfg(feature = "reactor")]
            tokio::spawn(Timer::reactor().sleep(HOUR));
            sleep(ms(1)).await;
            monitor
        });
        drop((builder, runtime));
        until_set_up(ms(1), |wait| {
            std::thread::sleep(wait);
            (std::sync::Arc::strong_count(&token) == 1).then_some(())
        });
        assert_eq!(monitor.stats().fired, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn lateness_is_within_a_quarter_from_a_microsecond_to_a_minute() {
    let (monitor, mut random) = (monitor(), fastrand::Rng::with_seed(26));
    let mut all = vec![Duration::from_micros(1), Duration::from_secs(60)];
    all.extend((0..200).map(|_| Duration::from_micros(1).mul_f64(6e7_f64.powf(random.f64()))));
    for &late in &all {
        let before = monitor.lateness();
        wake_late(late).await;
        let one = monitor.lateness().since(&before);
        assert_within_a_quarter(one.max(), late);
        assert_eq!(one.sum(), late);
        let buckets: Vec<_> = one.buckets().collect();
        assert!(matches!(&buckets[..], [(range, 1)] if range.contains(&late)));
        assert_eq!(before.since(&monitor.lateness()), Lateness::default());
    }

    all.sort();
    let lateness = monitor.lateness();
    assert_eq!((lateness.count(), lateness.max()), (202, all[201]));
    assert_eq!(lateness.sum(), all.iter().sum());
    for (q, rank) in [(0.0, 1), (0.1, 21), (0.5, 101), (0.99, 200), (1.0, 202)] {
        assert_within_a_quarter(lateness.quantile(q), all[rank - 1]);
    }
    let buckets: Vec<_> = lateness.buckets().collect();
    assert!(buckets.is_sorted_by(|a, b| a.0.end <= b.0.start));
    assert_eq!(buckets.iter().map(|it| it.1).sum::<u64>(), 202);
}

#[test]
fn an_empty_histogram_is_zero_and_a_quantile_is_a_fraction() {
    let empty = Lateness::default();
    assert_eq!((empty.count(), empty.buckets().count()), (0, 0));
    assert_eq!([empty.max(), empty.quantile(0.5)], [Duration::ZERO; 2]);
    for q in [-0.1, 99.0, f64::NAN] {
        assert_panics_here("between 0 and 1", || empty.quantile(q));
    }
}

#[tokio::test(start_paused = true)]
async fn a_postponed_timer_is_late_only_from_its_new_deadline() {
    let mut sleep = armed(sleep(ms(10)));
    sleep.as_mut().reset(Instant::now() + ms(500));
    advance(ms(507)).await;
    sleep.await;
    let lateness = monitor().lateness();
    assert_eq!((lateness.count(), lateness.max()), (1, ms(7)));
}

#[test]
fn a_blocked_thread_shows_as_lateness() {
    for timer in timers() {
        let lateness = until_set_up(ms(5), |delay| {
            runtime(false).block_on(async {
                let (monitor, deadline) = (timer.monitor(), Instant::now() + delay);
                let sleep = register(Waker::noop(), timer.sleep_until(deadline))?;
                (Instant::now() < deadline).then_some(())?;
                block_until(deadline + ms(30));
                // A timer from long ago neither counts, nor hides the one that waited.
                tokio::join!(timer.sleep_until(deadline - ms(5000)), sleep);
                assert!(monitor.lateness().max() <= deadline.elapsed());
                Some(monitor.lateness())
            })
        });
        assert_eq!(lateness.count(), 1);
        assert!(lateness.max() >= ms(30), "{lateness:?}");
    }
}

on_every_driver! {
    async fn timers_that_were_cancelled_or_came_overdue_are_not_late(timer) {
        let (monitor, past) = (timer.monitor(), timer.now() - ms(5000));
        timer.sleep_until(past).await;
        timer.timeout_at(past + ms(1), pending::<()>()).await.unwrap_err();
        let mut moved = armed(timer.sleep(HOUR));
        moved.as_mut().reset(past);
        moved.await;
        drop(armed(timer.sleep(HOUR)));
        assert_eq!(monitor.lateness().count(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_first_tick_after_a_stall_had_to_wait() {
    let mut ticks = interval(ms(100));
    ticks.tick().await;
    drop(armed(ticks.tick()));
    advance(ms(350)).await;
    for _ in 0..3 {
        ticks.tick().await;
    }
    let lateness = monitor().lateness();
    assert_eq!((lateness.count(), lateness.max()), (1, ms(250)));
}

#[tokio::test(start_paused = true)]
async fn timeouts_and_ticks_that_are_on_time_count_as_zero() {
    let start = Instant::now();
    timeout(ms(10), pending::<()>()).await.unwrap_err();
    timeout_at(start + HOUR, sleep_until(start + ms(20)))
        .await
        .unwrap();
    let mut ticks = interval(ms(10));
    for _ in 0..3 {
        ticks.tick().await;
    }
    let lateness = monitor().lateness();
    assert_eq!((lateness.count(), lateness.max()), (4, Duration::ZERO));
}

#[cfg(feature = "diagnostics")]
mod locations {
    use pairing_timer::{DelayMap, DelayQueue, FutureExt, deadline};

    use super::*;

    fn lines(monitor: &Monitor) -> Vec<(u32, u64)> {
        let live = monitor.live_by_location();
        assert!(live.iter().all(|it| it.0.file() == file!()), "{live:?}");
        live.iter().map(|it| (it.0.line(), it.1)).collect()
    }

    /// Checks that `$wait`, once polled, has one timer, which is at the line of this call.
    macro_rules! check {
        ($made:expr) => { check!($made, it => it) };
        ($made:expr, $it:pat => $wait:expr) => {{
            let $it = $made;
            let _waiting = armed($wait);
            assert_eq!(lines(&monitor()), [(line!(), 1)]);
        }};
    }

    #[tokio::test(start_paused = true)]
    #[rustfmt::skip]
    async fn every_kind_of_timer_is_at_its_callers_line() {
        let (timer, far, never) = (Timer::default(), Instant::now() + HOUR, pending::<()>);
        check!(sleep(HOUR));
        check!(sleep_until(far));
        check!(timer.sleep(HOUR));
        check!(timer.sleep_until(far));
        check!(timeout(HOUR, never()));
        check!(timeout_at(far, never()));
        check!(timer.timeout(HOUR, never()));
        check!(never().timeout_at(far));
        check!(deadline::within(HOUR, never()));
        check!(pairing_timer::interval_at(far, HOUR), mut it => it.tick());
        check!(interval(HOUR), mut it => async { loop { it.tick().await; } });
        check!(timer.interval(HOUR), mut it => async { it.reset_immediately(); loop { it.tick().await; } });
        check!(DelayQueue::new(), mut it => { it.insert(1, HOUR); it.insert(2, HOUR); it.next_expired() });
        check!(DelayQueue::default(), mut it => { it.insert(1, HOUR); it.next_expired() });
        check!(DelayQueue::with_capacity(1), mut it => { it.insert(1, HOUR); it.next_expired() });
        check!(timer.delay_queue(), mut it => { it.insert(1, HOUR); it.next_expired() });
        check!(DelayMap::new(), mut it => { it.insert(1, 1, HOUR); it.next_expired() });
        check!(timer.delay_map(), mut it => { it.insert(1, 1, HOUR); it.next_expired() });
        check!(pairing_timer::delay_queue::channel(), (tx, mut rx) => { tx.insert(1, HOUR).unwrap(); rx.recv() });
        #[cfg(feature = "tower")]
        check!(pairing_timer::tower::Timeout::new(tower::service_fn(|()| pending::<std::io::Result<()>>()), HOUR), mut it => tower::Service::call(&mut it, ()));
        #[cfg(feature = "http")]
        let stalled = axum::body::Body::from_stream(futures::stream::pending::<std::io::Result<String>>());
        #[cfg(feature = "http")]
        check!(pairing_timer::http::TimeoutBody::new(HOUR, stalled), it => http_body_util::BodyExt::collect(it));
        #[cfg(feature = "io")]
        let (stream, _peer) = tokio::io::duplex(1);
        #[cfg(feature = "io")]
        check!(pairing_timer::io::IdleTimeout::new(stream, HOUR), mut it => tokio::io::AsyncReadExt::read_u8(&mut it));
    }

    #[tokio::test(start_paused = true)]
    async fn a_wall_clock_sleep_is_at_its_callers_line() {
        let far = std::time::SystemTime::now() + HOUR;
        let (_sleep, line) = (armed(pairing_timer::sleep_until_wall(far)), line!());
        let live = monitor().live_by_location();
        assert!(
            live.iter()
                .any(|(at, count)| (at.file(), at.line(), *count) == (file!(), line, 1))
        );
    }

    #[tokio::test(start_paused = true)]
    async fn the_counts_follow_timers_as_they_fire_move_and_are_dropped() {
        let monitor = monitor();
        let (few, a) = ([(); 2].map(|()| armed(sleep(HOUR))), line!());
        let (mut many, b) = ([1, 2, 3, 9].map(|n| armed(sleep(ms(10 * n)))), line!());
        assert_eq!(lines(&monitor), [(b, 4), (a, 2)]);
        many[0].as_mut().reset(Instant::now() + HOUR);
        many[3].as_mut().reset(Instant::now());
        sleep(ms(50)).await;
        assert_eq!(lines(&monitor), [(a, 2), (b, 1)]);
        drop(few);
        many[1].as_mut().reset(Instant::now() + HOUR);
        assert!(poll_with(Waker::noop(), &mut many[1]).is_pending());
        assert_eq!(lines(&monitor), [(b, 2)]);
    }

    #[test]
    fn one_line_on_several_threads_has_one_count() {
        let (timer, both) = (Timer::precise().unwrap(), std::sync::Barrier::new(2));
        let (make, line) = (|| (armed(timer.sleep(HOUR)), both.wait()), line!());
        let _sleeps = std::thread::scope(|it| [it.spawn(make), it.spawn(make)].map(|it| it.join()));
        assert_eq!(lines(&timer.monitor()), [(line, 2)]);
    }
}

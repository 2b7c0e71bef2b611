use pairing_timer::MissedTickBehavior::{self, Burst, Delay, Skip};
use pairing_timer::{Duration, Instant, Timer, interval, interval_at};
use tokio::time::advance;

use crate::support::*;

on_every_driver! {
    async fn ticks_without_drift(timer) {
        let start = Instant::now() + ms(2);
        let mut ticks = timer.interval_at(start, ms(3));
        for n in 0..5 {
            assert_eq!(ticks.tick().await, start + n * ms(3));
            assert!(start.elapsed() >= n * ms(3));
        }
    }

    async fn the_deadline_is_the_instant_of_the_next_tick(timer) {
        let changes: [fn(&mut pairing_timer::Interval); 6] = [
            |_| {},
            |ticks| ticks.set_jitter(ms(2)),
            |ticks| ticks.set_period(ms(4)),
            |ticks| ticks.reset(),
            |ticks| ticks.reset_immediately(),
            |_| {},
        ];
        let mut ticks = timer.interval(ms(3));
        for change in changes {
            change(&mut ticks);
            assert_eq!(ticks.deadline(), ticks.tick().await);
        }
    }

    async fn is_a_stream_of_its_ticks(timer) {
        use futures::StreamExt;
        let start = Instant::now() + ms(2);
        let ticks: Vec<_> = timer.interval_at(start, ms(3)).take(3).collect().await;
        assert_eq!(ticks, [0, 3, 6].map(|n| start + ms(n)));
        assert!(start.elapsed() >= ms(6));
    }

    async fn huge_periods_and_resets_saturate(timer) {
        for (period, behavior) in [(3 * YEAR, Burst), (Duration::MAX, Burst), (Duration::MAX, Delay), (Duration::MAX, Skip)] {
            let mut ticks = timer.interval_at(Instant::now() - ms(50), period);
            ticks.set_missed_tick_behavior(behavior);
            ticks.tick().await;
            assert!(timer.timeout(ms(1), ticks.tick()).await.is_err());
            ticks.reset();
            ticks.reset_after(Duration::MAX);
            assert!(timer.timeout(ms(1), ticks.tick()).await.is_err());
            ticks.reset_immediately();
            ticks.tick().await;
            ticks.set_period(Duration::MAX);
            ticks.set_jitter(Duration::MAX);
            assert!(timer.timeout(ms(1), ticks.tick()).await.is_err());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn missed_ticks_follow_the_chosen_behavior() {
    for (behavior, expected) in [
        (Burst, [10, 20, 30]),
        (Delay, [10, 37, 47]),
        (Skip, [10, 30, 40]),
    ] {
        let mut ticks = interval(ms(10));
        ticks.set_missed_tick_behavior(behavior);
        let start = ticks.tick().await;
        advance(ms(27)).await;
        for millis in expected {
            assert_eq!(ticks.tick().await - start, ms(millis), "{behavior:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn each_reset_moves_the_next_tick() {
    let (start, mut ticks) = (Instant::now(), interval(ms(10)));
    ticks.reset();
    assert_eq!(ticks.tick().await - start, ms(10));
    ticks.reset_after(ms(3));
    assert_eq!(ticks.tick().await - start, ms(13));
    ticks.reset_immediately();
    assert_eq!(ticks.tick().await - start, ms(13));
    ticks.reset_at(start + ms(50));
    assert_eq!(ticks.tick().await - start, ms(50));
    assert_eq!(ticks.tick().await - start, ms(50) + ticks.period());
}

#[tokio::test(start_paused = true)]
async fn futures_select_takes_it_without_fuse() {
    use futures::StreamExt;
    let start = Instant::now();
    let (mut fast, mut slow) = (interval(ms(10)), interval_at(start + ms(25), HOUR));
    let mut fast_ticks = 0;
    loop {
        futures::select! {
            _ = fast.next() => fast_ticks += 1,
            _ = slow.next() => break,
        }
    }
    assert_eq!((fast_ticks, start.elapsed()), (3, ms(25)));
}

#[test]
fn a_zero_period_panics_at_the_callers_line() {
    let (now, zero, timer) = (Instant::now(), Duration::ZERO, Timer::default());
    assert_panics_here("`period` must be non-zero", || interval(zero));
    assert_panics_here("`period` must be non-zero", || interval_at(now, zero));
    assert_panics_here("`period` must be non-zero", || timer.interval(zero));
    assert_panics_here("`period` must be non-zero", || timer.interval_at(now, zero));
    assert_panics_here("`period` must be non-zero", || {
        interval(HOUR).set_period(zero)
    });
}

/// Each punctual timer, with each behavior that drops missed ticks.
fn punctual_cases() -> impl Iterator<Item = (Timer, MissedTickBehavior)> {
    let timers = [
        Timer::precise().unwrap(),
        // On other systems, the reactor timer is the default one.
        #[cfg(all(feature = "reactor", target_os = "linux"))]
        Timer::reactor(),
        #[cfg(all(feature = "reactor", target_os = "linux"))]
        Timer::builder().build_reactor(),
    ];
    (timers.into_iter()).flat_map(|timer| [(timer.clone(), Skip), (timer, Delay)])
}

/// Takes a tick that is `late`, and says whether that counted as a miss. Returns `None` if the
/// machine stalled, and so made the tick later than was asked for.
async fn counts_as_missed(
    timer: &Timer,
    behavior: MissedTickBehavior,
    late: Duration,
) -> Option<bool> {
    let now = Instant::now();
    let mut ticks = timer.interval_at(now - late, Duration::from_micros(250));
    ticks.set_missed_tick_behavior(behavior);
    let first = ticks.tick().await;
    let stalled = now.elapsed() > ms(1);
    let missed = ticks.tick().await != first + ticks.period();
    (!stalled).then_some(missed)
}

#[tokio::test]
async fn lateness_within_the_timers_rounding_or_slack_is_not_a_missed_tick() {
    let with_slack = [
        Timer::builder().slack(ms(20)).build().unwrap(),
        #[cfg(all(feature = "reactor", target_os = "linux"))]
        Timer::builder().slack(ms(20)).build_reactor(),
    ];
    let cases = punctual_cases().map(|(timer, behavior)| (timer, behavior, ms(1)));
    let slack_cases = (with_slack.into_iter())
        .flat_map(|timer| [Skip, Delay].map(|behavior| (timer.clone(), behavior, ms(20))));
    for (timer, behavior, slack) in cases.chain(slack_cases) {
        for (late, expected) in [(slack, false), (slack + ms(2), true)] {
            let missed = or_hang(async {
                loop {
                    match counts_as_missed(&timer, behavior, late).await {
                        Some(missed) => break missed,
                        None => tokio::task::yield_now().await,
                    }
                }
            });
            assert_eq!(missed.await, expected, "{timer:?}, {behavior:?}, {late:?}");
        }
    }
}

/// Four intervals are enough to make the reactor timer round. A stall of the machine is a true miss,
/// so this checks that each lost tick follows one, and does not count ticks.
#[tokio::test]
async fn several_fast_intervals_lose_ticks_only_to_a_stall() {
    for (timer, behavior) in punctual_cases() {
        let pacers = (0..4).map(async |n| {
            let period = Duration::from_micros(250);
            let mut ticks = timer.interval_at(Instant::now() + period / 4 * n, period);
            ticks.set_missed_tick_behavior(behavior);
            let mut due = ticks.tick().await;
            for _ in 0..300 {
                let late = due.elapsed();
                let next = ticks.tick().await;
                assert!(
                    next == due + period || late > ms(2),
                    "{timer:?}, {behavior:?}, {late:?}"
                );
                due = next;
            }
        });
        or_hang(futures::future::join_all(pacers)).await;
    }
}

#[tokio::test]
async fn a_fast_punctual_interval_gives_one_stale_tick() {
    for (timer, behavior) in punctual_cases() {
        let now = Instant::now();
        let mut ticks = timer.interval_at(now - ms(3), Duration::from_micros(200));
        ticks.set_missed_tick_behavior(behavior);
        assert!(ticks.tick().await < now && ticks.tick().await > now);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fast_default_interval_keeps_tokios_threshold() {
    let (start, period) = (Instant::now() - ms(3), Duration::from_micros(200));
    let (mut ours, mut theirs) = (
        interval_at(start, period),
        tokio::time::interval_at(start, period),
    );
    ours.set_missed_tick_behavior(Skip);
    theirs.set_missed_tick_behavior(Skip);
    for n in 0..10 {
        assert_eq!(
            [ours.tick().await, theirs.tick().await],
            [start + n * period; 2]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_period_counts_from_when_the_last_tick_was_due() {
    for behavior in [Burst, Delay, Skip] {
        for (waited, period, expected) in [(4, 30, [30, 60]), (4, 6, [6, 12]), (50, 7, [50, 57])] {
            let mut ticks = interval(ms(10));
            ticks.set_missed_tick_behavior(behavior);
            let start = ticks.tick().await;
            advance(ms(waited)).await;
            ticks.reset_after(HOUR);
            ticks.set_period(ms(period));
            assert_eq!(ticks.period(), ms(period));
            for millis in expected {
                assert_eq!(ticks.tick().await - start, ms(millis));
                assert_eq!(start.elapsed(), ms(millis));
            }
        }
    }
}

/// The default timer wakes once a millisecond, so it is late for most of these ticks.
#[tokio::test(start_paused = true)]
async fn setting_the_period_at_every_tick_keeps_the_rate() {
    let period = Duration::from_micros(200);
    let (start, mut ticks) = (Instant::now(), interval(period));
    for n in 0..100 {
        assert_eq!(ticks.tick().await, start + n * period);
        ticks.set_period(period);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_period_leaves_the_first_tick_alone() {
    let start = Instant::now() + ms(100);
    let mut ticks = interval_at(start, HOUR);
    ticks.set_period(ms(3));
    assert_eq!(
        [ticks.tick().await, ticks.tick().await],
        [start, start + ms(3)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_waiting_task_is_woken_for_a_new_period_or_jitter() {
    let changes: [fn(&mut pairing_timer::Interval); 2] = [
        |it| it.set_period(ms(5)),
        |it| it.set_jitter(Duration::ZERO),
    ];
    for change in changes {
        let (mut ticks, task) = (interval(ms(5)), Task::new());
        let start = ticks.tick().await;
        ticks.set_period(HOUR);
        ticks.set_jitter(ms(1));
        assert!(task.poll(&mut Box::pin(ticks.tick())).is_pending());
        change(&mut ticks);
        task.woken().await;
        assert!(start.elapsed().abs_diff(ticks.period()) <= ms(1));
    }
}

/// The task works for most of each period, so it is often late for a tick with little jitter.
#[tokio::test(start_paused = true)]
async fn jitter_keeps_the_schedule_and_the_order_and_misses_no_tick() {
    let period = ms(100);
    for behavior in [Burst, Delay, Skip] {
        for (most, sets_period) in [(ms(90), false), (ms(1000), false), (ms(1000), true)] {
            let start = Instant::now();
            let (mut ticks, mut previous) = (interval_at(start, period), None);
            ticks.set_missed_tick_behavior(behavior);
            ticks.set_jitter(most);
            for scheduled in (0..300).map(|n| start + n * period) {
                let due = ticks.tick().await;
                assert!((scheduled..=scheduled + most).contains(&due));
                assert!(previous < Some(due) && due <= Instant::now());
                previous = Some(due);
                advance(ms(80)).await;
                if sets_period {
                    ticks.set_period(period);
                }
            }
        }
    }
}

/// An even spread leaves some tenth of the range empty with a chance of under 1 in 10^21.
#[tokio::test(start_paused = true)]
async fn jitter_is_spread_over_its_range_between_ticks_and_between_intervals() {
    let most = ms(1000);
    let jittered = || {
        let mut ticks = interval(2 * most);
        ticks.set_jitter(most);
        (Instant::now(), ticks)
    };
    let tenth = |delay: Duration| (delay.as_millis() / 100).min(9) as usize;
    let (mut of_one, mut of_many) = ([0; 10], [0; 10]);
    let (start, mut ticks) = jittered();
    for n in 0..500 {
        of_one[tenth(ticks.tick().await - (start + n * 2 * most))] += 1;
    }
    for _ in 0..500 {
        let (start, mut ticks) = jittered();
        of_many[tenth(ticks.tick().await - start)] += 1;
    }
    assert!(
        !of_one.contains(&0) && !of_many.contains(&0),
        "{of_one:?}, {of_many:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn zero_jitter_returns_to_the_schedule_in_order() {
    let (start, mut ticks) = (Instant::now(), interval(ms(10)));
    ticks.set_missed_tick_behavior(Delay);
    ticks.set_jitter(ms(1000));
    let mut previous = ticks.tick().await;
    ticks.set_jitter(Duration::ZERO);
    for _ in 0..200 {
        let due = ticks.tick().await;
        assert!(due > previous);
        previous = due;
    }
    assert_eq!(previous, start + ms(2000));
}

#[tokio::test(start_paused = true)]
async fn with_jitter_a_stall_is_still_a_miss_and_a_reset_still_moves_the_schedule() {
    for (behavior, expected) in [(Burst, 200), (Delay, 1150), (Skip, 1100)] {
        let (start, mut ticks) = (Instant::now(), interval(ms(100)));
        let is_at = |due: Instant, millis| (ms(millis)..=ms(millis + 20)).contains(&(due - start));
        ticks.set_missed_tick_behavior(behavior);
        ticks.set_jitter(ms(20));
        ticks.tick().await;
        advance(ms(1050) - start.elapsed()).await;
        assert!(is_at(ticks.tick().await, 100));
        assert!(is_at(ticks.tick().await, expected), "{behavior:?}");
        ticks.reset_at(start + ms(50));
        assert!(is_at(ticks.tick().await, 50));
    }
}

#[tokio::test(start_paused = true)]
async fn setting_the_period_before_every_poll_neither_stops_the_ticks_nor_shortens_their_jitter() {
    let (start, most, mut calls) = (Instant::now(), ms(400), 0);
    let mut ticks = interval(ms(1000));
    ticks.set_jitter(most);
    ticks.tick().await;
    advance(ms(5000)).await;
    let mut tick = async || loop {
        calls += 1;
        ticks.set_period(ms(1000) + Duration::from_nanos(calls % 2));
        if let Ok(due) = tokio::time::timeout(ms(20), ticks.tick()).await {
            break due;
        }
    };
    let restart = tick().await;
    assert!((ms(5000)..=ms(5000) + most).contains(&(restart - start)));
    let mut delays = Duration::ZERO;
    for n in 1..=200 {
        delays += tick().await - (restart + n * ms(1000));
    }
    // The mean of 200 delays has a standard deviation of 8 ms.
    assert!((ms(140)..ms(260)).contains(&(delays / 200)), "{delays:?}");
}

/// Outside a runtime an overdue tick is ready by the clock, so it does not wait for the slack.
#[test]
fn a_new_period_makes_up_for_lateness_within_the_slack() {
    let timer = Timer::builder().slack(HOUR).build().unwrap();
    let start = Instant::now() - ms(50);
    let mut ticks = timer.interval_at(start, ms(1));
    futures::executor::block_on(ticks.tick());
    ticks.set_period(ms(2));
    assert_eq!(futures::executor::block_on(ticks.tick()), start + ms(2));
}

#[tokio::test(start_paused = true)]
async fn setting_the_same_period_changes_nothing() {
    let mut ticks = interval(ms(10));
    let start = ticks.tick().await;
    advance(ms(100)).await;
    ticks.set_period(ms(10));
    assert_eq!(ticks.tick().await, start + ms(10));
}

#[tokio::test(start_paused = true)]
async fn a_fleet_that_gets_a_shorter_period_stays_spread() {
    let (most, period) = (ms(60_000), ms(300_000));
    for sets_jitter_last in [false, true] {
        let (start, mut fleet) = (Instant::now(), Vec::new());
        for _ in 0..1000 {
            let mut ticks = interval(HOUR);
            ticks.tick().await;
            if !sets_jitter_last {
                ticks.set_jitter(most);
            }
            fleet.push(ticks);
        }
        advance(HOUR / 2).await;
        let firsts = fleet.iter_mut().map(async |ticks| {
            ticks.set_period(period);
            ticks.set_jitter(most);
            let first = ticks.tick().await;
            let second = ticks.tick().await - (start + HOUR / 2);
            assert!((period..=period + most).contains(&second));
            first.checked_duration_since(start + HOUR / 2).unwrap()
        });
        // An even spread puts 100 ticks into each tenth of the range, with a standard deviation of 10.
        let mut tenths = [0; 10];
        for delay in futures::future::join_all(firsts).await {
            tenths[(delay.div_duration_f64(most) * 10.0) as usize] += 1;
        }
        assert!(tenths.iter().all(|n| (30..200).contains(n)), "{tenths:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_period_and_jitter_that_keep_changing_do_not_stop_the_ticks() {
    let (mut ticks, mut count) = (interval(HOUR), 0);
    ticks.tick().await;
    for period in [HOUR, HOUR / 2].repeat(36 * 30) {
        ticks.set_period(period);
        ticks.set_jitter(period / 10);
        let next_change = Instant::now() + HOUR / 60;
        while (tokio::time::timeout_at(next_change, ticks.tick()).await).is_ok() {
            count += 1;
        }
    }
    assert!((35..=72).contains(&count), "{count} ticks in 36 hours");
}

#[tokio::test(start_paused = true)]
async fn an_immediate_tick_takes_no_jitter_and_the_next_one_does() {
    let (mut ticks, task) = (interval(HOUR), Task::new());
    ticks.set_jitter(HOUR / 12);
    for _ in 0..100 {
        advance(ms(10_000)).await;
        ticks.reset_immediately();
        let tick = task.poll(&mut Box::pin(ticks.tick()));
        assert_eq!(tick, std::task::Poll::Ready(Instant::now()));
    }
    let scheduled = Instant::now() + HOUR;
    let due = ticks.tick().await;
    assert!(scheduled < due && due <= scheduled + HOUR / 12);
}

on_every_driver! {
    async fn an_immediate_tick_wakes_a_waiting_task_and_comes_once(timer) {
        let (mut ticks, task) = (timer.interval_at(timer.now() + HOUR, HOUR), Task::new());
        for _ in 0..20 {
            assert!(task.poll(&mut Box::pin(ticks.tick())).is_pending());
            let before = timer.now();
            ticks.reset_immediately();
            let after = timer.now();
            task.woken().await;
            assert!((before..=after).contains(&ticks.tick().await));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_stall_a_new_period_counts_from_where_the_schedule_went_on() {
    // The tick for 5 s is taken at 32 s. `Burst` is forgiven the five that it still owes.
    for (behavior, expected) in [(Delay, [42, 52]), (Skip, [40, 50]), (Burst, [32, 42])] {
        let mut ticks = interval(ms(5000));
        ticks.set_missed_tick_behavior(behavior);
        let start = ticks.tick().await;
        advance(ms(32_000)).await;
        ticks.tick().await;
        ticks.set_period(ms(10_000));
        for seconds in expected {
            assert_eq!(
                ticks.tick().await - start,
                ms(1000) * seconds,
                "{behavior:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_shorter_period_before_a_late_first_tick_makes_no_burst() {
    let (start, mut ticks) = (Instant::now(), interval(HOUR));
    advance(HOUR / 2).await;
    ticks.set_period(ms(1000));
    assert_eq!(ticks.tick().await, start);
    assert_eq!(ticks.tick().await, start + HOUR / 2 + ms(1000));
}

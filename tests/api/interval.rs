use pairing_timer::MissedTickBehavior::{Burst, Delay, Skip};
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
}

#[tokio::test]
async fn a_fast_punctual_interval_gives_one_stale_tick() {
    for (timer, behavior) in
        (timers().into_iter().skip(1)).flat_map(|it| [(it.clone(), Skip), (it, Delay)])
    {
        let now = Instant::now();
        let mut ticks = timer.interval_at(now - ms(3), Duration::from_micros(200));
        ticks.set_missed_tick_behavior(behavior);
        assert!(ticks.tick().await < now && ticks.tick().await > now);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fast_default_interval_keeps_tokios_grace() {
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

//! Random sequences of ticks, stalls, resets and setters, under each missed-tick behavior.

use MissedTickBehavior::{Burst, Delay, Skip};
use fastrand::Rng;

use super::*;

const TIMER_LATENESS: Duration = Duration::from_millis(2);
const BEHAVIORS: [MissedTickBehavior; 3] = [Burst, Delay, Skip];

#[derive(Clone, Copy, Debug)]
enum Setter {
    Period(Duration),
    Jitter(Duration),
    Behavior(MissedTickBehavior),
}

/// A schedule, with a clock and a sequence of random numbers of its own.
#[derive(Clone, Debug)]
struct Run {
    times: TickTimes,
    now: Instant,
    /// The seed of the next tick's random number.
    seed: u64,
    last_due: Option<Instant>,
}

impl Run {
    /// Waits for the next tick, and returns when it was due.
    fn tick(&mut self) -> Instant {
        let due = self.times.due();
        (self.now, self.seed) = (self.now.max(due), self.seed + 1);
        let is_missed = |late| late > Duration::from_millis(5);
        (self.times).tick(self.now, is_missed, || Rng::with_seed(self.seed).u64(..));
        *self.last_due.insert(due)
    }

    fn ticks(mut self) -> [Instant; 8] {
        std::array::from_fn(|_| self.tick())
    }

    fn with(&self, setter: Setter) -> Self {
        let mut run = self.clone();
        let (times, draw) = (&mut run.times, || Rng::with_seed(self.seed).u64(..));
        match setter {
            Setter::Period(period) => times.set_period(period, self.now, TIMER_LATENESS),
            Setter::Jitter(most) => times.set_jitter(most, self.now, draw),
            Setter::Behavior(behavior) => times.missed_tick_behavior = behavior,
        }
        run
    }

    fn after(&self, wait: Duration) -> Self {
        let mut run = self.clone();
        run.now += wait;
        run
    }

    /// How many ticks there are in a row with no wait, up to `most`.
    fn burst(mut self, most: usize) -> usize {
        let now = self.now;
        (0..most).take_while(|_| self.tick() <= now).count()
    }

    /// Copies that differ only in the next tick's share of the jitter.
    fn fleet(&self) -> Vec<Self> {
        let member = |n: u64| {
            let mut run = self.clone();
            run.times.adjust().jitter_share = Some(n << 60);
            run
        };
        (0..16).map(member).collect()
    }
}

/// From 100 µs to an hour, with each order of magnitude about as likely.
fn span(rng: &mut Rng) -> Duration {
    Duration::from_micros(rng.u64(100..1000) << rng.u32(..23))
}

fn setters(rng: &mut Rng) -> [Setter; 3] {
    [
        Setter::Period(span(rng)),
        Setter::Jitter(span(rng) * rng.u32(..3)),
        Setter::Behavior(BEHAVIORS[rng.usize(..3)]),
    ]
}

/// Calls `check` after each step of each random sequence.
fn in_every_state(check: impl Fn(&Run, &mut Rng)) {
    let start = Instant::now() + Duration::from_secs(10_000);
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let mut run = Run {
            times: TickTimes::new(start, span(rng)),
            now: start,
            seed: rng.u32(..).into(),
            last_due: None,
        };
        run = run.with(Setter::Behavior(BEHAVIORS[seed as usize % 3]));
        for _ in 0..40 {
            match rng.u8(..12) {
                0..3 => _ = run.tick(),
                3..6 => run.now += span(rng),
                6 => run.times.reset_at(run.now + span(rng) - span(rng)),
                7 => run.times.reset_immediately(run.now),
                _ => run = run.with(setters(rng)[rng.usize(..3)]),
            }
            check(&run, rng);
        }
    }
}

#[test]
fn the_order_of_two_setters_does_not_matter() {
    in_every_state(|run, rng| {
        let [period, jitter, behavior] = setters(rng);
        for (a, b) in [(period, jitter), (period, behavior), (jitter, behavior)] {
            let (ab, ba) = (run.with(a).with(b), run.with(b).with(a));
            assert_eq!(ab.ticks(), ba.ticks(), "{a:?}, {b:?}, {run:?}");

            // On a real clock, time passes between the two. No tick differs by more than that.
            let gap = Duration::from_nanos(rng.u64(1..1000));
            let [ab, ba] = [(a, b), (b, a)].map(|(a, b)| run.with(a).after(gap).with(b).ticks());
            for (x, y) in ab.into_iter().zip(ba) {
                assert!(x.max(y) - x.min(y) <= gap, "{a:?}, {b:?}, {gap:?}, {run:?}");
            }
        }
    });
}

/// The schedule keeps up with lateness that jitter or the timer may have caused, and with no more.
#[test]
fn a_new_period_makes_no_burst() {
    in_every_state(|run, rng| {
        let period = span(rng);
        let changed = run.with(Setter::Period(period));
        let jitter = run.times.jitter_setting();
        let owed = (jitter + TIMER_LATENESS).div_duration_f64(period) as usize;
        let allowed = owed + 1 + usize::from(run.last_due.is_none());
        if period != run.times.period && allowed < 100 {
            assert!(changed.burst(100) <= allowed, "{period:?}, {run:?}");
        }
    });
}

#[test]
fn a_new_period_leaves_the_period_less_the_jitter_between_two_ticks() {
    in_every_state(|run, rng| {
        let period = span(rng) + Duration::from_nanos(1);
        let most = period.mul_f64(rng.f64());
        let mut run = run.with(Setter::Jitter(most));
        run.times.reset_immediately(run.now);
        run.tick();
        run = run.after(period.mul_f64(3.0 * rng.f64()));
        run = run.with(Setter::Period(period));
        let first = run.tick().max(run.now);
        let gap = run.tick().saturating_duration_since(first);
        assert!(gap + TIMER_LATENESS >= period - most, "{gap:?}, {run:?}");
    });
}

#[test]
fn no_setter_puts_a_tick_that_is_still_to_come_into_the_past() {
    in_every_state(|run, rng| {
        for setter in setters(rng) {
            if run.times.due() > run.now {
                let due = run.with(setter).times.due();
                assert!(due + TIMER_LATENESS >= run.now, "{setter:?}, {run:?}");
            }
        }
    });
}

/// Jitter that is longer than the period holds ticks back, and those are owed when it is shortened.
#[test]
fn a_new_jitter_or_behavior_brings_no_tick_before_its_scheduled_time() {
    in_every_state(|run, rng| {
        let [_, jitter, behavior] = setters(rng);
        let times = &run.times;
        let behind = run.now.saturating_duration_since(times.scheduled);
        let allowed = 1 + behind.div_duration_f64(times.period) as usize;
        for setter in [jitter, behavior].into_iter().filter(|_| allowed < 100) {
            assert!(
                run.with(setter).burst(100) <= allowed,
                "{setter:?}, {run:?}"
            );
        }
    });
}

#[test]
fn a_longer_period_never_brings_a_tick_forward_unless_it_replaces_a_reset() {
    in_every_state(|run, rng| {
        if run.times.placement == Placement::Period {
            let longer = run.with(Setter::Period(run.times.period + span(rng)));
            assert!(longer.times.due() >= run.times.due(), "{run:?}");
        }
    });
}

#[test]
fn a_shorter_jitter_never_puts_a_tick_off() {
    in_every_state(|run, rng| {
        let shorter = run.with(Setter::Jitter(
            run.times.jitter_setting().mul_f64(rng.f64()),
        ));
        assert!(shorter.times.due() <= run.times.due(), "{run:?}");
    });
}

/// The members of a fleet have shares of jitter a sixteenth apart. Of those whose tick is still to come
/// before a change, at most two may then tick within a 32nd of the jitter.
#[test]
fn jitter_spreads_a_fleet_after_any_change() {
    in_every_state(|run, rng| {
        let most = span(rng) + 100 * TIMER_LATENESS;
        let (period, jitter) = (Setter::Period(span(rng)), Setter::Jitter(most));
        let gap = Duration::from_nanos(rng.u64(..1000));
        // What an earlier, shorter jitter left depends on the share, so it cannot be copied to a fleet.
        let mut run = run.clone();
        run.times.adjust().earlier_delay = None;
        let double = Setter::Jitter(most * 2);
        for setters in [
            &[jitter][..],
            &[period, jitter],
            &[jitter, period],
            &[double, jitter],
        ] {
            let mut dues = Vec::new();
            for member in run.fleet().into_iter().filter(|it| it.times.due() > it.now) {
                let changed =
                    (setters.iter()).fold(member, |it, &setter| it.with(setter).after(gap));
                dues.push(changed.times.due());
            }
            // Ticks stay in order, so those that wait for the previous one all follow it at once.
            dues.retain(|&due| Some(due - gap - Duration::from_nanos(1)) > run.last_due);
            dues.sort();
            let is_spread = dues
                .windows(3)
                .all(|it| it[2].max(run.now) - it[0].max(run.now) > most / 32);
            assert!(is_spread, "{setters:?}, {run:?}");
        }
    });
}

#[test]
fn an_immediate_tick_is_due_now_whatever_the_jitter() {
    in_every_state(|run, rng| {
        let mut run = run.clone();
        run.times.reset_immediately(run.now);
        assert_eq!(run.times.due(), run.now);
        assert_eq!(run.with(Setter::Jitter(span(rng))).tick(), run.now);
    });
}

#[test]
fn ticks_stay_in_order_unless_a_reset_goes_back() {
    in_every_state(|run, _| {
        if run.times.placement == Placement::Period {
            assert!(Some(run.times.due()) > run.last_due, "{run:?}");
        }
    });
}

/// Two settings alternate, many times in each period. Each tick still comes within the longer period and
/// the longer jitter of the one before.
#[test]
fn settings_that_keep_changing_do_not_stop_the_ticks() {
    in_every_state(|run, rng| {
        let period = span(rng) + Duration::from_nanos(1);
        let most = period.mul_f64(rng.f64());
        let settings = [
            (period, most),
            (period / rng.u32(1..4), most.mul_f64(rng.f64())),
        ];
        let step = period / rng.u32(5..60);
        let mut run = run.with(Setter::Period(period)).with(Setter::Jitter(most));
        run.times.reset_immediately(run.now);
        let (mut last, mut ticks) = (run.tick(), 0);
        for &(new_period, new_most) in settings.iter().cycle() {
            run = (run.with(Setter::Period(new_period))).with(Setter::Jitter(new_most));
            let next_change = run.now + step;
            while run.times.due() <= next_change {
                (last, ticks) = (run.tick(), ticks + 1);
            }
            run.now = next_change;
            assert!(run.now <= last + period + most, "{settings:?}, {run:?}");
            if ticks >= 3 {
                break;
            }
        }
    });
}

#[test]
fn setters_before_every_poll_do_not_put_the_tick_off() {
    in_every_state(|run, rng| {
        // No span has odd nanoseconds, so this period is new, and replaces any reset.
        let (period, most) = (span(rng) + Duration::from_nanos(1), span(rng));
        let mut run = run.with(Setter::Period(period)).with(Setter::Jitter(most));
        let latest = run.times.due().max(run.now) + most + Duration::from_micros(1);
        let step = (latest - run.now) / 10;
        for nanos in [1, 0].repeat(6).into_iter().map(Duration::from_nanos) {
            run = (run.with(Setter::Period(period + nanos))).with(Setter::Jitter(most + nanos));
            if run.times.due() <= run.now {
                return;
            }
            run.now += step;
        }
        panic!("no tick came: {run:?}");
    });
}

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
    schedule: Schedule,
    now: Instant,
    /// The seed of the next tick's random number.
    seed: u64,
    last_due: Option<Instant>,
}

impl Run {
    /// Waits for the next tick, and returns when it was due.
    fn tick(&mut self) -> Instant {
        let due = self.schedule.due();
        (self.now, self.seed) = (self.now.max(due), self.seed + 1);
        let is_missed = |late| late > Duration::from_millis(5);
        (self.schedule).tick(self.now, is_missed, || Rng::with_seed(self.seed).u64(..));
        *self.last_due.insert(due)
    }

    fn ticks(mut self) -> [Instant; 8] {
        std::array::from_fn(|_| self.tick())
    }

    fn with(&self, setter: Setter) -> Self {
        let mut run = self.clone();
        let (schedule, draw) = (&mut run.schedule, || Rng::with_seed(self.seed).u64(..));
        match setter {
            Setter::Period(period) => schedule.set_period(period, self.now, TIMER_LATENESS),
            Setter::Jitter(most) => schedule.set_jitter(most, self.now, TIMER_LATENESS, draw),
            Setter::Behavior(behavior) => schedule.missed_tick_behavior = behavior,
        }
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
            run.schedule.adjust().jitter_share = Some(n << 60);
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
            schedule: Schedule::new(start, span(rng)),
            now: start,
            seed: rng.u32(..).into(),
            last_due: None,
        };
        run = run.with(Setter::Behavior(BEHAVIORS[seed as usize % 3]));
        for _ in 0..40 {
            match rng.u8(..12) {
                0..3 => _ = run.tick(),
                3..6 => run.now += span(rng),
                6 => run.schedule.reset_at(run.now + span(rng) - span(rng)),
                7 => run.schedule.reset_immediately(run.now),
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
        }
    });
}

/// The schedule keeps up with lateness that jitter or the timer may have caused, and with no more.
#[test]
fn a_new_period_makes_no_burst() {
    in_every_state(|run, rng| {
        let period = span(rng);
        let changed = run.with(Setter::Period(period));
        let jitter = run.schedule.jitter_setting();
        let owed = (jitter + TIMER_LATENESS).div_duration_f64(period) as usize;
        let allowed = owed + 1 + usize::from(run.last_due.is_none());
        if period != run.schedule.period && allowed < 100 {
            assert!(changed.burst(100) <= allowed, "{period:?}, {run:?}");
        }
    });
}

#[test]
fn no_setter_puts_a_tick_that_is_still_to_come_into_the_past() {
    in_every_state(|run, rng| {
        // Setters at one instant count as one change, so this starts a new one.
        let mut run = run.clone();
        run.now += Duration::from_nanos(1);
        for setter in setters(rng) {
            if run.schedule.due() > run.now {
                let due = run.with(setter).schedule.due();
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
        let schedule = &run.schedule;
        let behind = run.now.saturating_duration_since(schedule.scheduled);
        let allowed = 1 + behind.div_duration_f64(schedule.period) as usize;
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
        let mut run = run.clone();
        run.now += Duration::from_nanos(1);
        if run.schedule.placement == Placement::Period {
            let longer = run.with(Setter::Period(run.schedule.period + span(rng)));
            assert!(longer.schedule.due() >= run.schedule.due(), "{run:?}");
        }
    });
}

/// The members of a fleet have shares of jitter a sixteenth apart. Of those whose tick is still to come
/// before a change, at most two may then tick within a 32nd of the jitter.
#[test]
fn jitter_spreads_a_fleet_after_any_change() {
    in_every_state(|run, rng| {
        let most = span(rng) + 100 * TIMER_LATENESS;
        let (period, jitter) = (Setter::Period(span(rng)), Setter::Jitter(most));
        let mut run = run.clone();
        run.now += Duration::from_nanos(1);
        for setters in [&[jitter][..], &[period, jitter]] {
            let mut dues = Vec::new();
            for member in run
                .fleet()
                .into_iter()
                .filter(|it| it.schedule.due() > it.now)
            {
                let changed = setters.iter().fold(member, |it, &setter| it.with(setter));
                dues.push(changed.schedule.due());
            }
            // Ticks stay in order, so those that wait for the previous one all follow it at once.
            dues.retain(|&due| Some(due - Duration::from_nanos(1)) != run.last_due);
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
        run.schedule.reset_immediately(run.now);
        assert_eq!(run.schedule.due(), run.now);
        assert_eq!(run.with(Setter::Jitter(span(rng))).tick(), run.now);
    });
}

#[test]
fn ticks_stay_in_order_unless_a_reset_goes_back() {
    in_every_state(|run, _| {
        if run.schedule.placement == Placement::Period {
            assert!(Some(run.schedule.due()) > run.last_due, "{run:?}");
        }
    });
}

#[test]
fn setters_before_every_poll_do_not_put_the_tick_off() {
    in_every_state(|run, rng| {
        // No span has odd nanoseconds, so this period is new, and replaces any reset.
        let (period, most) = (span(rng) + Duration::from_nanos(1), span(rng));
        let mut run = run.with(Setter::Period(period)).with(Setter::Jitter(most));
        let latest = run.schedule.due().max(run.now) + most + Duration::from_micros(1);
        let step = (latest - run.now) / 10;
        for nanos in [1, 0].repeat(6).into_iter().map(Duration::from_nanos) {
            run = (run.with(Setter::Period(period + nanos))).with(Setter::Jitter(most + nanos));
            if run.schedule.due() <= run.now {
                return;
            }
            run.now += step;
        }
        panic!("no tick came: {run:?}");
    });
}

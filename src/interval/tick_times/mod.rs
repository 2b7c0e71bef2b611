//! The arithmetic of an interval: when its next tick is due. It reads no clock and has no timer.
//!
//! A tick has a *scheduled* time, which is a period after the *anchor* that the tick before left, or
//! where a reset put it. It is *due* its jitter later.
//!
//! `set_period` moves the scheduled time and never reads the jitter. `set_jitter` changes the delay and
//! never reads the scheduled time. So their order cannot matter. Neither counts from the time of its call
//! except to bring a tick forward, so no series of calls puts a tick off beyond the longest period and
//! jitter among them.

use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior};

use crate::clock::after;

#[cfg(test)]
mod tests;

#[derive(Clone, Debug)]
pub(super) struct TickTimes {
    period: Duration,
    pub(super) missed_tick_behavior: MissedTickBehavior,
    /// The next tick's time, without jitter.
    scheduled: Instant,
    placement: Placement,
    /// The time that the period counts from. `None` before the first tick.
    anchor: Option<Instant>,
    /// Boxed, so that an interval whose period and jitter are never set stays small.
    adjustments: Option<Box<Adjustments>>,
}

/// What chose the next tick's scheduled time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Placement {
    /// The period, or the interval's start.
    Period,
    /// A reset, which may go back to before the previous tick.
    Reset,
    /// A reset to now, which takes no jitter.
    Immediate,
}

#[derive(Clone, Debug, Default)]
struct Adjustments {
    most_jitter: Duration,
    /// The next tick's share of `most_jitter`, in parts of 2⁶⁴. It is drawn once for each tick, or a tick
    /// that is moved often would come at the earliest of many delays.
    jitter_share: Option<u64>,
    /// When the previous tick was due.
    previous_due: Option<Instant>,
    /// What `set_period` has recorded since the last tick or reset.
    period_change: Option<PeriodChange>,
    /// What a shorter jitter has recorded since the last tick or reset.
    earlier_delay: Option<EarlierDelay>,
}

#[derive(Clone, Copy, Debug)]
struct PeriodChange {
    /// When the period was last set.
    at: Instant,
    /// How late a tick may be through the timer's own fault. The next tick makes up for that much.
    timer_lateness: Duration,
    /// When a new period first found the scheduled time past. The tick is due no earlier. Later changes
    /// leave this alone, or a loop that set the period before each poll could put the tick off for ever.
    overdue_at: Option<Instant>,
}

/// The delay that the next tick had before its jitter was shortened. The new delay alone could put the
/// ticks of a whole fleet into the past, and they would come together.
#[derive(Clone, Copy, Debug)]
struct EarlierDelay {
    delay: Duration,
    /// The earlier delay holds the tick no later than this: the new delay, counted from the change.
    until: Instant,
}

impl TickTimes {
    pub(super) fn new(start: Instant, period: Duration) -> Self {
        Self {
            period,
            missed_tick_behavior: MissedTickBehavior::default(),
            scheduled: start,
            placement: Placement::Period,
            anchor: None,
            adjustments: None,
        }
    }

    pub(super) fn period(&self) -> Duration {
        self.period
    }

    /// When the next tick is due.
    #[inline]
    pub(super) fn due(&self) -> Instant {
        match &self.adjustments {
            None => self.scheduled,
            Some(adjustments) => adjustments.due(self.scheduled, self.placement),
        }
    }

    /// Takes the next tick at `now`. `is_missed` says whether a given lateness is a miss, and `draw`
    /// gives a random number.
    #[inline]
    pub(super) fn tick(
        &mut self,
        now: Instant,
        is_missed: impl FnOnce(Duration) -> bool,
        draw: impl FnOnce() -> u64,
    ) {
        let (mut anchor, mut latest_due) = (self.scheduled, self.scheduled);
        if self.adjustments.is_some() {
            let due = self.due();
            anchor = self.restart(due).unwrap_or(anchor);
            // Jitter can bring two ticks close together, and so make the task late for the second. So
            // lateness counts from the latest time that jitter could have chosen.
            latest_due = (after(self.scheduled, self.most_jitter()).max(due)).max(anchor);
            self.adjust().start_next_tick(due, draw);
        }
        let behavior = self.missed_tick_behavior;
        if behavior != MissedTickBehavior::Burst
            && is_missed(now.saturating_duration_since(latest_due))
        {
            anchor = match behavior {
                MissedTickBehavior::Skip => last_multiple(anchor, self.period, now),
                _ => now,
            };
        }
        self.anchor = Some(anchor);
        self.scheduled = after(anchor, self.period);
        self.placement = Placement::Period;
    }

    pub(super) fn reset_at(&mut self, scheduled: Instant) {
        (self.scheduled, self.placement) = (scheduled, Placement::Reset);
        if let Some(adjustments) = &mut self.adjustments {
            adjustments.forget_changes();
        }
    }

    pub(super) fn reset_immediately(&mut self, now: Instant) {
        self.reset_at(now);
        self.placement = Placement::Immediate;
    }

    pub(super) fn set_period(&mut self, period: Duration, now: Instant, timer_lateness: Duration) {
        if period == self.period {
            return;
        }
        let is_shorter = period < std::mem::replace(&mut self.period, period);
        let mut overdue_at = self.period_change().and_then(|it| it.overdue_at);
        if let Some(anchor) = self.anchor {
            // The scheduled time moves no further back than now, so that a fleet which is changed together
            // still takes its jitter. But a pacer keeps its rate, however late its timer is.
            let (wanted, earliest) = (after(anchor, period), self.scheduled.min(now));
            self.scheduled = match is_shorter && earliest <= after(wanted, timer_lateness) {
                true => wanted,
                false => wanted.max(earliest),
            };
            self.placement = Placement::Period;
            if after(self.scheduled, timer_lateness) < now {
                overdue_at.get_or_insert(now);
            }
        }
        self.adjust().period_change = Some(PeriodChange {
            at: now,
            timer_lateness,
            overdue_at,
        });
    }

    pub(super) fn set_jitter(&mut self, most: Duration, now: Instant, draw: impl FnOnce() -> u64) {
        if most == self.jitter_setting() {
            return;
        }
        let adjustments = self.adjust();
        adjustments.jitter_share.get_or_insert_with(draw);
        let mut delay = adjustments.delay();
        adjustments.most_jitter = most;
        if adjustments.delay() < delay {
            let mut until = after(now, adjustments.delay());
            if let Some(earlier) = adjustments.earlier_delay.filter(|it| it.until > now) {
                (delay, until) = (delay.max(earlier.delay), until.min(earlier.until));
            }
            adjustments.earlier_delay = Some(EarlierDelay { delay, until });
        }
    }

    /// Where the schedule starts again after the tick that is `due`, if the period was set when that tick
    /// was later than jitter and the timer can explain.
    fn restart(&self, due: Instant) -> Option<Instant> {
        let change = self.period_change()?;
        let allowed = match self.anchor {
            Some(_) => self.most_jitter(),
            // A new period keeps to the interval's start, unless it would owe the second tick too.
            None => self.most_jitter().max(self.period),
        };
        let latest = after(after(self.scheduled, allowed), change.timer_lateness);
        (latest < change.at).then(|| change.at.max(due))
    }

    /// The most jitter that the next tick can have.
    fn most_jitter(&self) -> Duration {
        match self.placement {
            Placement::Immediate => Duration::ZERO,
            _ => self.jitter_setting(),
        }
    }

    fn jitter_setting(&self) -> Duration {
        (self.adjustments.as_ref()).map_or(Duration::ZERO, |it| it.most_jitter)
    }

    fn period_change(&self) -> Option<PeriodChange> {
        self.adjustments.as_ref()?.period_change
    }

    fn adjust(&mut self) -> &mut Adjustments {
        self.adjustments.get_or_insert_default()
    }
}

impl Adjustments {
    /// When a tick with this scheduled time and placement is due.
    fn due(&self, scheduled: Instant, placement: Placement) -> Instant {
        if placement == Placement::Immediate {
            return scheduled;
        }
        let previous_due = self.previous_due.filter(|_| placement == Placement::Period);
        let lower_bounds = [
            (self.earlier_delay).map(|it| after(scheduled, it.delay).min(it.until)),
            self.period_change.and_then(|it| it.overdue_at),
            previous_due.map(|it| after(it, Duration::from_nanos(1))),
        ];
        (lower_bounds.into_iter().flatten()).fold(after(scheduled, self.delay()), Instant::max)
    }

    /// The next tick's share of the jitter.
    fn delay(&self) -> Duration {
        let share = u128::from(self.jitter_share.unwrap_or(0));
        // The nanoseconds of 100 years fit in 64 bits.
        Duration::from_nanos(((share * (self.most_jitter.as_nanos() + 1)) >> 64) as u64)
    }

    fn start_next_tick(&mut self, previous_due: Instant, draw: impl FnOnce() -> u64) {
        self.previous_due = Some(previous_due);
        self.jitter_share = (!self.most_jitter.is_zero()).then(draw);
        self.forget_changes();
    }

    fn forget_changes(&mut self) {
        (self.period_change, self.earlier_delay) = (None, None);
    }
}

/// The latest time up to `now` that is a whole number of periods after `start`.
fn last_multiple(start: Instant, period: Duration, now: Instant) -> Instant {
    // The remainder is less than the period, whose nanoseconds fit in 64 bits.
    let phase = now.saturating_duration_since(start).as_nanos() % period.as_nanos();
    now - Duration::from_nanos(phase as u64)
}

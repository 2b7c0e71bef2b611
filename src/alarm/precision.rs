//! When a reactor or precise timer wakes for a deadline.

use std::time::Duration;

use super::Caller;
use crate::clock::Tick;

/// A processor is slow to wake from a longer wait than this. So such a wait ends early by an eighth,
/// but by no less and no more than the two bounds, and a short wait follows.
const LONG_WAIT: Duration = Duration::from_micros(300);
const EARLY_BY: [Duration; 2] = [Duration::from_micros(100), Duration::from_micros(200)];

/// How a timer trades lateness for processor time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precision {
    /// It fires this long after the earliest deadline, so that the deadlines between share a wake-up.
    Slack(Duration),
    /// It wakes this long before each deadline, and stays awake until then.
    Spin(Duration),
}

impl Precision {
    pub(crate) const EXACT: Self = Self::Spin(Duration::ZERO);

    pub(crate) fn new(slack: Duration, spin: Duration) -> Self {
        match slack {
            Duration::ZERO => Self::Spin(spin),
            _ => Self::Slack(slack),
        }
    }

    pub(crate) fn slack(self) -> Duration {
        match self {
            Self::Slack(slack) => slack,
            Self::Spin(_) => Duration::ZERO,
        }
    }

    /// Whether a timer for `at` is to stay awake at `now`.
    pub(super) fn spins(self, at: Tick, now: Tick) -> bool {
        matches!(self, Self::Spin(margin) if (at.minus(margin)..at).contains(&now) && at != Tick::NEVER)
    }

    /// When an alarm that is armed for `at` is to fire. A timer that comes in overdue waits for no slack.
    pub(super) fn fire_time(self, at: Tick, now: Tick, caller: Caller) -> Tick {
        match caller != Caller::Handler && at <= now {
            true => at,
            false => at.after(self.slack()),
        }
    }

    /// When that alarm is to wake its handler next, which is not before `now`.
    pub(super) fn wake_time(self, at: Tick, now: Tick, caller: Caller) -> Tick {
        let awake_from = match self {
            Self::Spin(margin) if at != Tick::NEVER => at.minus(margin).max(now),
            _ => return self.fire_time(at, now, caller).max(now),
        };
        match awake_from.since(now) {
            wait if wait > LONG_WAIT => {
                awake_from.minus((wait / 8).clamp(EARLY_BY[0], EARLY_BY[1]))
            }
            _ => awake_from,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times at which the handler is woken for a deadline, until it may fire or spin, in microseconds.
    fn wake_ups(precision: Precision, deadline: u64) -> Vec<u64> {
        let (at, mut now, mut all) = (Tick(deadline * 1000), Tick::MIN, Vec::new());
        while now < at && !precision.spins(at, now) {
            now = precision.wake_time(at, now, Caller::Handler);
            all.push(now.0 / 1000);
        }
        all
    }

    #[test]
    fn only_a_long_wait_with_no_slack_ends_early() {
        let (none, some) = (Duration::ZERO, Duration::from_micros(60));
        assert_eq!(wake_ups(Precision::EXACT, 300), [300]);
        assert_eq!(wake_ups(Precision::EXACT, 1000), [875, 1000]);
        assert_eq!(wake_ups(Precision::EXACT, 10_000), [9800, 10_000]);
        assert_eq!(wake_ups(Precision::new(none, some), 10_000), [9740, 9940]);
        assert_eq!(wake_ups(Precision::new(some, some), 10_000), [10_060]);
    }
}

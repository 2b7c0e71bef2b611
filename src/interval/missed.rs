//! When a tick counts as missed.

use std::time::Duration;

use crate::driver::DriverChoice;

/// tokio counts a tick as missed when it is taken more than this late.
const TOKIO_THRESHOLD: Duration = Duration::from_millis(5);

/// tokio rounds deadlines up by as much as this, so its threshold already allows for that much slack.
const TOKIO_ROUNDING: Duration = Duration::from_millis(1);

/// Lateness that a timer may cause by itself: a millisecond of rounding or slack, and as
/// much again for the system to wake the thread. Skipping ticks for that would give an interval a
/// lower rate than it has on tokio's timer.
const TIMER_LATENESS: Duration = Duration::from_millis(2);

/// The most lateness that a timer on `driver` may cause by itself, with its slack.
pub(super) fn timer_lateness(driver: &DriverChoice) -> Duration {
    TIMER_LATENESS.saturating_add(driver.slack().saturating_sub(TOKIO_ROUNDING))
}

/// Whether a tick that is taken `late` counts as missed.
pub(super) fn is_missed(late: Duration, period: Duration, driver: &DriverChoice) -> bool {
    // Most ticks return here, which saves the clock readings that `is_punctual` takes.
    if late <= TIMER_LATENESS {
        return false;
    }
    if !driver.is_punctual() {
        return late > TOKIO_THRESHOLD;
    }
    is_missed_on_punctual_timer(late, period, driver.slack())
}

fn is_missed_on_punctual_timer(late: Duration, period: Duration, slack: Duration) -> bool {
    let late = late.saturating_sub(slack.saturating_sub(TOKIO_ROUNDING));
    late > TOKIO_THRESHOLD || late >= period + TIMER_LATENESS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_punctual_timer_allows_for_its_own_lateness_and_no_more() {
        // In microseconds: the period, the slack, and the greatest lateness that is not a miss.
        for [period, slack, allowed] in [
            [200, 0, 2199],
            [200, 1000, 2199],
            [200, 20_000, 21_199],
            [10_000, 0, 5000],
            [10_000, 1000, 5000],
            [10_000, 20_000, 24_000],
        ] {
            let us = Duration::from_micros;
            let missed = |late| is_missed_on_punctual_timer(us(late), us(period), us(slack));
            assert!(!missed(allowed) && missed(allowed + 1), "{period}, {slack}");
        }
    }
}

//! Choosing when the reactor alarm fires, so that close deadlines can share a wake-up.

use std::time::Duration;

use crate::clock::Tick;

/// How late a reactor timer may fire, in order to share a wake-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slack {
    /// None while deadlines are sparse. While they are dense, each is rounded up to a whole
    /// millisecond, so that the runtime wakes no more often than it would for tokio's timer.
    Adaptive,
    Fixed(Duration),
}

impl Slack {
    pub(crate) fn at_most(self) -> Duration {
        match self {
            Self::Adaptive => STEP,
            Self::Fixed(slack) => slack,
        }
    }
}

/// Dense deadlines are rounded up to a multiple of this.
const STEP: Duration = Duration::from_millis(1);
/// What one dense wake-up adds to the bucket. It is more than `STEP`, so that the bucket stays full
/// while the alarm fires at every step.
const COST: Duration = Duration::from_micros(1250);
/// Rounding starts when the bucket holds more than this. A burst of eight deadlines stays exact.
const BURST: Duration = Duration::from_millis(10);

/// Detects dense deadlines with a leaky bucket. A wake-up is dense if it leaves another deadline less
/// than `STEP` ahead. A single timer never does that, however fast it ticks.
pub(super) struct Coalescer {
    slack: Slack,
    /// When the bucket will have drained. It drains in real time.
    empty_at: Tick,
}

impl Coalescer {
    pub(super) fn new(slack: Slack) -> Self {
        Self {
            slack,
            empty_at: Tick::MIN,
        }
    }

    pub(super) fn count_wake_up(&mut self, now: Tick, next_deadline: Tick) {
        if next_deadline.since(now) < STEP {
            let full = now.after(BURST + 2 * COST);
            self.empty_at = self.empty_at.max(now).after(COST).min(full);
        }
    }

    /// Returns when to fire for `deadline`. A deadline that has just passed is rounded up too,
    /// because when they are dense, one passes during every run of the handler.
    pub(super) fn fire_time(&self, deadline: Tick) -> Tick {
        match self.slack {
            Slack::Fixed(slack) => deadline.after(slack),
            Slack::Adaptive if self.empty_at <= deadline.after(BURST) => deadline,
            Slack::Adaptive => deadline.rounded_up(STEP),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fires for rising deadlines, in microseconds. Returns the number of wake-ups, and the worst lateness.
    fn fire_for(
        deadlines: impl Iterator<Item = u64>,
        coalescer: &mut Coalescer,
    ) -> (usize, Duration) {
        let (mut now, mut wake_ups, mut worst) = (Tick::MIN, 0, Duration::ZERO);
        for deadline in deadlines.map(|micros| Tick(micros * 1000)) {
            if deadline > now {
                coalescer.count_wake_up(now, deadline);
                now = coalescer.fire_time(deadline);
                assert!(now >= deadline);
                (wake_ups, worst) = (wake_ups + 1, worst.max(now.since(deadline)));
            }
        }
        (wake_ups, worst)
    }

    #[test]
    fn sparse_deadlines_and_small_clusters_are_exact() {
        let sparse = (1..=1000).map(|n| n * 1000 + 7);
        let clusters = (0..1000).map(|n| (n / 8 + 1) * 20_000 + n % 8 * 30);
        assert_eq!(
            fire_for(sparse, &mut Coalescer::new(Slack::Adaptive)),
            (1000, Duration::ZERO)
        );
        assert_eq!(
            fire_for(clusters, &mut Coalescer::new(Slack::Adaptive)),
            (1000, Duration::ZERO)
        );
    }

    #[test]
    fn dense_deadlines_fire_about_once_a_millisecond_and_are_less_than_that_late() {
        for gap in [1, 7, 130, 450] {
            let (coalescer, second) = (
                &mut Coalescer::new(Slack::Adaptive),
                (1..1_000_000).step_by(gap),
            );
            let (wake_ups, worst) = fire_for(second, coalescer);
            assert!(
                wake_ups < 1050 && worst < STEP,
                "{wake_ups} wake-ups, {worst:?} late"
            );
            let lone = Tick(1_005_000_123);
            assert_eq!(coalescer.fire_time(lone), lone);
        }
    }

    #[test]
    fn a_fixed_slack_alone_decides_which_deadlines_share_a_wake_up() {
        for (slack, wake_ups) in [(0, 1000), (250, 334)] {
            let slack = Duration::from_micros(slack);
            let coalescer = &mut Coalescer::new(Slack::Fixed(slack));
            assert_eq!(
                fire_for((1..=1000).map(|n| n * 100), coalescer),
                (wake_ups, slack)
            );
        }
    }
}

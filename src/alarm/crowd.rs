//! When deadlines are too dense for a wake-up each.
//!
//! tokio wakes at most once a millisecond. A ring that leaves another deadline less than that ahead
//! runs up a debt, which time pays off. While the debt is high, rings fall on whole milliseconds. A
//! lone timer leaves no such deadline, however fast it ticks.

use std::time::Duration;

use crate::clock::Tick;

const STEP: Duration = Duration::from_millis(1);
/// More than a step, so that a crowd stays one while it rings at every step.
const PRICE: Duration = Duration::from_micros(1250);
/// Enough for a cluster of eight to be exact.
const CREDIT: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Crowd {
    paid_off: Tick,
}

impl Crowd {
    pub(super) fn count_ring(&mut self, now: Tick, next: Tick) {
        if next.since(now) < STEP {
            let ceiling = now.after(CREDIT + 2 * PRICE);
            self.paid_off = self.paid_off.max(now).after(PRICE).min(ceiling);
        }
    }

    /// When to ring for `deadline`: less than a millisecond after it. One that has just passed waits
    /// too, since in a crowd some deadline passes during every ring.
    pub(super) fn ring_time(&self, deadline: Tick) -> Tick {
        if self.paid_off <= deadline.after(CREDIT) {
            return deadline;
        }
        deadline.rounded_up(STEP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rings for rising deadlines, in microseconds. Returns the rings made, and the worst lateness.
    fn ring_for(deadlines: impl Iterator<Item = u64>, crowd: &mut Crowd) -> (usize, Duration) {
        let (mut now, mut rings, mut worst) = (Tick::MIN, 0, Duration::ZERO);
        for deadline in deadlines.map(|micros| Tick(micros * 1000)) {
            if deadline > now {
                crowd.count_ring(now, deadline);
                now = crowd.ring_time(deadline);
                assert!(now >= deadline);
                (rings, worst) = (rings + 1, worst.max(now.since(deadline)));
            }
        }
        (rings, worst)
    }

    #[test]
    fn sparse_deadlines_and_small_clusters_are_exact() {
        let sparse = (1..=1000).map(|n| n * 1001);
        let clusters = (0..1000).map(|n| (n / 8 + 1) * 20_000 + n % 8 * 30);
        assert_eq!(
            ring_for(sparse, &mut Crowd::default()),
            (1000, Duration::ZERO)
        );
        assert_eq!(
            ring_for(clusters, &mut Crowd::default()),
            (1000, Duration::ZERO)
        );
    }

    #[test]
    fn dense_deadlines_ring_about_once_a_millisecond_and_are_less_than_that_late() {
        for gap in [1, 7, 130, 450] {
            let (crowd, second) = (&mut Crowd::default(), (1..1_000_000).step_by(gap));
            let (rings, worst) = ring_for(second, crowd);
            assert!(
                rings < 1050 && worst < STEP,
                "{rings} rings, {worst:?} late"
            );
            let lone = Tick(1_005_000_123);
            assert_eq!(crowd.ring_time(lone), lone);
        }
    }
}

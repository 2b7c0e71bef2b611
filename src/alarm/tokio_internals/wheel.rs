//! Finding out how far tokio's timer wheel has advanced.
//!
//! tokio rounds a deadline up to a whole millisecond, counted from the start of the runtime, and
//! fires it when the wheel reaches that millisecond. A default alarm expires only the deadlines that
//! the wheel has reached too. So a timeout cannot fire ahead of an earlier `tokio::time::Sleep`, and
//! on a paused clock our timers fire at the same instants as tokio's.
//!
//! tokio tells neither the wheel's position nor the runtime's start. But a `Sleep` that is reset to
//! an instant that the wheel has reached is elapsed at once, which is enough for a search.

use std::time::Duration;

use crate::alarm::RESOLUTION;
use crate::clock::Tick;

#[derive(Default)]
pub(super) struct WheelPosition {
    /// The position that the last search found.
    pub(super) reached: Tick,
    /// Whether `reached` is known to be one of the runtime's whole milliseconds. Later searches then
    /// try only those, and usually need one probe.
    is_aligned: bool,
}

impl WheelPosition {
    /// Finds out where the runtime's milliseconds fall. A search fails if another thread advances the wheel
    /// meanwhile, so it is repeated, but not for ever, since all fail after a shutdown.
    pub(super) fn new(
        mut now: impl FnMut() -> Tick,
        mut has_reached: impl FnMut(Tick) -> bool,
    ) -> Self {
        let mut position = Self::default();
        for _ in 0..8 {
            position.find(now(), &mut has_reached);
            if position.is_aligned {
                break;
            }
        }
        position
    }

    /// Rounds `at` up as tokio will, if it is known where the runtime's milliseconds fall.
    pub(super) fn rounded_up(&self, at: Tick) -> Tick {
        let last = at.after(RESOLUTION - Duration::from_nanos(1));
        self.last_millisecond(last).unwrap_or(at)
    }

    /// The latest of the runtime's whole milliseconds up to `now`, if it is known where they fall.
    pub(super) fn last_millisecond(&self, now: Tick) -> Option<Tick> {
        (self.is_aligned && now >= self.reached).then(|| now.rounded_down(self.reached, RESOLUTION))
    }

    /// Returns the latest instant, up to `now`, for which `has_reached` is true, or `MIN` if there is none.
    pub(super) fn find(&mut self, now: Tick, mut has_reached: impl FnMut(Tick) -> bool) -> Tick {
        let (step, latest) = match self.last_millisecond(now) {
            Some(latest) => (RESOLUTION, latest),
            None => (Duration::from_nanos(1), now),
        };
        // Go back in doubling strides until the wheel has been there, then halve the last stride.
        let (mut reached, mut stride) = (latest, step);
        while !has_reached(reached) && reached > Tick::MIN {
            stride = stride.saturating_mul(2);
            reached = reached.minus(stride);
        }
        while stride > step {
            stride /= 2;
            if has_reached(reached.after(stride)) {
                reached = reached.after(stride);
            }
        }
        // After a shutdown, or if the clock has stepped back, the wheel is ahead of `now`.
        self.is_aligned = step == RESOLUTION || !has_reached(reached.next());
        self.reached = reached;
        reached
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_wheel_however_far_behind_and_then_needs_one_probe() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut position, mut wheel) =
                (WheelPosition::default(), Tick(rng.u64(1 << 50..1 << 51)));
            for bits in [rng.u32(..40), rng.u32(..40), 19] {
                wheel = wheel.after(RESOLUTION * rng.u32(1 << 21..1 << 22));
                let (now, mut probes) = (Tick(wheel.0 + rng.u64(..1 << bits)), 0);
                let found = position.find(now, |at| {
                    probes += 1;
                    at <= wheel
                });
                assert_eq!(found, wheel);
                assert!(probes < 90);
            }
            let mut probes = 0;
            position.find(wheel.next(), |at| {
                probes += 1;
                at <= wheel
            });
            assert_eq!(probes, 1);
        }
    }

    #[test]
    fn it_finds_the_milliseconds_of_a_wheel_that_advances_during_the_search() {
        let (start, mut probes) = (Tick(1 << 50), 0);
        let (advanced, now) = (start.after(RESOLUTION), Tick(start.0 + 1_500_000));
        let has_reached = |at| {
            probes += 1;
            at <= if probes < 25 { start } else { advanced }
        };
        let position = WheelPosition::new(|| now, has_reached);
        assert_eq!(position.last_millisecond(now), Some(advanced));
    }

    #[test]
    fn a_reading_behind_the_wheel_does_not_spoil_later_searches() {
        let (mut position, wheel) = (WheelPosition::default(), Tick(1 << 50));
        for _ in 0..2 {
            let behind = wheel.minus(Duration::from_micros(300));
            assert_eq!(position.find(behind, |at| at <= wheel), behind);
            assert_eq!(position.find(Tick(wheel.0 + 5000), |at| at <= wheel), wheel);
        }
    }
}

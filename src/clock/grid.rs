//! Rounding a deadline up to when its alarm can fire.

use std::time::Duration;

use super::Tick;

const STEP_NANOS: u64 = 1_000_000;

/// The instants at which an alarm can fire: all of them, or one in each millisecond. It holds the last
/// of those milliseconds, so that rounding takes no branch.
#[derive(Clone, Copy)]
pub(crate) struct Grid(Tick);

impl Grid {
    pub(crate) const EXACT: Self = Self(Tick::MIN);

    /// Whole milliseconds before and after `instant`.
    pub(crate) fn milliseconds_from(instant: Tick) -> Self {
        let step = Duration::from_nanos(STEP_NANOS);
        Self(Tick::NEVER.previous().rounded_down(instant, step))
    }

    #[inline]
    pub(crate) fn round_up(self, at: Tick) -> Tick {
        Tick(at.0 + self.0.0.saturating_sub(at.0) % STEP_NANOS)
    }

    /// The last deadline of the millisecond that `key` belongs to. A key that was rounded up ends its
    /// millisecond, and an exact one starts it.
    pub(crate) fn end_of_millisecond(self, key: Tick) -> Tick {
        match self.0 == Self::EXACT.0 {
            true => key.after(Duration::from_nanos(STEP_NANOS - 1)),
            false => key,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_rounds_up_by_less_than_a_step_and_never_to_never() {
        let grid = Grid::milliseconds_from(Tick(5_000_007));
        let rounded = [0, 7, 8, 9_000_007, 9_000_008].map(|at| grid.round_up(Tick(at)).0);
        assert_eq!(rounded, [7, 7, 1_000_007, 9_000_007, 10_000_007]);
        for at in [Tick::NEVER.previous(), Tick::NEVER] {
            assert_eq!(grid.round_up(at), at);
        }
        assert_eq!(Grid::EXACT.round_up(Tick(8)), Tick(8));
    }
}

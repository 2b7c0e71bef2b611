//! How much time one window should cover. Widths and distances are powers of two, given by their
//! exponents.

use crate::clock::Tick;

/// No window is narrower than 2¹⁰ ns.
const NARROWEST: u32 = 10;
/// The running mean follows about the last 2⁶ deadlines.
const MEAN_BITS: u32 = 6;

pub(super) struct Widths {
    /// The earliest deadline, as of the last [`Self::update`]. Distances are measured from it.
    earliest: Tick,
    /// The running mean of the distances of new deadlines, times 2^`MEAN_BITS`.
    mean: u32,
    /// That mean as a whole number. It changes only when far off, so that slices keep their edges.
    typical: u32,
}

impl Widths {
    pub(super) const fn new() -> Self {
        Self {
            earliest: Tick::MIN,
            mean: 0,
            typical: 0,
        }
    }

    /// Adds a new node's deadline to the running mean.
    #[inline(always)]
    pub(super) fn observe(&mut self, deadline: Tick) {
        self.mean = self.mean - (self.mean >> MEAN_BITS) + self.distance(deadline);
    }

    /// Takes a new earliest deadline, and brings the typical distance up to date with the mean.
    #[inline]
    pub(super) fn update(&mut self, earliest: Tick) {
        self.earliest = earliest;
        if self.mean.abs_diff(self.typical << MEAN_BITS) > 1 << MEAN_BITS {
            self.typical = (self.mean + (1 << MEAN_BITS) / 2) >> MEAN_BITS;
        }
    }

    /// The width that spreads typical deadlines over a good part of a table of 2^`size_bits` windows,
    /// whether they span a second or a month.
    #[inline]
    pub(super) fn typical(&self, size_bits: u32) -> u32 {
        Self::for_distance(self.typical + 1, size_bits)
    }

    /// The width for `deadline`: the typical one or, for a far deadline, wider in proportion.
    #[inline]
    pub(super) fn suggest(&self, deadline: Tick, size_bits: u32) -> u32 {
        Self::for_distance(self.distance(deadline), size_bits).max(self.typical(size_bits))
    }

    /// The width to try when a window is crowded, as it is by a tight cluster among far deadlines.
    #[inline]
    pub(super) fn narrower(width: u32) -> Option<u32> {
        Some(width - 5).filter(|&width| width >= NARROWEST)
    }

    #[inline(always)]
    fn distance(&self, deadline: Tick) -> u32 {
        (deadline.0.abs_diff(self.earliest.0) | 1).ilog2()
    }

    #[inline]
    fn for_distance(distance: u32, size_bits: u32) -> u32 {
        (distance + 2).saturating_sub(size_bits).max(NARROWEST)
    }
}

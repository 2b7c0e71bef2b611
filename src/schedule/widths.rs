//! How much time one window should cover. Widths and distances are powers of two, given by their
//! exponents.

use crate::clock::Tick;

/// No window is narrower than 2¹⁰ ns.
const NARROWEST: u32 = 10;
/// The running mean follows about the last 2⁶ deadlines.
const MEMORY: u32 = 6;

pub(super) struct Widths {
    /// The running mean of how far deadlines lie from the earliest, times 2^`MEMORY`.
    mean: u32,
    /// That mean as a whole number. It moves only when far off, so that slices keep their edges.
    typical: u32,
}

impl Widths {
    pub(super) const fn new() -> Self {
        Self {
            mean: 0,
            typical: 0,
        }
    }

    /// Spreads typical deadlines over a good part of a table of 2^`size_bits` windows, whether they
    /// span a second or a month. Those further off get windows that are wider in proportion.
    #[inline]
    pub(super) fn suggest(&mut self, deadline: Tick, earliest: Tick, size_bits: u32) -> u32 {
        let distance = (deadline.0.abs_diff(earliest.0) | 1).ilog2();
        self.mean = self.mean - (self.mean >> MEMORY) + distance;
        if self.mean.abs_diff(self.typical << MEMORY) > 1 << MEMORY {
            self.typical = (self.mean + (1 << MEMORY) / 2) >> MEMORY;
        }
        (distance.max(self.typical + 1) + 2)
            .saturating_sub(size_bits)
            .max(NARROWEST)
    }

    /// The width to try when a window is crowded, as it is by a tight cluster among far deadlines.
    #[inline]
    pub(super) fn narrower(width: u32) -> Option<u32> {
        Some(width - 5).filter(|&width| width >= NARROWEST)
    }
}

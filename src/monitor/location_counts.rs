//! A count for each line of the program that makes timers.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::panic::Location;

type Line = &'static Location<'static>;

/// Sorted by the address of each line's `Location`. A line stays listed when its count falls to zero, so
/// only its first use can allocate.
#[derive(Clone, Default)]
pub(crate) struct LocationCounts(Vec<(Line, u64)>);

impl LocationCounts {
    #[cfg(feature = "diagnostics")]
    pub(crate) fn with_capacity(lines: usize) -> Self {
        Self(Vec::with_capacity(lines))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, line: Line) -> &mut u64 {
        let address = |line: Line| std::ptr::from_ref(line).addr();
        let found = self
            .0
            .binary_search_by_key(&address(line), |it| address(it.0));
        let index = found.unwrap_or_else(|index| self.insert(index, line));
        &mut self.0[index].1
    }

    #[cold]
    fn insert(&mut self, index: usize, line: Line) -> usize {
        self.0.insert(index, (line, 0));
        index
    }

    pub(crate) fn add(&mut self, other: &Self) {
        (other.0.iter()).for_each(|&(line, count)| *self.get_mut(line) += count);
    }

    /// The counts that are not zero, the highest first. The compiler may give one line several
    /// addresses, whose counts are added here.
    pub(super) fn highest_first(&self) -> Vec<(Line, u64)> {
        let mut totals = BTreeMap::new();
        for &(line, count) in self.0.iter().filter(|it| it.1 > 0) {
            *totals.entry(line).or_default() += count;
        }
        let mut totals = Vec::from_iter(totals);
        totals.sort_by_key(|&(_, count)| Reverse(count));
        totals
    }
}

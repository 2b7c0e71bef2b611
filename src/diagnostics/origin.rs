//! Where timers were made.

use std::panic::Location;

/// The line that made a timer.
#[derive(Clone, Copy)]
pub(crate) struct Origin(pub(super) &'static Location<'static>);

impl Origin {
    #[inline]
    #[track_caller]
    pub(crate) fn caller() -> Self {
        Self(Location::caller())
    }

    #[inline]
    pub(crate) fn at(location: &'static Location<'static>) -> Self {
        Self(location)
    }
}

/// How many of a shard's timers each line made, sorted by the address of the line's `Location`.
///
/// A line stays listed when its count falls to zero, so only a line's first timer can allocate.
pub(crate) struct OriginCounts(Vec<(&'static Location<'static>, u64)>);

impl OriginCounts {
    pub(crate) fn new() -> Self {
        Self(Vec::with_capacity(32))
    }

    #[inline]
    pub(crate) fn add(&mut self, origin: Origin) {
        match self.find(origin) {
            Ok(index) => self.0[index].1 += 1,
            Err(index) => self.insert(index, origin),
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, origin: Origin) {
        if let Ok(index) = self.find(origin) {
            self.0[index].1 -= 1;
        }
    }

    /// The counts that are not zero. The compiler may give one line several addresses, and so several counts.
    pub(crate) fn to_vec(&self) -> Vec<(&'static Location<'static>, u64)> {
        self.0.iter().copied().filter(|it| it.1 > 0).collect()
    }

    #[inline]
    fn find(&self, origin: Origin) -> Result<usize, usize> {
        let address = |location: &Location<'_>| std::ptr::from_ref(location).addr();
        (self.0).binary_search_by_key(&address(origin.0), |it| address(it.0))
    }

    #[cold]
    fn insert(&mut self, index: usize, origin: Origin) {
        self.0.insert(index, (origin.0, 1));
    }
}

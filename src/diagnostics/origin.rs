//! Where timers were made.

use std::panic::Location;

use crate::monitor::LocationCounts;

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

/// How many of a shard's timers each line made.
pub(crate) struct OriginCounts(pub(crate) LocationCounts);

impl OriginCounts {
    pub(crate) fn new() -> Self {
        Self(LocationCounts::with_capacity(32))
    }

    #[inline]
    pub(crate) fn add(&mut self, origin: Origin) {
        *self.0.get_mut(origin.0) += 1;
    }

    #[inline]
    pub(crate) fn remove(&mut self, origin: Origin) {
        *self.0.get_mut(origin.0) -= 1;
    }
}

//! The counts of some shards, added up.

#[cfg(feature = "diagnostics")]
use super::LocationCounts;
use super::{Lateness, Stats};

/// What a [`Monitor`](super::Monitor) reads.
pub(crate) trait Monitored: Send + Sync {
    fn snapshot(&self) -> Snapshot;
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    pub(crate) stats: Stats,
    pub(crate) lateness: Lateness,
    #[cfg(feature = "diagnostics")]
    pub(crate) live: LocationCounts,
}

//! The counts of some shards, added up.

use std::time::Duration;

use super::{Lateness, LocationCounts, Stats};

/// What a [`Monitor`](super::Monitor) reads.
pub(crate) trait Monitored: Send + Sync {
    fn snapshot(&self) -> Snapshot;

    fn overdue(&self) -> Duration;

    /// The lateness as it was last published.
    #[cfg(feature = "metrics")]
    fn published(&self) -> &parking_lot::Mutex<Lateness>;
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    pub(crate) stats: Stats,
    pub(crate) lateness: Lateness,
    pub(crate) timeouts: LocationCounts,
    #[cfg(feature = "diagnostics")]
    pub(crate) live: LocationCounts,
}

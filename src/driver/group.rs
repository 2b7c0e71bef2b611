//! The drivers that a monitor reads.

#[cfg(feature = "diagnostics")]
use std::panic::Location;
use std::sync::Arc;

use parking_lot::Mutex;

use super::claim::Shards;
use super::lateness::Lateness;
use super::shard::Shard;
use super::stats::Stats;

/// All the drivers of one runtime, or the driver of one precise timer. It keeps their shards, and so
/// their counts, but neither the runtime nor the timer's thread.
pub(crate) struct DriverGroup(Mutex<Vec<Arc<Shards>>>);

impl DriverGroup {
    pub(super) fn new(drivers: Vec<Arc<Shards>>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(drivers)))
    }

    pub(super) fn add(&self, driver: Arc<Shards>) {
        self.0.lock().push(driver);
    }

    pub(crate) fn stats(&self) -> Stats {
        (self.shards().map(|shard| shard.stats())).fold(Stats::default(), Stats::plus)
    }

    pub(crate) fn lateness(&self) -> Lateness {
        let mut total = Lateness::default();
        self.shards().for_each(|shard| total.add(&shard.lateness()));
        total
    }

    /// The counts of every shard, one after another.
    #[cfg(feature = "diagnostics")]
    pub(crate) fn live_counts(&self) -> impl Iterator<Item = (&'static Location<'static>, u64)> {
        self.shards().flat_map(|shard| shard.live_counts())
    }

    /// It copies the lists, so that none is locked while the caller waits for a shard.
    fn shards(&self) -> impl Iterator<Item = Arc<Shard>> {
        let drivers = self.0.lock().clone();
        drivers.into_iter().flat_map(|driver| driver.to_vec())
    }
}

//! The lists of drivers. A *group* is all the drivers of one runtime, or of one timer thread.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime;

use super::DriverId;
use super::shard_set::ShardSet;
use crate::monitor::{Monitored, Snapshot, Stats};
use crate::trace::event;

static RUNTIMES: Mutex<Vec<(runtime::Id, Arc<DriverGroup>)>> = Mutex::new(Vec::new());

/// It keeps its drivers' counts, but neither their runtime nor their thread.
#[derive(Default)]
pub(super) struct DriverGroup {
    drivers: Mutex<Drivers>,
    #[cfg(feature = "metrics")]
    published: Mutex<crate::monitor::Lateness>,
}

#[derive(Default)]
struct Drivers {
    current: Vec<Arc<ShardSet>>,
    /// The final counts of the drivers that have been dropped.
    dropped: Snapshot,
}

impl DriverGroup {
    /// Finds or makes a runtime's group. Making one drops those that nothing uses.
    pub(super) fn of_runtime(runtime: runtime::Id) -> Arc<Self> {
        let mut runtimes = RUNTIMES.lock();
        if let Some((_, group)) = runtimes.iter().find(|(id, _)| *id == runtime) {
            return Arc::clone(group);
        }
        let is_unused = |(_, group): &mut (_, Arc<Self>)| {
            Arc::strong_count(group) == 1
                && !group.drivers.lock().current.iter().any(ShardSet::is_in_use)
        };
        let _unused: Vec<_> = runtimes.extract_if(.., is_unused).collect();
        let group = Arc::<Self>::default();
        runtimes.push((runtime, Arc::clone(&group)));
        drop(runtimes);
        group
    }

    /// Finds or starts a driver. Starting one drops those that nothing uses.
    pub(super) fn driver(&self, id: DriverId) -> Arc<ShardSet> {
        let mut guard = self.drivers.lock();
        let Drivers { current, dropped } = &mut *guard;
        if let Some(driver) = current.iter().find(|it| it.id == id) {
            return Arc::clone(driver);
        }
        let unused: Vec<_> = current.extract_if(.., |it| !it.is_in_use()).collect();
        (unused.iter().flat_map(|it| it.select(|_| true))).for_each(|shard| shard.add_to(dropped));
        let driver = ShardSet::new(id);
        current.push(Arc::clone(&driver));
        drop(guard);
        // A timer thread reports its own start.
        if id.runtime_with_own_alarms().is_some() {
            event!(DEBUG, "driver started", driver = id);
        }
        driver
    }

    /// The counts of one of the drivers.
    pub(super) fn stats_of(&self, id: DriverId) -> Stats {
        let driver = self
            .drivers
            .lock()
            .current
            .iter()
            .find(|it| it.id == id)
            .cloned();
        let shards = driver.into_iter().flat_map(|it| it.select(|_| true));
        shards.fold(Stats::default(), |sum, shard| sum.plus(shard.stats()))
    }

    /// For a group that will have no more timers. This ends the tasks of its alarms.
    pub(super) fn drop_alarms(&self) {
        let drivers = self.drivers.lock().current.clone();
        (drivers.iter().flat_map(|it| it.select(|_| true))).for_each(|it| it.drop_alarm_if_empty());
    }
}

impl Monitored for DriverGroup {
    fn snapshot(&self) -> Snapshot {
        let guard = self.drivers.lock();
        let (drivers, mut total) = (guard.current.clone(), guard.dropped.clone());
        drop(guard);
        (drivers.iter().flat_map(|it| it.select(|_| true))).for_each(|it| it.add_to(&mut total));
        total
    }

    fn overdue(&self) -> Duration {
        let drivers = self.drivers.lock().current.clone();
        let shards = drivers.iter().flat_map(|it| it.select(|_| true));
        let overdue = shards.map(|it| it.overdue());
        overdue.max().unwrap_or_default()
    }

    #[cfg(feature = "metrics")]
    fn published(&self) -> &Mutex<crate::monitor::Lateness> {
        &self.published
    }
}

//! The shards of one driver: as many as threads have used it at one time.

use std::cell::Cell;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::DriverId;
use super::progress::Progress;
use super::shard::Shard;
use crate::clock::Tick;
use crate::sync::ReentrantMutex;

pub(super) struct ShardSet {
    pub(super) id: DriverId,
    shards: Mutex<Vec<Arc<Shard>>>,
    pub(super) progress: Arc<Progress>,
    /// Held while a run fires timers, and so while it wakes wakers, which may start another run. It
    /// holds the time up to which the last run looked for shards with due timers.
    pub(super) run_lock: ReentrantMutex<Cell<Tick>>,
    /// Whether the lack of a timerfd has been reported.
    #[cfg(feature = "reactor")]
    pub(super) has_warned: std::sync::atomic::AtomicBool,
}

impl ShardSet {
    pub(super) fn new(id: DriverId) -> Arc<Self> {
        Arc::new(Self {
            id,
            shards: Mutex::default(),
            progress: Arc::new(Progress::new()),
            run_lock: ReentrantMutex::new(Cell::new(Tick::MIN)),
            #[cfg(feature = "reactor")]
            has_warned: false.into(),
        })
    }

    pub(super) fn add(&self, shard: Arc<Shard>) {
        self.shards.lock().push(shard);
    }

    /// Claims a shard that no thread has, for this one.
    pub(super) fn claim_unclaimed(&self) -> Option<Arc<Shard>> {
        (self.shards.lock().iter().find(|it| it.claim_state.claim())).cloned()
    }

    /// The shards that pass `filter`, which runs under the list's lock.
    pub(super) fn select(&self, filter: impl Fn(&Shard) -> bool) -> SmallVec<[Arc<Shard>; 8]> {
        (self.shards.lock().iter().filter(|it| filter(it)).cloned()).collect()
    }

    /// Whether anything but one list of drivers holds the set, or a thread or timer holds a shard.
    pub(super) fn is_in_use(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
            || self
                .shards
                .lock()
                .iter()
                .any(|it| Arc::strong_count(it) > 1)
    }
}

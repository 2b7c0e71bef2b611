//! Letting a driver's shards to threads.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use parking_lot::Mutex;

use super::DriverId;
use super::shard::Shard;
use super::stats::Stats;

/// How many drivers a thread keeps a shard of. An idle shard may not hear that its runtime has
/// gone, so the one used least recently is given up.
const MAX_LEASES: usize = 8;

thread_local! {
    /// Most recently used first.
    static LEASES: RefCell<Vec<Lease>> = const { RefCell::new(Vec::new()) };
    /// The reference that the last timer gave back. Reusing it saves two atomic operations.
    static SPARE: Cell<Option<Arc<Shard>>> = const { Cell::new(None) };
}

/// This thread's shard of a driver, which `lease` provides the first time.
#[inline(always)]
pub(super) fn leased(driver: DriverId, lease: impl FnOnce() -> Lease) -> Arc<Shard> {
    match SPARE.try_with(Cell::take) {
        Ok(Some(shard)) if shard.driver() == driver => shard,
        _ => look_up(driver).unwrap_or_else(|| keep(lease())),
    }
}

fn look_up(driver: DriverId) -> Option<Arc<Shard>> {
    let held = LEASES.try_with(|leases| {
        let mut leases = leases.borrow_mut();
        let position = leases.iter().position(|lease| lease.0.driver() == driver)?;
        if position > 0 {
            leases[..=position].rotate_right(1);
        }
        Some(Arc::clone(&leases[0].0))
    });
    held.ok().flatten()
}

/// Drops a timer's reference to its shard, or keeps it for this thread's next timer.
#[inline]
pub(super) fn give_back(shard: Arc<Shard>) {
    if shard.tenancy.is_ours() {
        let _ = SPARE.try_with(|spare| spare.set(Some(shard)));
    }
}

#[cold]
fn keep(lease: Lease) -> Arc<Shard> {
    let shard = Arc::clone(&lease.0);
    // A thread that is ending keeps nothing; the timer alone holds the shard then.
    let _given_up = LEASES.try_with(|leases| {
        let mut leases = leases.borrow_mut();
        leases.insert(0, lease);
        (leases.len() > MAX_LEASES).then(|| leases.pop())
    });
    shard
}

/// A thread's claim on a shard. When it ends, the next new thread takes the shard over.
pub(super) struct Lease(Arc<Shard>);

impl Lease {
    fn claim(shard: &Arc<Shard>) -> Option<Self> {
        shard.tenancy.claim().then(|| Self(Arc::clone(shard)))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.tenancy.vacate();
    }
}

/// The shards of one driver: as many as threads have used it at one time.
#[derive(Default)]
pub(super) struct Shards(Mutex<Vec<Arc<Shard>>>);

impl Shards {
    pub(super) const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// Claims a vacant shard, or else a `new` one, which is made under no lock.
    pub(super) fn lease(&self, new: impl FnOnce() -> Arc<Shard>) -> Lease {
        let vacant = self.0.lock().iter().find_map(Lease::claim);
        vacant.unwrap_or_else(|| {
            let shard = new();
            let lease = Lease::claim(&shard).expect("a new shard is vacant");
            self.0.lock().push(shard);
            lease
        })
    }

    /// Whether any thread or timer still holds one of the shards.
    pub(super) fn in_use(&self) -> bool {
        (self.0.lock().iter()).any(|shard| Arc::strong_count(shard) > 1)
    }

    pub(super) fn stats(&self) -> Stats {
        let shards = self.0.lock();
        (shards.iter().map(|shard| shard.stats())).fold(Stats::default(), Stats::plus)
    }
}

//! One check of the wall clock a second, for all the wall-clock sleeps of a driver.
//!
//! A *watch* has one [`Offset`], by which its sleeps convert their deadlines, and one timer, whose waker
//! makes the check. When the offset no longer holds, the watch ends and wakes its sleeps, which then join
//! a new one. The sleeps own the watch, so it goes with the last of them.
//!
//! No waker is cloned, woken or dropped, and no timer is touched, under a lock here.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use super::offset::Offset;
use crate::driver::{DriverChoice, DriverId, wake_catching_panic};
use crate::sleep::Sleep;

/// Under a second, so that the checks are no more than a second apart when the timer is a little late.
const CHECK_PERIOD: Duration = Duration::from_millis(950);

/// The newest watch of each driver.
static WATCHES: Mutex<Vec<(DriverId, Weak<Watch>)>> = Mutex::new(Vec::new());

/// A sleep's deadline, and how many sleeps had joined its watch before it.
type SleepKey = (SystemTime, u64);

struct Watch {
    driver: DriverChoice,
    place: DriverId,
    /// `None` if the clock was paused when the watch began.
    offset: Option<Offset>,
    /// Ends at the next check.
    timer: Mutex<Option<Pin<Box<Sleep>>>>,
    sleeps: Mutex<BTreeMap<SleepKey, Waker>>,
    joined: AtomicU64,
    /// Set before `sleeps` is locked to take the wakers.
    has_ended: AtomicBool,
}

impl Watch {
    /// Finds the watch of this place, or starts one.
    fn current(driver: &DriverChoice) -> Arc<Self> {
        let (place, is_paused) = (driver.id(), driver.read_clock().is_paused());
        let newest_in = |watches: &[(DriverId, Weak<Self>)]| {
            (watches.iter())
                .find_map(|(known, watch)| (*known == place).then(|| watch.upgrade())?)
        };
        let newest = newest_in(&WATCHES.lock());
        // A watch that is passed over here ends at its own next check.
        let is_usable = |it: &&Arc<Self>| !it.has_ended.load(Relaxed) && it.is_right(is_paused);
        if let Some(watch) = newest.as_ref().filter(is_usable) {
            return Arc::clone(watch);
        }
        let watch = Self::start(driver, place, is_paused);
        let mut watches = WATCHES.lock();
        // If another thread has started one meanwhile, its sleeps must go on finding that one.
        let rival = newest_in(&watches)
            .filter(|it| Some(Arc::as_ptr(it)) != newest.as_ref().map(Arc::as_ptr));
        if rival.is_none() {
            watches.retain(|(known, it)| *known != place && it.strong_count() > 0);
            watches.push((place, Arc::downgrade(&watch)));
        }
        drop(watches);
        rival.unwrap_or(watch)
    }

    fn start(driver: &DriverChoice, place: DriverId, is_paused: bool) -> Arc<Self> {
        let watch = Arc::new(Self {
            driver: driver.clone(),
            place,
            offset: (!is_paused).then(|| Offset::read(driver)),
            timer: Mutex::default(),
            sleeps: Mutex::default(),
            joined: AtomicU64::new(0),
            has_ended: AtomicBool::new(false),
        });
        watch.await_next_check();
        watch
    }

    /// Whether `offset` describes the clocks as they are now.
    fn is_right(&self, is_paused: bool) -> bool {
        match self.offset {
            Some(offset) => !is_paused && !offset.has_jumped(&self.driver),
            None => is_paused,
        }
    }

    fn await_next_check(self: &Arc<Self>) {
        let check_at = self.driver.now_tick().after(CHECK_PERIOD);
        let mut timer = Box::pin(Sleep::unlisted(self.driver.clone(), check_at));
        let waker = Waker::from(Arc::new(CheckWaker(Arc::downgrade(self))));
        let poll = Pin::new(&mut unconstrained(&mut timer)).poll(&mut Context::from_waker(&waker));
        match poll.is_pending() {
            true => *self.timer.lock() = Some(timer),
            false => self.end(),
        }
    }

    fn check(self: &Arc<Self>) {
        let timer = self.timer.lock().take();
        // The timer may have been woken by a shutdown, or from where a new one would join another driver.
        // Then the sleeps' own polls find the place for the next watch.
        let has_fired = timer.is_some_and(|timer| timer.is_elapsed());
        if !has_fired || self.has_ended.load(Relaxed) || self.driver.id() != self.place {
            self.end();
        } else if self.driver.read_clock().is_paused() {
            // The sleeps keep their deadlines. Further checks would make the clock advance a second at a time.
            self.has_ended.store(true, Relaxed);
        } else if self.is_right(false) {
            self.await_next_check();
        } else {
            self.end();
        }
    }

    /// Wakes the sleeps by deadline, and first in, first out among equals.
    fn end(&self) {
        self.has_ended.store(true, Relaxed);
        let sleeps = std::mem::take(&mut *self.sleeps.lock());
        sleeps.into_values().for_each(wake_catching_panic);
    }
}

/// The waker of a watch's timer. It is weak, because the watch owns the timer.
struct CheckWaker(Weak<Watch>);

impl Wake for CheckWaker {
    fn wake(self: Arc<Self>) {
        if let Some(watch) = self.0.upgrade() {
            watch.check();
        }
    }
}

/// One sleep's request to be woken when the wall clock jumps. Dropping it withdraws the request.
pub(super) struct Subscription {
    watch: Arc<Watch>,
    key: SleepKey,
    waker: Waker,
}

impl Subscription {
    pub(super) fn new(driver: &DriverChoice, deadline: SystemTime, waker: &Waker) -> Self {
        let watch = Watch::current(driver);
        let key = (deadline, watch.joined.fetch_add(1, Relaxed));
        let (listed, waker) = (waker.clone(), waker.clone());
        watch.sleeps.lock().insert(key, listed);
        // The watch may have taken its wakers just before the insert.
        if watch.has_ended.load(Relaxed) {
            waker.wake_by_ref();
        }
        Self { watch, key, waker }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.watch.has_ended.load(Relaxed)
    }

    /// Whether a jump would still wake `waker`.
    pub(super) fn will_wake(&self, waker: &Waker) -> bool {
        self.waker.will_wake(waker) && !self.has_ended()
    }

    /// The deadline on the timer's clock, unless that is paused.
    pub(super) fn deadline(&self) -> Option<Instant> {
        Some(self.watch.offset?.instant_of(self.key.0))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let _waker = self.watch.sleeps.lock().remove(&self.key);
    }
}

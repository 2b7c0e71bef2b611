//! A thread that rings shards on the real clock.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::alarm::{Alarm, Closed, Reading};
use super::locate::{DriverId, Shards};
use super::shard::Shard;
use super::sync::{self, Condvar, Mutex};
use crate::clock::{self, Tick};
use crate::heap::{Arena, Handle, Heap};

const LONG_WAIT: Duration = Duration::from_millis(2);
const LAST_STRETCH: Duration = Duration::from_micros(200);

static SHARED: OnceLock<Thread> = OnceLock::new();

/// A driver with a thread of its own, which ends when this is dropped.
pub(super) struct Thread {
    pub(super) id: DriverId,
    pub(super) shards: Shards,
    tower: Arc<Tower>,
}

impl Thread {
    pub(super) fn spawn(name: &str, slack: Duration) -> io::Result<Self> {
        if name.contains('\0') {
            let cause = "a thread's name cannot contain a NUL byte";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let (id, tower) = (DriverId::for_thread(), Tower::new(slack));
        let theirs = Arc::clone(&tower);
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                // Linux lets a sleeping thread be 50 µs late unless it asks otherwise.
                #[cfg(target_os = "linux")]
                let _ = rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
                event!(DEBUG, "driver started", driver = id, slack = slack);
                theirs.run();
                event!(DEBUG, "driver shut down", driver = id);
            })?;
        let shards = Shards::default();
        Ok(Self { id, shards, tower })
    }

    /// The driver of timers that are polled outside any runtime, started on first use.
    pub(super) fn shared() -> &'static Self {
        SHARED.get_or_init(|| {
            Self::spawn("pairing-timer", Duration::ZERO).expect("cannot start the timer thread")
        })
    }

    pub(super) fn shared_if_started() -> Option<&'static Self> {
        SHARED.get()
    }

    pub(super) fn alarm(&self) -> Box<dyn Alarm> {
        self.tower.alarm()
    }

    /// Rings a shard of some other driver, once.
    pub(super) fn ring_now(&self, shard: &Arc<Shard>) {
        self.tower.book(None, Some((Tick::MIN, shard)));
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.tower.stop();
    }
}

/// The shards that wait to be rung, in a heap by time, so that the thread locks none to find the
/// next.
pub(super) struct Tower {
    bookings: Mutex<Bookings>,
    signal: Condvar,
    slack: Duration,
}

struct Bookings {
    arena: Arena<Tick, Arc<Shard>>,
    heap: Heap,
    /// The booking that the thread sleeps for; `MIN` while it is awake.
    asleep_for: Tick,
    stopped: bool,
}

impl Tower {
    pub(super) fn new(slack: Duration) -> Arc<Self> {
        Arc::new(Self {
            bookings: Mutex::new(Bookings {
                arena: Arena::new(),
                heap: Heap::new(),
                asleep_for: Tick::MIN,
                stopped: false,
            }),
            signal: Condvar::new(),
            slack,
        })
    }

    pub(super) fn alarm(self: &Arc<Self>) -> Box<dyn Alarm> {
        Box::new(ThreadAlarm {
            tower: Arc::clone(self),
            booking: None,
        })
    }

    pub(super) fn run(&self) {
        let mut guard = self.bookings.lock();
        while !guard.stopped {
            let Bookings { arena, heap, .. } = &mut *guard;
            let next = heap.find_min(arena).map(|(at, _)| *at);
            let now = Tick::of(clock::real_now());
            if next.is_some_and(|next| next <= now) {
                let due = heap.delete_min(arena);
                drop(guard);
                due.into_iter().for_each(|(_, shard)| shard.ring());
                guard = self.bookings.lock();
            } else {
                guard.asleep_for = next.unwrap_or(Tick::NEVER);
                let until = next.map(|next| self.wake_time(next, now).instant().into_std());
                guard = sync::wait(&self.signal, guard, until);
                guard.asleep_for = Tick::MIN;
            }
        }
        // A booked shard holds this tower through its alarm.
        (guard.arena, guard.heap) = (Arena::new(), Heap::new());
    }

    /// A processor that has slept long is slow to wake. So, unless there is slack to spend, a long
    /// wait stops just short, and a short one finishes it.
    fn wake_time(&self, deadline: Tick, now: Tick) -> Tick {
        if self.slack.is_zero() && deadline > now.after(LONG_WAIT) {
            return deadline.minus(LAST_STRETCH);
        }
        deadline.after(self.slack)
    }

    pub(super) fn stop(&self) {
        self.bookings.lock().stopped = true;
        self.signal.notify_one();
    }

    /// Withdraws the `old` booking, unless it has been rung, and makes the `new` one.
    fn book(&self, old: Option<Handle>, new: Option<(Tick, &Arc<Shard>)>) -> Option<Handle> {
        let mut guard = self.bookings.lock();
        let Bookings { arena, heap, .. } = &mut *guard;
        if let Some(old) = old {
            let _ = heap.delete(arena, old);
        }
        let (at, shard) = new?;
        let booking = heap.insert(arena, at, Arc::clone(shard));
        if at < guard.asleep_for {
            guard.asleep_for = Tick::MIN;
            drop(guard);
            self.signal.notify_one();
        }
        Some(booking)
    }
}

struct ThreadAlarm {
    tower: Arc<Tower>,
    booking: Option<Handle>,
}

impl Alarm for ThreadAlarm {
    fn read(&mut self) -> Reading {
        Reading {
            now: Tick::of(clock::real_now()),
            paused: false,
        }
    }

    fn set(&mut self, at: Tick, shard: &Arc<Shard>) -> Result<(), Closed> {
        self.booking = self.tower.book(self.booking, Some((at, shard)));
        Ok(())
    }

    fn clear(&mut self) {
        self.booking = self.tower.book(self.booking, None);
    }
}

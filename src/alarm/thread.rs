//! A thread that rings alarms on the real clock.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use super::{Alarm, Caller, Refusal};
use crate::alarm::sync::{self, Condvar, Mutex};
use crate::alarm::trace::event;
use crate::clock::{Reading, Tick};
use crate::heap::{Arena, Handle, Heap};

const LONG_WAIT: Duration = Duration::from_millis(2);
const LAST_STRETCH: Duration = Duration::from_micros(200);

/// The thread ends when this is dropped.
pub(crate) struct Thread {
    id: u64,
    tower: Arc<Tower>,
}

impl Thread {
    pub(crate) fn spawn(name: &str, slack: Duration) -> io::Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        if name.contains('\0') {
            let cause = "a thread's name cannot contain a NUL byte";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let (id, tower) = (NEXT_ID.fetch_add(1, Relaxed), Tower::new(slack));
        let theirs = Arc::clone(&tower);
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                // Linux lets a sleeping thread be 50 µs late unless it asks otherwise.
                #[cfg(target_os = "linux")]
                let _ = rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
                event!(DEBUG, "driver started", thread = id, slack = slack);
                theirs.run();
                event!(DEBUG, "driver shut down", thread = id);
            })?;
        Ok(Self { id, tower })
    }

    /// The thread that serves where no runtime does, started on first use.
    pub(crate) fn shared() -> &'static Self {
        static SHARED: OnceLock<Thread> = OnceLock::new();
        SHARED.get_or_init(|| {
            Self::spawn("pairing-timer", Duration::ZERO).expect("cannot start the timer thread")
        })
    }

    /// A number that no other timer thread has had.
    #[inline]
    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    pub(crate) fn slack(&self) -> Duration {
        self.tower.slack
    }

    pub(crate) fn alarm(&self, ring: Waker) -> Box<dyn Alarm> {
        self.tower.alarm(ring)
    }

    /// Rings once, on this thread. The waker must not panic.
    pub(crate) fn ring_once(&self, at: Tick, ring: Waker) {
        self.tower.book(None, Some((at, ring)));
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.tower.stop();
    }
}

/// The alarms that wait to be rung, in a heap by time.
pub(crate) struct Tower {
    bookings: Mutex<Bookings>,
    signal: Condvar,
    slack: Duration,
}

struct Bookings {
    arena: Arena<Tick, Waker>,
    heap: Heap,
    /// The booking that the thread sleeps for; `MIN` while it is awake.
    asleep_for: Tick,
    stopped: bool,
}

impl Tower {
    pub(crate) fn new(slack: Duration) -> Arc<Self> {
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

    pub(crate) fn alarm(self: &Arc<Self>, ring: Waker) -> Box<dyn Alarm> {
        Box::new(ThreadAlarm {
            tower: Arc::clone(self),
            ring,
            booking: None,
        })
    }

    pub(crate) fn run(&self) {
        let mut guard = self.bookings.lock();
        while !guard.stopped {
            let Bookings { arena, heap, .. } = &mut *guard;
            let next = heap.find_min(arena).map(|(at, _)| *at);
            let now = Tick::now();
            if next.is_some_and(|next| next <= now) {
                let due = heap.delete_min(arena);
                drop(guard);
                due.into_iter().for_each(|(_, ring)| ring.wake());
                guard = self.bookings.lock();
            } else {
                guard.asleep_for = next.unwrap_or(Tick::NEVER);
                let until = next.map(|next| self.wake_time(next, now).instant().into_std());
                guard = sync::wait(&self.signal, guard, until);
                guard.asleep_for = Tick::MIN;
            }
        }
    }

    /// A processor that has slept long is slow to wake. So, unless there is slack to spend, a long
    /// wait stops just short, and a short one finishes it.
    fn wake_time(&self, deadline: Tick, now: Tick) -> Tick {
        if self.slack.is_zero() && deadline > now.after(LONG_WAIT) {
            return deadline.minus(LAST_STRETCH);
        }
        deadline.after(self.slack)
    }

    pub(crate) fn stop(&self) {
        self.bookings.lock().stopped = true;
        self.signal.notify_one();
    }

    /// Withdraws the `old` booking, unless it has been rung, and makes the `new` one.
    fn book(&self, old: Option<Handle>, new: Option<(Tick, Waker)>) -> Option<Handle> {
        let mut guard = self.bookings.lock();
        let Bookings { arena, heap, .. } = &mut *guard;
        if let Some(old) = old {
            let _ = heap.delete(arena, old);
        }
        let (at, ring) = new?;
        let booking = heap.insert(arena, at, ring);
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
    ring: Waker,
    booking: Option<Handle>,
}

impl Alarm for ThreadAlarm {
    fn read(&mut self, _: Caller) -> Reading {
        Reading::of_system()
    }

    fn set(&mut self, at: Tick, _: Caller) -> Result<(), Refusal> {
        let new = (at != Tick::NEVER).then(|| (at, self.ring.clone()));
        self.booking = self.tower.book(self.booking, new);
        Ok(())
    }
}

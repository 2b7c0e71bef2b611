//! A thread that fires alarms on the real clock.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use super::{Alarm, ArmError, Caller, Precision};
use crate::clock::Tick;
use crate::heap::{Arena, Handle, Heap};
use crate::sync::{self, Condvar, Mutex};
use crate::trace::event;

/// The thread ends when this is dropped.
pub(crate) struct TimerThread {
    id: u64,
    state: Arc<ThreadState>,
}

impl TimerThread {
    pub(crate) fn spawn(name: &str) -> io::Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        if name.contains('\0') {
            let cause = "a thread's name cannot contain a NUL byte";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let (id, state) = (NEXT_ID.fetch_add(1, Relaxed), ThreadState::new());
        let theirs = Arc::clone(&state);
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                // Linux lets a sleeping thread be 50 µs late unless it asks otherwise. Miri lacks the call.
                #[cfg(all(target_os = "linux", not(miri)))]
                let _ = rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
                event!(DEBUG, "driver started", thread = id);
                theirs.run();
                event!(DEBUG, "driver shut down", thread = id);
            })?;
        Ok(Self { id, state })
    }

    /// The thread that serves where no runtime does, started on first use.
    pub(crate) fn shared() -> &'static Self {
        static SHARED: OnceLock<TimerThread> = OnceLock::new();
        SHARED.get_or_init(|| Self::spawn("pairing-timer").expect("cannot start the timer thread"))
    }

    /// A number that no other timer thread has had.
    #[inline]
    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    pub(crate) fn alarm(&self, handler: Waker, precision: Precision) -> Box<dyn Alarm> {
        self.state.alarm(handler, precision)
    }

    /// Returns a wake-up of `waker` that is not set yet. The waker must not panic.
    pub(super) fn wake_up(&self, waker: Waker) -> WakeUp {
        WakeUp::new(&self.state, waker)
    }

    /// Has the shared thread wake `waker` at once. The waker must not panic. A loom model cannot have a
    /// static thread, and wakes it itself.
    pub(crate) fn wake_from_shared(waker: Waker) {
        if !cfg!(all(test, pairing_timer_loom)) {
            Self::shared().state.replace(None, Some((Tick::MIN, waker)));
        }
    }
}

impl Drop for TimerThread {
    fn drop(&mut self) {
        self.state.stop();
    }
}

/// What a timer thread shares with its alarms.
pub(crate) struct ThreadState {
    wake_ups: Mutex<WakeUps>,
    signal: Condvar,
}

/// The wakers that the thread is to wake, in a heap by time.
struct WakeUps {
    arena: Arena<Tick, Waker>,
    heap: Heap,
    /// The time of the wake-up that the thread is sleeping for, or `MIN` while it is awake.
    asleep_for: Tick,
    stopped: bool,
}

impl ThreadState {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            wake_ups: Mutex::new(WakeUps {
                arena: Arena::new(),
                heap: Heap::new(),
                asleep_for: Tick::MIN,
                stopped: false,
            }),
            signal: Condvar::new(),
        })
    }

    pub(crate) fn alarm(self: &Arc<Self>, handler: Waker, precision: Precision) -> Box<dyn Alarm> {
        let wake_up = WakeUp::new(self, handler);
        Box::new(ThreadAlarm { wake_up, precision })
    }

    pub(crate) fn run(&self) {
        let mut guard = self.wake_ups.lock();
        while !guard.stopped {
            let WakeUps { arena, heap, .. } = &mut *guard;
            let next = heap.find_min(arena).map(|(at, _)| *at);
            let now = Tick::now();
            if next.is_some_and(|next| next <= now) {
                let due = heap.delete_min(arena);
                drop(guard);
                due.into_iter().for_each(|(_, waker)| waker.wake());
                guard = self.wake_ups.lock();
            } else {
                guard.asleep_for = next.unwrap_or(Tick::NEVER);
                let until = next.map(|next| next.instant().into_std());
                guard = sync::wait(&self.signal, guard, until);
                guard.asleep_for = Tick::MIN;
            }
        }
    }

    pub(crate) fn stop(&self) {
        self.wake_ups.lock().stopped = true;
        self.signal.notify_one();
    }

    /// Removes the `old` wake-up, unless it has happened, and adds the `new` one.
    fn replace(&self, old: Option<Handle>, new: Option<(Tick, Waker)>) -> Option<Handle> {
        let mut guard = self.wake_ups.lock();
        let WakeUps { arena, heap, .. } = &mut *guard;
        if let Some(old) = old {
            let _ = heap.delete(arena, old);
        }
        let (at, waker) = new?;
        let wake_up = heap.insert(arena, at, waker);
        if at < guard.asleep_for {
            guard.asleep_for = Tick::MIN;
            drop(guard);
            self.signal.notify_one();
        }
        Some(wake_up)
    }
}

/// One waker's place in a timer thread's heap.
pub(super) struct WakeUp {
    state: Arc<ThreadState>,
    waker: Waker,
    handle: Option<Handle>,
}

impl WakeUp {
    fn new(state: &Arc<ThreadState>, waker: Waker) -> Self {
        Self {
            state: Arc::clone(state),
            waker,
            handle: None,
        }
    }

    /// Has the waker woken once at `at`, in place of any earlier request. `NEVER` cancels.
    pub(super) fn set(&mut self, at: Tick) {
        let new = (at != Tick::NEVER).then(|| (at, self.waker.clone()));
        self.handle = self.state.replace(self.handle, new);
    }
}

impl Drop for WakeUp {
    fn drop(&mut self) {
        self.set(Tick::NEVER);
    }
}

/// Runs the handler on the timer thread. To spin, it runs it again and again.
struct ThreadAlarm {
    wake_up: WakeUp,
    precision: Precision,
}

impl Alarm for ThreadAlarm {
    fn slack(&self) -> Duration {
        self.precision.slack()
    }

    fn arm(&mut self, at: Tick, caller: Caller) -> Result<(), ArmError> {
        let wake_at = self.precision.wake_time(at, Tick::now(), caller);
        self.wake_up.set(wake_at);
        Ok(())
    }
}

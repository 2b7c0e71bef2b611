//! A thread that fires alarms on the real clock.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use super::{Alarm, ArmError, Caller};
use crate::clock::{Reading, Tick};
use crate::heap::{Arena, Handle, Heap};
use crate::sync::{self, Condvar, Mutex};
use crate::trace::event;

/// See [`ThreadState::wake_time`].
const LONG_WAIT: Duration = Duration::from_millis(2);
const FINAL_WAIT: Duration = Duration::from_micros(200);

/// The thread ends when this is dropped.
pub(crate) struct TimerThread {
    id: u64,
    state: Arc<ThreadState>,
}

impl TimerThread {
    pub(crate) fn spawn(name: &str, slack: Duration) -> io::Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        if name.contains('\0') {
            let cause = "a thread's name cannot contain a NUL byte";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let (id, state) = (NEXT_ID.fetch_add(1, Relaxed), ThreadState::new(slack));
        let theirs = Arc::clone(&state);
        std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                // Linux lets a sleeping thread be 50 µs late unless it asks otherwise. Miri lacks the call.
                #[cfg(all(target_os = "linux", not(miri)))]
                let _ = rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
                event!(DEBUG, "driver started", thread = id, slack = slack);
                theirs.run();
                event!(DEBUG, "driver shut down", thread = id);
            })?;
        Ok(Self { id, state })
    }

    /// The thread that serves where no runtime does, started on first use.
    pub(crate) fn shared() -> &'static Self {
        static SHARED: OnceLock<TimerThread> = OnceLock::new();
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
        self.state.slack
    }

    pub(crate) fn alarm(&self, handler: Waker) -> Box<dyn Alarm> {
        self.state.alarm(handler)
    }

    /// Has the timer thread wake `waker` once, at `at`. The waker must not panic.
    pub(crate) fn wake_at(&self, at: Tick, waker: Waker) {
        self.state.replace(None, Some((at, waker)));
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
    slack: Duration,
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
    pub(crate) fn new(slack: Duration) -> Arc<Self> {
        Arc::new(Self {
            wake_ups: Mutex::new(WakeUps {
                arena: Arena::new(),
                heap: Heap::new(),
                asleep_for: Tick::MIN,
                stopped: false,
            }),
            signal: Condvar::new(),
            slack,
        })
    }

    pub(crate) fn alarm(self: &Arc<Self>, handler: Waker) -> Box<dyn Alarm> {
        Box::new(ThreadAlarm {
            state: Arc::clone(self),
            handler,
            wake_up: None,
        })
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
                let until = next.map(|next| self.wake_time(next, now).instant().into_std());
                guard = sync::wait(&self.signal, guard, until);
                guard.asleep_for = Tick::MIN;
            }
        }
    }

    /// Returns until when the thread sleeps for `deadline`. A processor is slow to wake from a long
    /// sleep. So with no slack, a long wait ends a little early, and a short wait follows it.
    fn wake_time(&self, deadline: Tick, now: Tick) -> Tick {
        if self.slack.is_zero() && deadline > now.after(LONG_WAIT) {
            return deadline.minus(FINAL_WAIT);
        }
        deadline.after(self.slack)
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

struct ThreadAlarm {
    state: Arc<ThreadState>,
    handler: Waker,
    wake_up: Option<Handle>,
}

impl Alarm for ThreadAlarm {
    fn read_clock(&mut self, _: Caller) -> Reading {
        Reading::of_system()
    }

    fn arm(&mut self, at: Tick, _: Caller) -> Result<(), ArmError> {
        let new = (at != Tick::NEVER).then(|| (at, self.handler.clone()));
        self.wake_up = self.state.replace(self.wake_up, new);
        Ok(())
    }
}

#[cfg(all(test, not(pairing_timer_loom)))]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_wait_with_no_slack_ends_early() {
        let (now, slack) = (Tick(1 << 40), Duration::from_micros(50));
        let (short, long) = (now.after(LONG_WAIT), now.after(LONG_WAIT).next());
        let exact = ThreadState::new(Duration::ZERO);
        assert_eq!(exact.wake_time(short, now), short);
        assert_eq!(exact.wake_time(long, now), long.minus(FINAL_WAIT));
        assert_eq!(
            ThreadState::new(slack).wake_time(long, now),
            long.after(slack)
        );
    }
}

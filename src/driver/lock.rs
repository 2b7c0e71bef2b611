//! A shard's lock, which is released by a plain store.
//!
//! An ordinary mutex pays for a second atomic instruction to learn whom to wake, and that is a
//! tenth of the cost of a timer. A shard is nearly always locked by one thread, and briefly, so
//! here nobody is woken. Threads that find it locked line up on an ordinary mutex, and the one at
//! the front keeps looking: at first by spinning, then between naps.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use parking_lot::lock_api::{self, GuardNoSend, RawMutex, RawMutexFair};

/// Some tens of microseconds: about as long as a ringing shard stays locked at a time.
const SPINS: u64 = 2000;

pub(super) type Lock<T> = lock_api::Mutex<RawLock, T>;

pub(super) struct RawLock {
    locked: AtomicBool,
    line: parking_lot::Mutex<()>,
}

impl RawLock {
    #[cold]
    fn wait_in_line(&self) {
        let _front = self.line.lock();
        for attempt in 0.. {
            if !self.locked.load(Relaxed) && self.try_lock() {
                return;
            }
            match attempt {
                ..SPINS => std::hint::spin_loop(),
                // The holder has a long step to make, or has lost its processor.
                _ => std::thread::sleep(Duration::from_micros(20)),
            }
        }
    }
}

// SAFETY: only the thread whose swap turned `locked` on holds the lock, until it turns it off.
// Acquire and release order each holder's accesses after those of the last.
unsafe impl RawMutex for RawLock {
    const INIT: Self = Self {
        locked: AtomicBool::new(false),
        line: parking_lot::Mutex::new(()),
    };

    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        if !self.try_lock() {
            self.wait_in_line();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        !self.locked.swap(true, Acquire)
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.locked.store(false, Release);
    }
}

// SAFETY: this releases the lock just as `unlock` does.
unsafe impl RawMutexFair for RawLock {
    /// Gives the thread at the front of the line, if any, a moment to take the lock.
    unsafe fn unlock_fair(&self) {
        self.locked.store(false, Release);
        for _ in (0..SPINS).take_while(|_| self.line.is_locked()) {
            std::hint::spin_loop();
        }
    }
}

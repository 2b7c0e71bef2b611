//! The locks, atomics and cells that loom replaces in its models, under one set of names.

#[cfg(all(test, pairing_timer_loom))]
pub(crate) use modelled::*;
#[cfg(not(all(test, pairing_timer_loom)))]
pub(crate) use real::*;

#[cfg(not(all(test, pairing_timer_loom)))]
mod real {
    pub use std::sync::atomic::AtomicU64;
    use std::time::Instant;

    pub use parking_lot::{Condvar, Mutex, MutexGuard, ReentrantMutex};

    /// Unlocks, and lets a waiting thread in before this one can lock again.
    pub fn unlock_fair<T>(guard: MutexGuard<'_, T>) {
        MutexGuard::unlock_fair(guard);
    }

    pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        #[inline]
        pub fn new(value: T) -> Self {
            Self(std::cell::UnsafeCell::new(value))
        }

        #[inline]
        pub fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
            read(self.0.get())
        }

        #[inline]
        pub fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
            write(self.0.get())
        }
    }

    pub fn wait<'a, T>(
        signal: &Condvar,
        mut guard: MutexGuard<'a, T>,
        until: Option<Instant>,
    ) -> MutexGuard<'a, T> {
        match until {
            Some(until) => _ = signal.wait_until(&mut guard, until),
            None => signal.wait(&mut guard),
        }
        guard
    }
}

#[cfg(all(test, pairing_timer_loom))]
mod modelled {
    use std::time::Instant;

    pub use loom::sync::atomic::AtomicU64;
    pub use loom::sync::{Condvar, MutexGuard};

    /// No model locks one twice.
    pub use Mutex as ReentrantMutex;
    pub use drop as unlock_fair;

    pub struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    pub struct UnsafeCell<T>(loom::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        pub fn new(value: T) -> Self {
            Self(loom::cell::UnsafeCell::new(value))
        }

        pub fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
            self.0.with(read)
        }

        pub fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
            self.0.with_mut(write)
        }
    }

    /// Freeing counts as a write, so that loom reports any access that races with it.
    impl<T> Drop for UnsafeCell<T> {
        fn drop(&mut self) {
            if !std::thread::panicking() {
                self.with_mut(|_| ());
            }
        }
    }

    /// No time passes in a model, so a wait ends only by a signal.
    pub fn wait<'a, T>(
        signal: &Condvar,
        guard: MutexGuard<'a, T>,
        _until: Option<Instant>,
    ) -> MutexGuard<'a, T> {
        signal.wait(guard).unwrap()
    }
}

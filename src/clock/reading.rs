//! Reading tokio's clock, which tests can pause, and which a thread that is ending cannot reach.

use std::cell::Cell;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use super::{Tick, real_now};

#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) now: Tick,
    /// Whether the clock has ever been stopped by `tokio::time::pause`.
    pub(crate) paused: bool,
}

impl Reading {
    #[inline]
    pub(crate) fn of_system() -> Self {
        let now = Tick::now();
        Self { now, paused: false }
    }

    /// Reads the current runtime's clock. One that was never paused is the real one, so it lies
    /// between two real readings. The second is skipped if the first is near enough.
    pub(crate) fn of_tokio() -> Self {
        let (before, now) = (Tick::now(), Tick::of(tokio_now()));
        let ahead = || now > before.after(Duration::from_nanos(200)) && now > Tick::now();
        let paused = now < before || ahead();
        Self { now, paused }
    }

    /// A new reading of the current runtime's clock, which this is an older one of.
    pub(crate) fn renewed(self) -> Self {
        match self.paused {
            true => Self {
                now: Tick::of(tokio_now()),
                paused: true,
            },
            false => Self::of_tokio(),
        }
    }
}

/// When, on the real clock, tokio's passed `tick`. None while tokio's stands still.
pub(crate) fn real_time_of(tick: Tick) -> Option<Tick> {
    let Reading { now, paused } = Reading::of_tokio();
    if !paused {
        return Some(tick.min(now));
    }
    let real = Tick::now();
    (Tick::of(tokio_now()) > now).then(|| real.minus(now.since(tick)))
}

thread_local! {
    /// Set while tokio's thread-local is known to be alive.
    static REACHABLE: Cell<bool> = const { Cell::new(false) };
    /// First used after tokio's thread-local, and so destroyed before it.
    static WARDEN: Warden = const { Warden };
}

struct Warden;

impl Drop for Warden {
    fn drop(&mut self) {
        REACHABLE.set(false);
    }
}

/// `Instant::now`, less its panic in a thread's last destructors once any clock has been paused.
#[inline]
pub(crate) fn tokio_now() -> Instant {
    if REACHABLE.get() || is_reachable() {
        return Instant::now();
    }
    real_now()
}

#[cold]
fn is_reachable() -> bool {
    let reachable = !Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    REACHABLE.set(reachable && WARDEN.try_with(|_| ()).is_ok());
    reachable
}

//! Which kind of timer a `Timer` stands for, and which clock that reads.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::group::DriverGroup;
use crate::alarm::{Precision, RESOLUTION, TimerThread};
use crate::clock::{self, ClockState, Reading, Tick};

/// The driver that the program chose for the free functions.
static CHOSEN: OnceLock<DriverChoice> = OnceLock::new();

pub(super) struct Precise {
    pub(super) thread: TimerThread,
    pub(super) precision: Precision,
    pub(super) group: Arc<DriverGroup>,
}

impl Drop for Precise {
    fn drop(&mut self) {
        self.group.drop_alarms();
    }
}

pub(super) enum Kind {
    Precise(Precise),
    #[cfg(feature = "reactor")]
    Reactor(Precision),
}

/// Selects the driver that a poll registers with. This is what a `Timer` holds. `None` stands for the
/// program's default.
#[derive(Default)]
pub(crate) struct DriverChoice(Option<Arc<Kind>>);

impl Clone for DriverChoice {
    #[inline]
    fn clone(&self) -> Self {
        match self.0.as_deref() {
            #[cfg(feature = "reactor")]
            Some(Kind::Reactor(Precision::EXACT)) => Self::reactor(Precision::EXACT),
            _ => Self(self.0.clone()),
        }
    }
}

impl DriverChoice {
    pub(crate) const DEFAULT: Self = Self(None);

    pub(crate) fn spawn(name: &str, precision: Precision) -> io::Result<Self> {
        let precise = Precise {
            thread: TimerThread::spawn(name)?,
            precision,
            group: Arc::default(),
        };
        Ok(Self(Some(Arc::new(Kind::Precise(precise)))))
    }

    /// Each thread has its own `Arc` of the exact kind, so that workers share no reference count.
    #[cfg(feature = "reactor")]
    pub(crate) fn reactor(precision: Precision) -> Self {
        thread_local!(static EXACT: Arc<Kind> = Arc::new(Kind::Reactor(Precision::EXACT)));
        let own = (precision == Precision::EXACT).then(|| EXACT.try_with(Arc::clone).ok());
        Self(
            own.flatten()
                .or_else(|| Some(Arc::new(Kind::Reactor(precision)))),
        )
    }

    pub(crate) fn make_default(self) -> Result<(), Self> {
        CHOSEN.set(self)
    }

    /// Whether this is a precise timer, whose clock is always the system's.
    #[inline]
    pub(crate) fn is_precise(&self) -> bool {
        self.precise().is_some()
    }

    /// Whether timers here are late by microseconds, and not by tokio's millisecond.
    pub(crate) fn is_punctual(&self) -> bool {
        self.kind().is_some() && self.read_clock().state == ClockState::System
    }

    /// How much later than their deadlines this driver may choose to fire timers, so that they
    /// share a wake-up.
    pub(crate) fn slack(&self) -> Duration {
        match self.kind() {
            None => RESOLUTION,
            Some(Kind::Precise(precise)) => precise.precision.slack(),
            #[cfg(feature = "reactor")]
            Some(Kind::Reactor(precision)) => precision.slack(),
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self.kind() {
            None => "default",
            Some(Kind::Precise(_)) => "precise",
            #[cfg(feature = "reactor")]
            Some(Kind::Reactor(_)) => "reactor",
        }
    }

    /// `None` for the default timer.
    #[inline]
    pub(super) fn kind(&self) -> Option<&Kind> {
        self.0.as_deref().or_else(|| CHOSEN.get()?.0.as_deref())
    }

    #[inline]
    pub(super) fn precise(&self) -> Option<&Precise> {
        match self.kind() {
            Some(Kind::Precise(precise)) => Some(precise),
            _ => None,
        }
    }

    /// The time on this driver's clock.
    #[inline]
    pub(crate) fn now(&self) -> Instant {
        match self.precise() {
            Some(_) => clock::real_now(),
            None => clock::tokio_now(),
        }
    }

    /// As [`Self::now`], as a tick.
    ///
    /// The work is out of line so that a timer's constructor is small enough to be inlined. The timer
    /// is then built in place, where a copy of it would wait for the stores that had just built it.
    #[inline]
    pub(crate) fn now_tick(&self) -> Tick {
        #[inline(never)]
        fn of_default() -> Tick {
            Tick::of(DriverChoice::DEFAULT.now())
        }
        #[inline(never)]
        fn of(driver: &DriverChoice) -> Tick {
            Tick::of(driver.now())
        }
        if self.0.is_none() {
            of_default()
        } else {
            of(self)
        }
    }

    /// As [`Self::now`], but slower, and with whether the clock is paused.
    pub(crate) fn read_clock(&self) -> Reading {
        match self.precise() {
            Some(_) => Reading::of_system(),
            None => Reading::of_tokio(),
        }
    }
}

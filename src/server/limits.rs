//! A server's limits, each with the line that set it.

use std::panic::Location;
use std::time::Duration;

use crate::allowance::Allowance;
use crate::clock::Tick;
use crate::driver::DriverChoice;

/// The time on the default timer's clock, which every limit uses.
pub(super) fn now() -> Tick {
    DriverChoice::DEFAULT.now_tick()
}

#[derive(Clone, Debug)]
pub(super) struct Limits {
    pub(super) header: TimeLimit,
    pub(super) idle: TimeLimit,
    pub(super) upload: MinRate,
    pub(super) download: MinRate,
    pub(super) max_age: TimeLimit,
    pub(super) max_age_grace: TimeLimit,
    pub(super) shutdown: TimeLimit,
}

impl Limits {
    /// The defaults, as set by the caller's line.
    #[track_caller]
    pub(super) fn new() -> Self {
        Self {
            header: TimeLimit::new(Duration::from_secs(10)),
            idle: TimeLimit::new(Duration::from_secs(60)),
            upload: MinRate::new(240, Duration::from_secs(10)),
            download: MinRate::new(8 * 1024, Duration::from_secs(256)),
            max_age: TimeLimit::new(Duration::MAX),
            max_age_grace: TimeLimit::new(Duration::MAX),
            shutdown: TimeLimit::new(Duration::from_secs(30)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct TimeLimit {
    pub(super) duration: Duration,
    pub(super) location: &'static Location<'static>,
}

impl TimeLimit {
    #[track_caller]
    pub(super) fn new(duration: Duration) -> Self {
        let location = Location::caller();
        Self { duration, location }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct MinRate {
    pub(super) bytes_per_second: u32,
    pub(super) grace: Duration,
    pub(super) location: &'static Location<'static>,
}

impl MinRate {
    #[track_caller]
    pub(super) fn new(bytes_per_second: u32, grace: Duration) -> Self {
        Self {
            bytes_per_second,
            grace,
            location: Location::caller(),
        }
    }

    /// A full allowance, or `None` if the limit is off.
    pub(super) fn allowance(&self) -> Option<Allowance> {
        Allowance::new(self.bytes_per_second, self.grace)
    }

    /// The longest that a peer may move nothing.
    pub(super) fn longest_wait(&self) -> TimeLimit {
        TimeLimit {
            duration: self.allowance().map_or(Duration::MAX, |_| self.grace),
            location: self.location,
        }
    }
}

//! Converting a time on the wall clock to a timer's clock.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::clock;
use crate::driver::DriverChoice;

/// Two clocks that have moved apart by more than this count as having jumped.
const LEAST_JUMP: Duration = Duration::from_millis(1);

/// Readings of two running clocks at one moment. Sleeps that convert their deadlines by the same
/// readings keep their order.
#[derive(Clone, Copy)]
pub(super) struct Offset {
    wall: SystemTime,
    /// Read just after `wall`, so that a conversion errs towards late.
    instant: Instant,
}

impl Offset {
    /// Takes the closest of a few pairs of readings, since the thread may be suspended within one.
    pub(super) fn read(driver: &DriverChoice) -> Self {
        let mut pairs = [(); 3].map(|()| Self::read_once(driver));
        pairs.sort_by_key(|&(_, error)| error);
        pairs[0].0
    }

    /// Also returns how far apart the two readings may be.
    fn read_once(driver: &DriverChoice) -> (Self, Duration) {
        let (before, wall, instant) = (driver.now(), SystemTime::now(), driver.now());
        (Self { wall, instant }, instant - before)
    }

    /// Converts `deadline`. One that had passed at the readings gives the instant of those.
    pub(super) fn instant_of(self, deadline: SystemTime) -> Instant {
        clock::after(self.instant, time_left(deadline, self.wall))
    }

    /// Whether either clock has jumped since these readings.
    pub(super) fn has_jumped(self, driver: &DriverChoice) -> bool {
        let (now, error) = Self::read_once(driver);
        let is_apart = |by: Duration| by > LEAST_JUMP + error;
        let passed = now.instant - self.instant;
        match now.wall.duration_since(self.wall) {
            Ok(passed_on_wall) => is_apart(passed.abs_diff(passed_on_wall)),
            Err(set_back) => is_apart(passed.saturating_add(set_back.duration())),
        }
    }
}

/// Converts `deadline`, which is `left` away, to a clock that is paused at `now`.
///
/// The wall clock runs on, so each conversion of one deadline would give an earlier instant than the
/// last. So the first result is used again, until the paused clock moves.
pub(super) fn on_paused_clock(deadline: SystemTime, left: Duration, now: Instant) -> Instant {
    thread_local! {
        static CONVERTED: RefCell<(Option<Instant>, HashMap<SystemTime, Instant>)> = RefCell::default();
    }
    let fresh = clock::after(now, left);
    let first = CONVERTED.try_with(|converted| {
        let (paused_at, instants) = &mut *converted.borrow_mut();
        if paused_at.replace(now) != Some(now) {
            *instants = HashMap::new();
        }
        *instants.entry(deadline).or_insert(fresh)
    });
    first.unwrap_or(fresh)
}

pub(super) fn time_left(deadline: SystemTime, now: SystemTime) -> Duration {
    deadline.duration_since(now).unwrap_or_default()
}

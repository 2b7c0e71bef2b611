//! An alarm made of one `tokio::time::Sleep`.
//!
//! tokio's driver rings it where it would have woken a task. Only a poll gives the sleep its waker,
//! and a poll panics once the runtime has shut down. A reset keeps the waker and never panics. So
//! the sleep is polled once for each ring, and is otherwise only reset.
//!
//! What this relies on in tokio is pinned down by `tests/tokio_assumptions.rs`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::runtime::{self, EnterGuard, Handle, RuntimeFlavor};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use super::bell::{self, Bell};
use super::{Alarm, Caller, Refusal};
use crate::clock::{self, Reading, Tick};

/// The wheel's resolution.
const TICK: Duration = Duration::from_millis(1);
/// Further ahead than tokio's wheel can get during one call.
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The kinds of timer that a runtime may have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wheel {
    /// A current-thread runtime's. A paused clock would jump to a sleep left waiting, so a clear
    /// alarm has none. Nor does it hold the runtime, since it would not hear of the shutdown.
    Pausable,
    /// A multi-thread runtime's. Once set, the alarm keeps its sleep and waker until the shutdown.
    Shared,
    /// That of `enable_alt_timer`. A reset forgets the waker, and panics during a shutdown, which a
    /// ring cannot tell from a deadline. So only errands touch the sleep.
    PerWorker,
}

impl Wheel {
    fn of(runtime: &Handle) -> Self {
        match runtime.runtime_flavor() {
            RuntimeFlavor::CurrentThread => Self::Pausable,
            _ if !cfg!(tokio_unstable) || keeps_wakers(runtime) => Self::Shared,
            _ => Self::PerWorker,
        }
    }
}

/// Tries whether a reset keeps the waker. A closed runtime is not asked, as it could panic.
fn keeps_wakers(runtime: &Handle) -> bool {
    let bell = Bell::new(Waker::noop().clone());
    let attempt = || {
        let mut sleep = pin!(tokio::time::sleep(DAY));
        is_pending(sleep.as_mut(), &bell.lend())
            && bell::swallows_a_ring(|| sleep.reset(Tick::MIN.instant()))
    };
    bell.send_errand(runtime).is_ok() && catch_unwind(AssertUnwindSafe(attempt)).unwrap_or(false)
}

fn is_pending(sleep: Pin<&mut Sleep>, waker: &Waker) -> bool {
    let mut cx = Context::from_waker(waker);
    pin!(unconstrained(sleep)).poll(&mut cx).is_pending()
}

/// Enters `runtime`, unless it is the current one, or this thread is ending and tokio would panic.
pub(super) fn enter(runtime: &Handle) -> Option<EnterGuard<'_>> {
    match Handle::try_current() {
        Ok(current) if current.id() == runtime.id() => None,
        Err(error) if error.is_thread_local_destroyed() => None,
        _ => Some(runtime.enter()),
    }
}

pub(crate) struct RuntimeAlarm {
    id: runtime::Id,
    wheel: Wheel,
    bell: Arc<Bell>,
    /// While this is held, either tokio holds the bell or a ring is on its way.
    runtime: Option<Handle>,
    sleep: Pin<Box<Option<Sleep>>>,
    /// See [`Self::place_decoy`].
    decoy: Pin<Box<Option<Sleep>>>,
    last: Reading,
    /// A reading that was found to fall on one of the wheel's milliseconds.
    aligned: Option<Tick>,
    /// A reading that the wheel was found to be short of.
    unreached: Tick,
}

impl RuntimeAlarm {
    /// An alarm of the current runtime. Panics, as tokio does, if that has no timers.
    pub(crate) fn new(ring: Waker) -> Self {
        drop(tokio::time::sleep_until(clock::real_now()));
        let runtime = Handle::current();
        Self {
            id: runtime.id(),
            wheel: Wheel::of(&runtime),
            bell: Bell::new(ring),
            runtime: None,
            sleep: Box::pin(None),
            decoy: Box::pin(None),
            last: Reading::of_tokio(),
            aligned: None,
            unreached: Tick::MIN,
        }
    }

    fn current(&self) -> Option<Handle> {
        Handle::try_current().ok().filter(|it| it.id() == self.id)
    }

    /// Resets the sleep, and returns whether it is elapsed at once: because tokio's wheel has got
    /// that far, or because the runtime has shut down.
    fn reset(&mut self, at: Instant) -> bool {
        let Some(mut sleep) = self.sleep.as_mut().as_pin_mut() else {
            return true;
        };
        bell::swallows_a_ring(|| {
            if at > sleep.deadline() && !sleep.is_elapsed() {
                // tokio files a sleep anew only when it moves to earlier, and a paused clock would
                // jump to where it was.
                sleep.as_mut().reset(clock::after(at, DAY));
            }
            sleep.as_mut().reset(at);
        });
        sleep.is_elapsed()
    }

    /// Moves a sleep that has the waker, and returns whether it has it still.
    fn shift(&mut self, at: Instant) -> bool {
        if self.wheel == Wheel::PerWorker {
            return (*self.sleep).as_ref().is_some_and(|it| it.deadline() <= at);
        }
        !self.reset(at) && self.bell.is_held()
    }

    /// Sets the sleep and gives it the waker. Returns false if the wheel went by both times.
    fn listen(&mut self, at: Instant) -> Result<bool, Refusal> {
        if self.sleep.is_none() {
            self.sleep.set(Some(tokio::time::sleep_until(at)));
        }
        if self.wait_until(at) {
            return Ok(true);
        }
        // Either the wheel has just gone by, and its next tick will do, or it is gone.
        let soon = at.max(self.read(Caller::Ring).now.next().instant());
        match self.reset(clock::after(soon, DAY)) {
            true => Err(Refusal::Closed),
            false => Ok(self.wait_until(soon)),
        }
    }

    fn wait_until(&mut self, at: Instant) -> bool {
        let waits = !self.reset(at)
            && (self.sleep.as_mut().as_pin_mut()).is_some_and(|sleep| {
                let mut pending = false;
                // A sleep that fires during its poll may leave the waking to the poller.
                !bell::swallows_a_ring(|| pending = is_pending(sleep, &self.bell.lend())) && pending
            });
        if !waits {
            self.bell.take_back();
        }
        waits
    }

    fn arm(&mut self, at: Instant, caller: Caller) -> Result<(), Refusal> {
        if self.runtime.is_none() {
            if caller == Caller::Anywhere {
                return Err(Refusal::NeedsPoll);
            }
            self.runtime = Some(self.current().ok_or(Refusal::Closed)?);
        }
        let done = match self.bell.is_held() {
            true => self.shift(at),
            // The ring that is on its way will set the alarm.
            false => caller == Caller::Anywhere,
        };
        let may_poll = match self.wheel {
            Wheel::PerWorker => caller == Caller::Ring && bell::on_errand(),
            _ => caller != Caller::Anywhere,
        };
        // tokio panics if another thread begins the shutdown between the reset and the poll. It
        // offers no way to rule that out, and `docs/limits.md` says when it can happen.
        let mut listen = || catch_unwind(AssertUnwindSafe(|| self.listen(at)));
        if done || (may_poll && listen().unwrap_or(Err(Refusal::Closed))?) {
            return Ok(());
        }
        (self.bell).send_errand(self.runtime.as_ref().ok_or(Refusal::Closed)?)
    }

    /// Puts a sleep with no waker on the wheel's next tick after `at`, until the next setting.
    ///
    /// tokio interrupts its own driver, for two system calls, whenever a timer is set earlier than
    /// the next that it knew of at its last turn, even if it is not parked. Every setting that
    /// follows a ring would be, but for this. Nothing but speed depends on it.
    fn place_decoy(&mut self, at: Instant) {
        if self.wheel != Wheel::PerWorker && !self.last.paused && self.current().is_some() {
            let behind = clock::after(at, TICK);
            self.decoy.set(Some(tokio::time::sleep_until(behind)));
            if let Some(decoy) = self.decoy.as_mut().as_pin_mut() {
                decoy.reset(behind);
            }
        }
    }

    fn release(&mut self) {
        self.sleep.set(None);
        self.bell.take_back();
        self.runtime = None;
    }
}

#[cfg(all(feature = "reactor", target_os = "linux"))]
impl RuntimeAlarm {
    pub(super) fn can_be_paused(&self) -> bool {
        self.wheel == Wheel::Pausable
    }

    pub(super) fn was_paused(&self) -> bool {
        self.last.paused
    }

    pub(super) fn is_current(&self) -> bool {
        self.current().is_some()
    }
}

impl Alarm for RuntimeAlarm {
    fn read(&mut self, caller: Caller) -> Reading {
        if self.wheel != Wheel::Pausable {
            return Reading::of_system();
        }
        let inside = caller == Caller::Poll || self.current().is_some();
        let own = (self.runtime.as_ref()).filter(|_| !inside && caller == Caller::Ring);
        let entered = own.and_then(enter);
        if inside || entered.is_some() {
            self.last = self.last.renewed();
        }
        self.last
    }

    /// Under a paused clock, tests rely on timers firing exactly when tokio's would: once its wheel
    /// has reached the deadline, rounded up to a millisecond of the runtime's own. The wheel is
    /// asked about the present first, which settles all deadlines at once if it falls on one.
    fn horizon(&mut self, Reading { now, paused }: Reading, next: Tick) -> Tick {
        if !paused || next > now || self.aligned.is_some_and(|other| now.is_in_step_with(other)) {
            return now;
        }
        if self.sleep.is_none() {
            return Tick::MIN;
        }
        if self.unreached != now && self.reset(now.instant()) {
            self.aligned = Some(now);
            return now;
        }
        self.unreached = now;
        let surely = now.minus(TICK);
        if next > surely && self.reset(next.instant()) {
            return next;
        }
        surely
    }

    fn set(&mut self, at: Tick, caller: Caller) -> Result<(), Refusal> {
        self.decoy.set(None);
        let result = if at != Tick::NEVER {
            let at = at.instant();
            self.arm(at, caller).inspect(|()| self.place_decoy(at))
        } else if self.wheel == Wheel::Shared && self.runtime.is_some() {
            self.arm(clock::after(clock::real_now(), DAY), caller)
        } else {
            self.release();
            Ok(())
        };
        if result == Err(Refusal::Closed) {
            self.release();
            self.bell.ring_last(caller);
        }
        result
    }
}

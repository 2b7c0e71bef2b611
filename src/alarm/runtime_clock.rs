//! Reading the clock of an alarm's runtime, from inside that runtime or from elsewhere.

use tokio::runtime::{self, EnterGuard, Handle, RuntimeFlavor};

use super::Caller;
use crate::clock::Reading;

pub(super) struct RuntimeClock {
    id: runtime::Id,
    /// Only such a runtime's clock can be paused.
    pub(super) is_current_thread: bool,
    pub(super) last_reading: Reading,
}

impl RuntimeClock {
    pub(super) fn of_current_runtime() -> Self {
        let runtime = Handle::current();
        let is_current_thread = is_current_thread(&runtime);
        Self {
            id: runtime.id(),
            is_current_thread,
            last_reading: match is_current_thread {
                true => Reading::of_tokio(),
                false => Reading::of_system(),
            },
        }
    }

    /// Returns the clock's runtime, if this thread has entered it. A later runtime of the same id
    /// and flavour passes for it.
    pub(super) fn runtime_if_current(&self) -> Option<Handle> {
        let is_own =
            |it: &Handle| it.id() == self.id && is_current_thread(it) == self.is_current_thread;
        Handle::try_current().ok().filter(is_own)
    }

    /// As [`Alarm::read_clock`](super::Alarm::read_clock). The handler enters `runtime` if need be.
    pub(super) fn read(&mut self, caller: Caller, runtime: Option<&Handle>) -> Reading {
        if !self.is_current_thread {
            self.last_reading = Reading::of_system();
            return self.last_reading;
        }
        let is_inside = caller == Caller::Poll || self.runtime_if_current().is_some();
        let to_enter = runtime.filter(|_| !is_inside && caller == Caller::Handler);
        let entered = to_enter.and_then(enter);
        if is_inside || entered.is_some() {
            self.last_reading = self.last_reading.refreshed();
        }
        self.last_reading
    }
}

fn is_current_thread(runtime: &Handle) -> bool {
    runtime.runtime_flavor() == RuntimeFlavor::CurrentThread
}

/// Enters `runtime`, unless this thread is ending and tokio would panic.
fn enter(runtime: &Handle) -> Option<EnterGuard<'_>> {
    let is_ending = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    (!is_ending).then(|| runtime.enter())
}

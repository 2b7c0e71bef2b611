//! Reading the receiver's clock from a sender's thread.

use tokio::runtime::{Handle, RuntimeFlavor};

use crate::clock::Tick;
use crate::driver::DriverChoice;

pub(super) enum ReceiverClock {
    /// The receiver has been in no runtime and has not been polled, so each sender reads its own clock.
    Unknown,
    /// The receiver is on a multi-thread runtime or on none, where the clock cannot be paused.
    System,
    /// The receiver is on this runtime, whose clock can be paused.
    Runtime(Handle),
}

impl ReceiverClock {
    /// The clock of a receiver that is in `runtime`, or in none.
    pub(super) fn of(runtime: Option<Handle>) -> Self {
        runtime
            .filter(|runtime| runtime.runtime_flavor() != RuntimeFlavor::MultiThread)
            .map_or(Self::System, Self::Runtime)
    }

    pub(super) fn now(&self, driver: &DriverChoice) -> Tick {
        let _entered = match self {
            Self::Unknown => None,
            Self::System => return Tick::now(),
            Self::Runtime(runtime) => match Handle::try_current() {
                Ok(current) if current.id() == runtime.id() => None,
                // The thread is ending, and `enter` would panic.
                Err(error) if error.is_thread_local_destroyed() => None,
                _ => Some(runtime.enter()),
            },
        };
        driver.now_tick()
    }
}

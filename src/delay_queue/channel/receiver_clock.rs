//! Reading the receiver's clock from a sender's thread.

use tokio::runtime::{Handle, RuntimeFlavor};

use crate::clock::{ClockState, Reading, Tick};
use crate::driver::DriverChoice;

pub(super) enum ReceiverClock {
    /// The receiver has been in no runtime and has not been polled, so each sender reads its own clock.
    Unknown,
    /// The receiver is on a multi-thread runtime or on none, where the clock cannot be paused.
    System,
    /// The receiver is on this runtime, whose clock can be paused.
    Runtime {
        runtime: Handle,
        /// Whether that clock showed the system's time when the receiver came to it.
        was_system: bool,
    },
}

impl ReceiverClock {
    /// The clock of a receiver on this thread, which is in `runtime` or in none.
    pub(super) fn of(runtime: Option<Handle>) -> Self {
        match runtime.filter(|it| it.runtime_flavor() != RuntimeFlavor::MultiThread) {
            Some(runtime) => Self::Runtime {
                runtime,
                was_system: Reading::of_tokio().state == ClockState::System,
            },
            None => Self::System,
        }
    }

    pub(super) fn now(&self, driver: &DriverChoice) -> Tick {
        let _entered = match self {
            Self::Unknown => None,
            Self::System => return Tick::now(),
            Self::Runtime {
                runtime,
                was_system,
            } => match Handle::try_current() {
                Ok(current) if current.id() == runtime.id() => None,
                // `enter` would panic in the destructor of a task that `tokio::spawn` is refusing.
                Ok(_) if *was_system => return Tick::now(),
                // The thread is ending, and `enter` would panic.
                Err(error) if error.is_thread_local_destroyed() => None,
                _ => Some(runtime.enter()),
            },
        };
        driver.now_tick()
    }
}

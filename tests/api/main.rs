//! The public API, as a user calls it.

mod busy_runtime;
mod catching_up;
mod channel;
mod deadline;
mod delay_map;
mod delay_queue;
mod falling_behind;
mod heap;
mod http;
#[cfg(feature = "hyper")]
mod hyper;
mod incidents;
mod interval;
#[cfg(feature = "io")]
mod io;
mod monitor;
mod order;
mod postponed;
#[cfg(feature = "reactor")]
mod reactor;
mod readiness;
mod runtimes;
mod sleep;
#[path = "../support/mod.rs"]
mod support;
#[cfg(tokio_unstable)]
mod task_hooks;
mod timeout;
mod timer;
#[cfg(feature = "tower")]
mod tower;
mod traits;
mod waiting_reply;
mod wakers;
mod wall;

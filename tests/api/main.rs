//! The public API, as a user calls it.

mod arrived;
mod channel;
mod deadline;
mod delay_map;
mod delay_queue;
mod heap;
mod http;
#[cfg(feature = "hyper")]
mod hyper;
mod interval;
#[cfg(feature = "io")]
mod io;
mod monitor;
mod overdue;
mod postponed;
#[cfg(all(feature = "reactor", target_os = "linux"))]
mod reactor;
mod runtimes;
mod sleep;
#[path = "../support/mod.rs"]
mod support;
mod suspended;
mod timeout;
mod timer;
#[cfg(feature = "tower")]
mod tower;
mod traits;
mod under_load;
mod wakers;
mod wall;

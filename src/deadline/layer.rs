//! The scope that a timeout layer opens around a service.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;

use super::scope;
use crate::clock::Tick;
use crate::driver::DriverChoice;
use crate::error::Elapsed;
use crate::timeout::Timeout;

/// Runs a service's `call` in a scope that ends `duration` after `start`.
pub(crate) fn call_in_scope<F>(
    start: Tick,
    driver: &DriverChoice,
    duration: Duration,
    location: &'static Location<'static>,
    call: impl FnOnce() -> F,
) -> F {
    let _scope = scope::enter(start.timeout_after(duration).into(), driver, location);
    call()
}

pin_project! {
    /// A scope around a service's future. Unlike a [`Scope`](super::Scope), it always polls the
    /// future, and fails only at its own deadline.
    #[derive(Debug)]
    pub(crate) struct LayerScope<F> {
        #[pin]
        timeout: Timeout<F>,
    }
}

impl<F> LayerScope<F> {
    pub(crate) fn new(
        start: Tick,
        driver: DriverChoice,
        duration: Duration,
        location: &'static Location<'static>,
        future: F,
    ) -> Self {
        Self {
            timeout: Timeout::from_start(start, driver, duration, future, location),
        }
    }
}

impl<F: Future> Future for LayerScope<F> {
    type Output = Result<F::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let sleep = this.timeout.sleep();
        let scope = scope::enter(
            sleep.raw_deadline(),
            sleep.driver(),
            this.timeout.location(),
        );
        scope.poll(this.timeout, cx)
    }
}

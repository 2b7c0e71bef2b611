//! Carrying a deadline over to another task.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::Scope;
use super::scope::OpenScope;
use crate::clock::Tick;
use crate::driver::DriverChoice;
use crate::error::Elapsed;
use crate::timeout::Timeout;

/// Gives `future` the deadline of the scope that this is *called* in, wherever it is polled later.
/// Use it to spawn a part of a request.
///
/// If the deadline has passed by the first poll, `future` is never polled, and the result is an
/// error. Called outside any scope, this opens none and never fails.
///
/// See [`Scope`] for panics and cancel safety.
///
/// # Examples
///
/// ```
/// use pairing_timer::{Duration, deadline};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let spawn_part = async || {
///     let part = deadline::inherit(async { deadline::remaining() });
///     tokio::spawn(part).await.unwrap()
/// };
/// let second = Duration::from_secs(1);
/// assert_eq!(deadline::within(second, spawn_part()).await, Ok(Ok(Some(second))));
/// assert_eq!(spawn_part().await, Ok(None));
/// # }
/// ```
#[track_caller]
pub fn inherit<F: IntoFuture>(future: F) -> Inherit<F::IntoFuture> {
    let open = OpenScope::current();
    let deadline = open.map_or(Tick::NEVER.into(), |open| open.deadline);
    let timeout = Timeout::at(DriverChoice::DEFAULT, deadline, future.into_future());
    let mut scope = Scope::new(timeout);
    scope.setter = open.map_or(scope.setter, |open| open.location);
    Inherit { scope, open }
}

pin_project! {
    /// The future of [`inherit`].
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct Inherit<T> {
        #[pin]
        scope: Scope<T>,
        // The scope that `inherit` was called in. If there was none, `scope` only holds the future.
        open: Option<OpenScope>,
    }
}

impl<T: Future> Future for Inherit<T> {
    type Output = Result<T::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let scope = this.scope.as_mut().project();
        let Some(open) = this.open else {
            return scope.timeout.future().poll(cx).map(Ok);
        };
        scope.start.refuse_if_late(open);
        this.scope.poll(cx)
    }
}

impl<T: fmt::Debug> fmt::Debug for Inherit<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Inherit").field(&self.scope).finish()
    }
}

//! The timer of a request that is waiting for its client.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;
use tokio::task::coop::unconstrained;

use super::connection::Connection;
use super::limits::now;
use crate::clock::Tick;
use crate::diagnostics::Origin;
use crate::driver::DriverChoice;
use crate::sleep::Sleep;
use crate::timeout::expiry::poll_expired;
use crate::timeout::report::report_timeout;

/// Expires only after the request has had a chance to see what was in the socket at the deadline.
///
/// A request does not read the socket: its connection's task does. So when the deadline has passed,
/// this has that task poll hyper, and then has the request polled once more.
#[derive(Default)]
pub(super) struct RequestTimer {
    /// Made for the first wait, which most requests never have.
    sleep: Option<Pin<Box<Sleep>>>,
    stage: Stage,
}

#[derive(Default)]
enum Stage {
    #[default]
    Stopped,
    AwaitingDeadline,
    AwaitingConnectionPoll(oneshot::Receiver<()>),
    Expired,
}

impl RequestTimer {
    /// Call this when the wait has ended.
    pub(super) fn stop(&mut self) {
        if let (Some(sleep), Stage::AwaitingDeadline) = (&mut self.sleep, &self.stage) {
            sleep.as_mut().restart(Tick::NEVER.into());
        }
        self.stage = Stage::Stopped;
    }

    /// Call this when the operation has just returned `Pending`. It is ready if that is to fail,
    /// which it has then reported with `location` and `cause`.
    pub(super) fn poll_expired(
        &mut self,
        deadline: Tick,
        location: &'static Location<'static>,
        cause: &str,
        connection: &Connection,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let sleep = self.sleep.get_or_insert_with(|| {
            let sleep =
                Sleep::made_at(Origin::at(location), DriverChoice::DEFAULT, deadline.into());
            Box::pin(sleep.for_timeout())
        });
        // An upload's deadline moves whenever its clock stops. Once it is past, that changes nothing.
        if matches!(self.stage, Stage::Stopped) || deadline > now() {
            if deadline != sleep.tick() {
                sleep.as_mut().reset_to(deadline.into());
            }
            self.stage = Stage::AwaitingDeadline;
        }
        if let Stage::AwaitingDeadline = self.stage {
            ready!(poll_expired(sleep.as_mut(), cx));
            self.stage = Stage::AwaitingConnectionPoll(connection.request_poll());
        }
        let Stage::AwaitingConnectionPoll(polled) = &mut self.stage else {
            report_timeout(sleep, location, cause);
            return Poll::Ready(());
        };
        // A handler that spends its whole budget at every poll must still time out.
        _ = ready!(Pin::new(&mut unconstrained(polled)).poll(cx));
        self.stage = Stage::Expired;
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

//! The future of one connection, which polls hyper and ends the connection when it must.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use hyper_util::server::graceful::GracefulConnection;

use super::connection::Connection;
use super::lifecycle::{Action, Lifecycle};
use super::shutdown::ShutdownGuard;
use super::socket::SocketMonitor;
use crate::clock::Tick;
use crate::diagnostics::Origin;
use crate::driver::{DriverChoice, prefetch};
use crate::sleep::Sleep;
use crate::sleep::budget::spend_budget;
use crate::timeout::expiry::poll_expired;
use crate::timeout::report::report_timeout;

/// hyper's connection, without its type parameters.
pub(super) trait HyperConnection: Send {
    /// A connection fails when its client has gone or has misbehaved, so the error is dropped.
    fn poll_done(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()>;

    fn close_gracefully(self: Pin<&mut Self>);
}

impl<T: GracefulConnection + Send> HyperConnection for T {
    fn poll_done(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.poll(cx).map(drop)
    }

    fn close_gracefully(self: Pin<&mut Self>) {
        self.graceful_shutdown();
    }
}

pub(super) struct Supervisor {
    /// `None` once hyper has finished. If the stream is still open then, it has been upgraded.
    hyper: Option<Pin<Box<dyn HyperConnection>>>,
    socket: SocketMonitor,
    connection: Arc<Connection>,
    lifecycle: Lifecycle,
    /// The last deadline at which the timer fired. A step is taken only if hyper has been polled since
    /// the timer passed its time, so that bytes which were waiting in the socket win.
    fired_at: Tick,
    /// The last field, so that the stream is closed before a shutdown ends.
    _guard: ShutdownGuard,
}

impl Supervisor {
    pub(super) fn new(
        hyper: Pin<Box<dyn HyperConnection>>,
        socket: SocketMonitor,
        connection: Arc<Connection>,
    ) -> Self {
        Self {
            hyper: Some(hyper),
            socket,
            lifecycle: Lifecycle::new(&connection),
            fired_at: Tick::MIN,
            _guard: connection.shutdown.guard(),
            connection,
        }
    }

    pub(super) async fn run(mut self) {
        let origin = Origin::at(self.connection.limits.idle.location);
        let timer = Sleep::made_at(origin, DriverChoice::DEFAULT, Tick::NEVER.into());
        let mut timer = pin!(timer.for_timeout());
        let shutdown = Arc::clone(&self.connection.shutdown);
        let (mut started, mut registered) = (pin!(shutdown.started()), Waker::noop().clone());
        poll_fn(|cx| {
            // Polling `started` takes a lock that all connections share, so only a new waker does.
            if !registered.will_wake(cx.waker()) && shutdown.started_at().is_none() {
                registered = cx.waker().clone();
                _ = started.as_mut().poll(cx);
            }
            self.poll(timer.as_mut(), cx)
        })
        .await;
    }

    fn poll(&mut self, mut timer: Pin<&mut Sleep>, cx: &mut Context<'_>) -> Poll<()> {
        // Among many connections these are rarely in the cache, and would be missed one after another.
        prefetch_whole(&*self.connection);
        prefetch_whole(self.socket.shared_state());
        if let Some(hyper) = &self.hyper {
            prefetch_whole(&**hyper);
        }
        if timer.tick() == self.fired_at {
            // With no budget, hyper could not see the bytes that are waiting.
            ready!(spend_budget(cx));
        }
        let deadline = loop {
            let requests = self.connection.supervise(cx, |cx| {
                if (self.hyper.as_mut()).is_some_and(|it| it.as_mut().poll_done(cx).is_ready()) {
                    self.hyper = None;
                }
            });
            let Some(traffic) = self.socket.take_traffic() else {
                return Poll::Ready(());
            };
            self.lifecycle
                .update(requests, traffic, self.hyper.is_none());
            let step = self.lifecycle.next_step(&self.connection);
            if step.at > self.fired_at {
                break step.at;
            }
            if let Some((location, cause)) = step.report {
                report_timeout(&timer, location, cause);
            }
            if step.action == Action::Close {
                return Poll::Ready(());
            }
            self.lifecycle.record_graceful_close();
            if let Some(hyper) = &mut self.hyper {
                hyper.as_mut().close_gracefully();
            }
        };
        // A deadline that moves later leaves the timer alone, so a request does not touch the driver.
        if deadline < timer.tick() || timer.tick() == self.fired_at {
            timer.as_mut().reset_to(deadline.into());
        }
        ready!(poll_expired(timer.as_mut(), cx));
        self.fired_at = timer.tick();
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.connection.close();
    }
}

/// Starts to load each cache line of `value`, up to a page, since it may hold a service of any size.
fn prefetch_whole<T: ?Sized>(value: &T) {
    const LINE: usize = 64;
    let start = std::ptr::from_ref(value).cast::<u8>();
    for offset in (0..size_of_val(value).min(4096) + start.addr() % LINE).step_by(LINE) {
        prefetch(start.wrapping_add(offset));
    }
}

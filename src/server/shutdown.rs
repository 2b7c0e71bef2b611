//! The shutdown that the clones of a server share.

use std::sync::OnceLock;

use tokio::sync::{Notify, watch};

use super::limits::now;
use crate::clock::Tick;

#[derive(Debug, Default)]
pub(super) struct Shutdown {
    started_at: OnceLock<Tick>,
    on_start: Notify,
    /// Sends nothing. Each [`ShutdownGuard`] is one of its receivers.
    guards: watch::Sender<()>,
}

/// Keeps a shutdown from ending until it is dropped.
pub(super) struct ShutdownGuard {
    _receiver: watch::Receiver<()>,
}

impl Shutdown {
    pub(super) fn guard(&self) -> ShutdownGuard {
        let _receiver = self.guards.subscribe();
        ShutdownGuard { _receiver }
    }

    pub(super) fn started_at(&self) -> Option<Tick> {
        self.started_at.get().copied()
    }

    /// Waits for the shutdown to start. It spends none of the task's budget, so one poll is enough
    /// to register the waker.
    pub(super) async fn started(&self) {
        let on_start = self.on_start.notified();
        if self.started_at().is_none() {
            on_start.await;
        }
    }

    /// Starts the shutdown, unless it has started, and waits until no guard is left.
    pub(super) async fn run(&self) {
        self.started_at.get_or_init(now);
        self.on_start.notify_waiters();
        self.guards.closed().await;
    }
}

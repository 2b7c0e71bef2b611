//! The clock on which the uploads of one connection are timed, and their average progress.

use std::time::Duration;

use crate::clock::Tick;

/// A clock that stops while any request's body is *unread*: it has not ended, and its handler is not
/// waiting for it.
///
/// An unread body can fill the HTTP/2 window that all the uploads share, and then the client cannot
/// send. Only the time for which that lasts is free. If a whole wait were, two slow uploads would
/// excuse each other, since each is unread for a moment at every frame.
#[derive(Default)]
pub(super) struct UploadClock {
    unread_bodies: usize,
    /// How many bodies have not ended.
    pub(super) open_bodies: usize,
    /// How many bytes each body would have had, if every frame were shared out among the open ones.
    pub(super) average_bytes: f64,
    /// When the clock last stopped.
    stopped_at: Tick,
    /// The total length of the stops that have ended.
    stopped_for: Duration,
}

impl UploadClock {
    fn is_stopped(&self) -> bool {
        self.unread_bodies > 0
    }

    /// How long the clock has been standing still, which is zero if it is running.
    pub(super) fn current_stop(&self, now: Tick) -> Duration {
        if self.is_stopped() {
            now.since(self.stopped_at)
        } else {
            Duration::ZERO
        }
    }

    /// What this clock shows at the real time `now`.
    pub(super) fn read(&self, now: Tick) -> Tick {
        let real = if self.is_stopped() {
            self.stopped_at
        } else {
            now
        };
        real.minus(self.stopped_for)
    }

    pub(super) fn add_unread(&mut self, now: Tick) {
        if !self.is_stopped() {
            self.stopped_at = now;
        }
        self.unread_bodies += 1;
    }

    pub(super) fn remove_unread(&mut self, now: Tick) {
        self.unread_bodies -= 1;
        if !self.is_stopped() {
            self.stopped_for += now.since(self.stopped_at);
        }
    }
}

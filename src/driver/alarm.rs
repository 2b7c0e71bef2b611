//! What a shard needs from whatever keeps its time.

use std::sync::Arc;

use super::shard::Shard;
use super::thread::Thread;
use crate::clock::Tick;

#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub(super) now: Tick,
    /// Whether the clock has ever been stopped by `tokio::time::pause`.
    pub(super) paused: bool,
}

/// The alarm will never ring again: its runtime has shut down.
pub(super) struct Closed;

/// Every method is called under the shard's lock, so none may ring the shard itself.
pub(super) trait Alarm: Send {
    fn read(&mut self) -> Reading;

    /// The time up to which a ringing shard may fire, given that its next deadline is `next`.
    /// The alarm must be set or cleared afterwards.
    fn horizon(&mut self, reading: Reading, _next: Tick) -> Tick {
        reading.now
    }

    /// Has [`Shard::ring`] called at `at` or soon after, in place of any earlier setting. A ring
    /// for that earlier setting may still arrive.
    fn set(&mut self, at: Tick, shard: &Arc<Shard>) -> Result<(), Closed>;

    /// Cancels the setting, and lets go of the shard and the runtime.
    fn clear(&mut self);

    /// Has [`Shard::ring`] called once more, on another thread, though the alarm is [`Closed`].
    fn ring_elsewhere(&mut self, shard: &Arc<Shard>) {
        Thread::shared().ring_now(shard);
    }
}

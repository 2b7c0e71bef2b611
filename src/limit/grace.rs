//! One limit's wait for a turn, which must end even if the runtime never makes one.

use std::sync::Arc;
use std::task::{Poll, Waker};

use tokio::runtime::{Handle, RuntimeFlavor};

use super::turns::Turns;
use crate::alarm::Thread;
use crate::clock::Tick;
use crate::driver::Driver;
use crate::sleep::budget::is_on_tokios_scheduler;

/// A task that has yielded this often, with no sign of the runtime, is taken to be blocking it, as
/// a nested `block_on` does. `FuturesUnordered` absorbs two yields.
const YIELDS: u8 = 4;

pub(super) struct Grace {
    turns: Arc<Turns>,
    /// The deadline, on the real clock.
    since: Tick,
    /// Whether the turn was over before the operation was last polled.
    given: bool,
    /// Whether the deadline was found to have passed by a poll, and not by the driver.
    wary: bool,
    yields: u8,
    /// The runtime's signs of life before those yields.
    beats: u64,
}

impl Grace {
    /// None if this thread has seen a whole turn since then. So a loop that makes a new limit for
    /// the same deadline at each poll cannot hold it off.
    pub(super) fn unless_given(since: Tick, wary: bool) -> Option<Self> {
        let turns = Turns::here().filter(|turns| !turns.seen_here(since))?;
        Some(Self {
            since,
            given: false,
            wary,
            yields: 0,
            beats: turns.beats(),
            turns,
        })
    }

    pub(super) fn poll(&mut self, waker: &Waker, driver: &Driver) -> Poll<()> {
        if self.given || self.turns.seen_here(self.since) {
            self.given = true;
            return Poll::Ready(());
        }
        let waits = (self
            .turns
            .join(self.since, self.wary.then_some(driver), waker))
        .is_some_and(|runtime| self.is_worth_waiting(&runtime, waker, driver.own_thread()));
        if !waits {
            // The turn may have ended after the operation was polled.
            self.given = true;
            self.turns.note_seen(self.since);
            waker.wake_by_ref();
        }
        Poll::Pending
    }

    /// Sees to it that the task is woken, whether or not the runtime runs.
    fn is_worth_waiting(&mut self, runtime: &Handle, waker: &Waker, own: Option<&Thread>) -> bool {
        // A precise timer does not rely on the runtime.
        if let Some(own) = own {
            return self.turns.watch(own);
        }
        let on_scheduler = is_on_tokios_scheduler();
        if on_scheduler && self.yields < YIELDS {
            let beats = self.turns.beats();
            if std::mem::replace(&mut self.beats, beats) == beats {
                self.yields += 1;
                waker.wake_by_ref();
            }
            return true;
        }
        if runtime.runtime_flavor() == RuntimeFlavor::CurrentThread {
            return self.turns.watch(Thread::shared());
        }
        if on_scheduler {
            // Other workers can take the first task once the second has pushed it out of this
            // worker's private slot.
            self.turns.start(runtime);
            runtime.spawn(async {});
        }
        true
    }
}

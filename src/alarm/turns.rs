//! Tracks up to which position a multi-thread runtime has fired every one of its sleeps.
//!
//! In one turn of tokio's driver, a worker advances the wheel and fires the sleeps that it reaches,
//! in batches. So during a turn, the wheel is ahead of some sleeps that have not fired. Turns never
//! overlap, and none goes past the time at which it began. So one has ended once its thread is outside
//! the driver, another thread is inside, or the wheel has passed a time that was read during it.

use crate::clock::Tick;
use crate::sync::this_thread;

#[derive(Default)]
pub(super) struct DriverTurns {
    /// What the last turn that is known to have ended had reached.
    fired_until: Tick,
    /// A turn that may be going on.
    current: Option<Turn>,
}

#[derive(Clone, Copy)]
struct Turn {
    thread: usize,
    /// The position that it is known to have reached.
    reached: Tick,
    /// A reading of the clock that was taken during it.
    now: Tick,
}

impl DriverTurns {
    pub(super) fn fired_until(&self) -> Tick {
        self.fired_until
    }

    /// Records that this thread is inside the driver at `now`, and has advanced the wheel to `reached`.
    pub(super) fn record(&mut self, reached: Tick, now: Tick) {
        let thread = this_thread();
        self.end_turn_if(|turn| turn.thread != thread || turn.now < reached);
        self.current = Some(Turn {
            thread,
            reached,
            now,
        });
    }

    /// Records that this thread is outside the driver.
    pub(super) fn end_own_turn(&mut self) {
        self.end_turn_if(|turn| turn.thread == this_thread());
    }

    fn end_turn_if(&mut self, has_ended: impl FnOnce(&mut Turn) -> bool) {
        if let Some(turn) = self.current.take_if(has_ended) {
            self.fired_until = turn.reached;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_counts_only_once_its_turn_has_ended() {
        let mut turns = DriverTurns::default();
        let on_another_thread = |turns: &mut DriverTurns, call: fn(&mut DriverTurns)| {
            std::thread::scope(|scope| _ = scope.spawn(|| call(turns)));
        };
        turns.record(Tick(10), Tick(20));
        turns.record(Tick(20), Tick(25));
        on_another_thread(&mut turns, DriverTurns::end_own_turn);
        assert_eq!(turns.fired_until(), Tick::MIN);
        turns.record(Tick(30), Tick(40));
        assert_eq!(turns.fired_until(), Tick(20));
        turns.end_own_turn();
        assert_eq!(turns.fired_until(), Tick(30));
        turns.record(Tick(35), Tick(40));
        on_another_thread(&mut turns, |turns| turns.record(Tick(40), Tick(40)));
        assert_eq!(turns.fired_until(), Tick(35));
    }
}

//! Reading tokio's clock, which tests can pause, and which a thread that is ending cannot reach.

use std::cell::Cell;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use super::{Tick, real_now};

/// How often to read a system clock that does not move, before concluding that it is simulated.
/// That takes over 10 µs, which outlasts a step of any clock that is fit for timers. Under Miri a
/// reading is slow, and the clock moves at each.
const MAX_READS: usize = if cfg!(miri) { 4 } else { 1024 };

/// What a clock was doing when it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClockState {
    /// It runs, and shows the system's time.
    System,
    /// It runs, but shows another time than the system's, as after `tokio::time::resume`.
    Offset,
    /// It stands still, and moves only by `advance` and auto-advance.
    Paused,
}

#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) now: Tick,
    pub(crate) state: ClockState,
}

impl Reading {
    #[inline]
    pub(crate) fn of_system() -> Self {
        Self {
            now: Tick::now(),
            state: ClockState::System,
        }
    }

    /// Reads the current runtime's clock. This is the only place that decides whether it is paused.
    ///
    /// The rule: **the clock is paused if it does not move**, either while the system's clock takes a
    /// step, or during `MAX_READS` readings of a system clock that takes none. Which time it shows
    /// does not matter, because the real clock may be passing a paused one.
    pub(crate) fn of_tokio() -> Self {
        Self::of(|| Tick::of(tokio_now()), Tick::now)
    }

    fn of(mut tokio: impl FnMut() -> Tick, mut system: impl FnMut() -> Tick) -> Self {
        let (before, real) = (tokio(), system());
        let mut now = tokio();
        if now == before {
            _ = (0..MAX_READS).any(|_| system() != real);
            now = tokio();
        }
        let state = match now == before {
            true => ClockState::Paused,
            false if (before..=now).contains(&real) => ClockState::System,
            false => ClockState::Offset,
        };
        Self { now, state }
    }

    /// As [`Self::of_tokio`], but quicker if the clock was paused, and has since moved by whole
    /// milliseconds, as auto-advance moves it.
    ///
    /// A clock that has been resumed does that about once in a million readings, and passes for paused
    /// until the next. That is harmless: the time is a true reading, so nothing fires early, and no
    /// alarm is left out on a paused clock. An overdue timer may miss its wait for a turn.
    pub(crate) fn refreshed(self) -> Self {
        self.still_paused(|| Tick::of(tokio_now()))
            .unwrap_or_else(Self::of_tokio)
    }

    fn still_paused(self, tokio: impl FnOnce() -> Tick) -> Option<Self> {
        let now = self.is_paused().then(tokio)?;
        (now.rounded_down(self.now, Duration::from_millis(1)) == now)
            .then_some(Self { now, ..self })
    }

    #[inline]
    pub(crate) fn is_paused(self) -> bool {
        self.state == ClockState::Paused
    }
}

thread_local! {
    /// True while tokio's thread-local context is known to be alive.
    static IS_CONTEXT_ALIVE: Cell<bool> = const { Cell::new(false) };
    /// First used after tokio's context, and so destroyed before it.
    static CONTEXT_GUARD: ContextGuard = const { ContextGuard };
}

struct ContextGuard;

impl Drop for ContextGuard {
    fn drop(&mut self) {
        IS_CONTEXT_ALIVE.set(false);
    }
}

/// tokio's `Instant::now`, without a panic. Once any clock in the process has been paused, tokio's
/// panics in a thread-local's destructor that runs after its own.
#[inline]
pub(crate) fn tokio_now() -> Instant {
    if IS_CONTEXT_ALIVE.get() || is_context_alive() {
        return Instant::now();
    }
    real_now()
}

#[cold]
fn is_context_alive() -> bool {
    let is_alive = !Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    IS_CONTEXT_ALIVE.set(is_alive && CONTEXT_GUARD.try_with(|_| ()).is_ok());
    is_alive
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges tokio's clock against a system clock that starts at `start` ns, takes 20 ns to read
    /// and moves in steps of `step` ns. `tokio` turns the system's time into tokio's.
    fn judge(start: u64, step: u64, tokio: impl Fn(u64) -> u64) -> ClockState {
        let time = Cell::new(start);
        let system = || time.replace(time.get() + 20) / step * step;
        Reading::of(|| Tick(tokio(system())), || Tick(system())).state
    }

    #[test]
    fn the_verdict_depends_neither_on_the_time_nor_on_the_size_of_a_step() {
        for step in [1, 100, 1000, 10_000] {
            for start in (980_000..1_020_000).step_by(7) {
                assert_eq!(judge(start, step, |_| 1_000_000), ClockState::Paused);
                assert_eq!(judge(start, step, |real| real), ClockState::System);
                for offset in [|real| real - 500_000, |real| real + 500_000] {
                    assert_eq!(judge(start, step, offset), ClockState::Offset);
                }
            }
        }
    }

    #[test]
    fn a_wrong_guess_of_paused_shows_the_true_time_and_ends_at_the_next_reading() {
        let paused = Reading::of(|| Tick(5), || Tick(5));
        let guess = paused.still_paused(|| Tick(3_000_005)).unwrap();
        assert_eq!(guess.now, Tick(3_000_005));
        assert!(guess.still_paused(|| Tick(3_000_045)).is_none());
        let running = Reading::of_system();
        assert!(running.still_paused(|| running.now).is_none());
    }

    #[test]
    fn a_simulated_system_clock_that_shows_the_paused_time_is_paused() {
        assert!(Reading::of(|| Tick(5), || Tick(5)).is_paused());
    }
}

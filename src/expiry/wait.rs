//! What a timeout waits for once its deadline has passed, unless a turn of tokio's driver fired it.
//!
//! | Step | Is first if | Waits for | Then |
//! |---|---|---|---|
//! | `Timer` | the timer is overdue, and queued until a turn | its alarm; on a thread that has only entered a current-thread runtime, for 20 ms at most | `Yield`, or as if it had just fired |
//! | `OtherThread` | a timer thread's timer is overdue, and another thread may be polling I/O | a millisecond after the deadline | `Turn` |
//! | `Turn` | any other timer of a timer thread; or a timeout of zero on a paused clock | the next turn of this thread's scheduler | `Yield` |
//! | `Yield` | the timer is overdue outside a runtime | one more poll, since the reply may be with a task that the turn woke | `Done` |
//! | `Done` | | | |

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::runtime::Handle;

use crate::clock::Tick;
use crate::driver::{Entry, Start, Status, TimerKind};
use crate::scheduler::turn::{self, Stall};
use crate::scheduler::{is_current_thread_runtime, is_on_scheduler};
use crate::sleep::Sleep;

/// Nothing shows a timer thread's timer when *another* thread has polled I/O. So that thread is given
/// this long after the deadline.
const OTHER_THREAD_TIME: Duration = Duration::from_millis(1);

/// The times are on the system's clock.
#[derive(Clone, Copy, Default)]
enum Step {
    Timer,
    OtherThread {
        until: Tick,
    },
    Turn {
        after: Tick,
    },
    Yield,
    #[default]
    Done,
}

#[derive(Default)]
pub(super) struct Wait {
    step: Step,
    /// A timer on a timer thread, for the two steps that end at a time.
    limit: Option<Pin<Box<Entry>>>,
}

impl Wait {
    /// Returns `None` if the timeout can fail at once. `is_zero` is whether its duration was zero.
    pub(super) fn start(sleep: &Sleep, status: Status, is_zero: bool) -> Option<Self> {
        let step = match status {
            Status::Waiting | Status::Overdue => Step::Timer,
            _ if !sleep.entry().is_driven_by_runtime() => step_for_timer_thread(sleep, status)?,
            _ if is_zero && sleep.driver().read_clock().is_paused() => {
                Step::Turn { after: turn::now() }
            }
            _ => return None,
        };
        Some(Self { step, limit: None })
    }

    /// `status` is what the poll of `sleep` has just returned.
    pub(super) fn poll(
        &mut self,
        mut sleep: Pin<&mut Sleep>,
        status: Status,
        cx: &Context<'_>,
    ) -> Poll<()> {
        loop {
            self.step = match self.step {
                Step::Timer if status.into_poll().is_pending() => {
                    if !is_current_thread_runtime() || is_on_scheduler() {
                        return Poll::Pending;
                    }
                    // Perhaps no thread is running the runtime.
                    let overdue_by = sleep.driver().now_tick().since(sleep.tick());
                    let until = Tick::now().minus(overdue_by).after(Stall::TIME);
                    ready!(self.poll_until(until, &sleep, cx));
                    if sleep.as_mut().entry_mut().fire() == Status::Waiting {
                        return Poll::Pending;
                    }
                    sleep.as_mut().keep_waker(cx);
                    Step::Done
                }
                Step::Timer => Self::start(&sleep, status, false).map_or(Step::Yield, |it| it.step),
                Step::OtherThread { until } => {
                    ready!(self.poll_until(until, &sleep, cx));
                    Step::Turn { after: until }
                }
                Step::Turn { after } => {
                    ready!(turn::poll_after(sleep.entry().address(), after, cx.waker()));
                    Step::Yield
                }
                Step::Yield => {
                    *self = Self::default();
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                Step::Done => return Poll::Ready(()),
            };
        }
    }

    fn poll_until(&mut self, time: Tick, sleep: &Sleep, cx: &Context<'_>) -> Poll<()> {
        if Tick::now() < time {
            let limit = (self.limit).get_or_insert_with(|| Box::pin(Entry::new(Start::Unknown)));
            let thread = sleep.driver().timer_thread();
            ready!(
                (limit
                    .as_mut()
                    .poll(TimerKind::Timeout, cx.waker(), || time, &thread))
                .into_poll()
            );
        }
        self.limit = None;
        Poll::Ready(())
    }
}

/// The first step for a timer that no turn of tokio's driver fires, and that is `Due` or `Fired`.
fn step_for_timer_thread(sleep: &Sleep, status: Status) -> Option<Step> {
    thread_local! {
        /// The latest deadline that has had its yield. A loop may make a new timeout for it at each poll.
        static YIELDED_FOR: Cell<Tick> = const { Cell::new(Tick::MIN) };
    }
    let (deadline, is_on_scheduler) = (sleep.tick(), is_on_scheduler());
    if status == Status::Fired {
        return is_on_scheduler.then_some(Step::Turn { after: deadline });
    }
    if Handle::try_current().is_err() {
        let yielded_for = YIELDED_FOR.replace(YIELDED_FOR.get().max(deadline));
        return (deadline > yielded_for).then_some(Step::Yield);
    }
    let until = match is_on_scheduler && is_current_thread_runtime() {
        true => deadline,
        false => deadline.after(OTHER_THREAD_TIME),
    };
    let is_over = match is_on_scheduler {
        true => turn::has_come_after(until),
        false => Tick::now() >= until,
    };
    (!is_over).then_some(Step::OtherThread { until })
}

//! The limits of one stream, whatever its type.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;

use super::handle::{Control, Limits, Side};
use crate::clock::Tick;
use crate::limit::Limit;
use crate::sleep::budget::spend_budget_to_fail;
use crate::timer::Timer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Read,
    Write,
    /// Or a shutdown. That one ends is no progress: servers flush at every poll.
    Flush,
}

impl Operation {
    fn side(self) -> Side {
        match self {
            Self::Read => Side::Read,
            Self::Write | Self::Flush => Side::Write,
        }
    }
}

#[derive(Debug)]
pub(super) struct Watch {
    /// One for each [`Side`], since each may have a task of its own.
    lanes: [Lane; 2],
    /// The last byte or the last idle timeout.
    idle_since: Tick,
    /// As they were when last looked at. A change wakes the sides, which look again.
    limits: Limits,
    pub(super) control: Arc<Control>,
}

#[derive(Debug)]
struct Lane {
    limit: Pin<Box<Limit>>,
    /// What had to wait, and since when. A stream is not told when its caller gives up.
    wait: Option<(Operation, Tick)>,
    news: News,
}

/// What a side knows of an idle timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum News {
    None,
    /// It has found the time up, and lets its task show whether the other side still waits.
    Found,
    /// The other side has failed, and this one is to.
    Owed,
}

impl Watch {
    pub(super) fn new(timeout: Duration, timer: Timer) -> Self {
        let (now, limits) = (timer.0.now(), Limits::new(timeout));
        let lane = || Lane {
            limit: Box::pin(Limit::new(timer.sleep_until(now))),
            wait: None,
            news: News::None,
        };
        Self {
            lanes: [lane(), lane()],
            idle_since: Tick::of(now),
            limits,
            control: Control::new(limits, timer),
        }
    }

    /// Polls an operation, which also says whether it moved bytes. Fails it if it has to wait and
    /// its time is up.
    #[inline]
    pub(super) fn poll<T>(
        &mut self,
        operation: Operation,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> (Poll<io::Result<T>>, bool),
    ) -> Poll<io::Result<T>> {
        let had_budget = coop::has_budget_remaining();
        let (poll, moved_bytes) = poll(cx);
        let lane = &mut self.lanes[operation.side() as usize];
        if moved_bytes || (poll.is_ready() && lane.wait.is_some_and(|it| it.0 == operation)) {
            (lane.wait, lane.news) = (None, News::None);
        }
        if moved_bytes {
            self.restart();
        }
        match poll {
            Poll::Pending => self.poll_limits(operation, had_budget, cx).map(Err),
            ready => ready,
        }
    }

    pub(super) fn is_reading(&self) -> bool {
        self.lanes[Side::Read as usize].wait.is_some()
    }

    /// Starts the idle time from zero.
    pub(super) fn restart(&mut self) {
        let now = self.now();
        self.idle_since = now;
        for side in [Side::Read, Side::Write] {
            let (idle, own) = self.deadlines(side, now);
            let lane = &mut self.lanes[side as usize];
            lane.news = News::None;
            // Only ever to later, which is the cheap kind of reset.
            if idle.min(own) > lane.limit.sleep().tick() {
                lane.limit.as_mut().reset(idle.min(own).into());
            }
        }
    }

    fn now(&self) -> Tick {
        Tick::of(self.lanes[0].limit.sleep().now())
    }

    /// The idle deadline, and that of the side's wait or else of one that begins at `start`.
    fn deadlines(&self, side: Side, start: Tick) -> (Tick, Tick) {
        let (limits, wait) = (&self.limits, self.lanes[side as usize].wait);
        let from = |since: Tick, limit| since.max(limits.resumed).limit_after(limit);
        let start = wait.map_or(start, |(_, since)| since);
        (
            from(self.idle_since, limits.idle),
            from(start, limits.waits[side as usize]),
        )
    }

    fn poll_limits(
        &mut self,
        operation: Operation,
        had_budget: bool,
        cx: &mut Context<'_>,
    ) -> Poll<io::Error> {
        let side = operation.side();
        if self.lanes[side as usize].wait.is_none() {
            self.lanes[side as usize].wait = Some((operation, self.now()));
        }
        self.limits = ready!(self.control.poll_running(side, cx.waker()));
        let (idle, own) = self.deadlines(side, Tick::NEVER);
        let lane = &mut self.lanes[side as usize];
        let owed = lane.news == News::Owed && self.limits.resumed < self.idle_since;
        if !owed {
            if idle.min(own) != lane.limit.sleep().tick() {
                lane.limit.as_mut().reset(idle.min(own).into());
                lane.news = News::None;
            }
            ready!(lane.limit.as_mut().poll_run_out(cx));
        }
        ready!(spend_budget_to_fail(had_budget, cx));
        if !owed && idle <= own {
            ready!(self.end_idle_time(side, cx));
        }
        let lane = &mut self.lanes[side as usize];
        (lane.wait, lane.news) = (None, News::None);
        let cause = match side {
            _ if owed || idle <= own => "the stream has been idle for too long",
            Side::Read => "a read has waited for too long",
            Side::Write => "a write has waited for too long",
        };
        Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, cause))
    }

    /// Starts the next idle time, and tells the other side if it waits.
    fn end_idle_time(&mut self, side: Side, cx: &Context<'_>) -> Poll<()> {
        let other = &self.lanes[side.other() as usize];
        let mut tell = other.wait.is_some();
        if tell && other.news != News::Found && self.control.will_wake(side.other(), cx.waker()) {
            // If this task has not given that operation up, it will poll it before it is back here.
            let news = &mut self.lanes[side as usize].news;
            if std::mem::replace(news, News::Found) != News::Found {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.lanes[side.other() as usize].wait = None;
            tell = false;
        }
        self.restart();
        if tell {
            self.lanes[side.other() as usize].news = News::Owed;
            self.control.wake(side.other());
        }
        Poll::Ready(())
    }
}

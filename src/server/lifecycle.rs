//! The rules for when a connection must end.

use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::connection::{Connection, Requests};
use super::executor::SLOW_DOWNLOAD;
use super::limits::{Limits, TimeLimit, now};
use super::traffic::Traffic;
use crate::clock::Tick;
use crate::driver::DriverChoice;
use crate::sleep::Sleep;
use crate::timeout::report::report_timeout;

const NO_FIRST_BYTE: &str = "the client has sent nothing within the header timeout";
const SLOW_HEAD: &str = "the request's head has not ended within the header timeout";
const IDLE: &str = "the connection has been idle for too long";
const MAX_AGE: &str = "the connection has reached its greatest age";
const MAX_AGE_GRACE: &str = "the connection has outlasted the grace of its greatest age";
const SHUTDOWN: &str = "the connection has outlasted the shutdown timeout";

/// Reports the age of an HTTP/1 connection, which takes effect in a response and so has no timer.
pub(super) fn report_max_age(connection: &Connection) {
    let unpolled = Sleep::unlisted(DriverChoice::DEFAULT, connection.too_old_at);
    report_timeout(&unpolled, connection.limits.max_age.location, MAX_AGE);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    /// Call hyper's `graceful_shutdown`.
    CloseGracefully,
    Close,
}

/// What to do to a connection, unless something changes first.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) at: Tick,
    pub(super) action: Action,
    /// The line that set the limit and the cause, if this step is a timeout to report.
    pub(super) report: Option<(&'static Location<'static>, &'static str)>,
}

impl Step {
    const NEVER: Self = Self::unreported(Tick::NEVER, Action::Close);

    const fn unreported(at: Tick, action: Action) -> Self {
        Self {
            at,
            action,
            report: None,
        }
    }

    fn after(start: Tick, limit: TimeLimit, action: Action, cause: &'static str) -> Self {
        Self {
            at: start.timeout_after(limit.duration),
            action,
            report: Some((limit.location, cause)),
        }
    }

    fn or_earlier(self, other: Self) -> Self {
        if other.at < self.at { other } else { self }
    }
}

#[derive(Clone, Copy)]
enum Phase {
    /// No byte has come since the connection began at this time.
    Silent(Tick),
    /// An HTTP/1 head or HTTP/2's preface began at this time, and has not ended.
    ReadingHead(Tick),
    /// A request is in flight, a write is pending, or an HTTP/1 connection has been upgraded.
    Busy,
    /// Nothing has been in flight since this time.
    Idle(Tick),
}

pub(super) struct Lifecycle {
    phase: Phase,
    traffic: Traffic,
    had_tunnel: bool,
    /// `None` if the connection has no greatest age.
    last_request_at: Option<Tick>,
    /// When `graceful_shutdown` was called.
    closing_since: Option<Tick>,
}

impl Lifecycle {
    pub(super) fn new(connection: &Connection) -> Self {
        let now = now();
        Self {
            phase: Phase::Silent(now),
            traffic: Traffic::default(),
            had_tunnel: false,
            last_request_at: (connection.too_old_at != Tick::NEVER).then_some(now),
            closing_since: None,
        }
    }

    /// Takes in what has happened during a poll of hyper, and since the poll before. It reads the clock
    /// only for a time that it needs.
    pub(super) fn update(&mut self, requests: Requests, traffic: Traffic, is_upgraded: bool) {
        if let (true, Some(last_request_at)) = (requests.has_new, &mut self.last_request_at) {
            *last_request_at = now();
        }
        let is_new_http2 = traffic.is_http2() && !self.traffic.is_http2();
        self.phase = match self.phase {
            // A response's end can lie in hyper's buffer long after its body has gone.
            _ if requests.in_flight > 0 || traffic.is_write_pending || is_upgraded => Phase::Busy,
            _ if requests.has_new || is_new_http2 => Phase::Idle(now()),
            Phase::Busy => Phase::Idle(now()),
            Phase::Silent(_) | Phase::Idle(_) if traffic.has_read && !traffic.is_http2() => {
                Phase::ReadingHead(now())
            }
            unchanged => unchanged,
        };
        (self.traffic, self.had_tunnel) = (traffic, requests.had_tunnel);
    }

    pub(super) fn record_graceful_close(&mut self) {
        self.closing_since = Some(now());
    }

    pub(super) fn next_step(&self, connection: &Connection) -> Step {
        (self.step_for_shutdown(connection))
            .or_earlier(self.step_for_age(connection))
            .or_earlier(self.step_for_phase(connection))
    }

    fn step_for_shutdown(&self, connection: &Connection) -> Step {
        let Some(start) = connection.shutdown.started_at() else {
            return Step::NEVER;
        };
        // `graceful_shutdown` would drop a request whose head is on its way.
        if self.closing_since.is_none() && !matches!(self.phase, Phase::ReadingHead(_)) {
            return Step::unreported(start, Action::CloseGracefully);
        }
        Step::after(start, connection.limits.shutdown, Action::Close, SHUTDOWN)
    }

    fn step_for_age(&self, connection: &Connection) -> Step {
        let Some(last_request_at) = self.last_request_at else {
            return Step::NEVER;
        };
        let (limits, too_old_at) = (&connection.limits, connection.too_old_at);
        let last_request_at = match self.phase {
            _ if self.traffic.is_http2() && self.closing_since.is_none() => {
                return Step {
                    at: too_old_at,
                    action: Action::CloseGracefully,
                    report: Some((limits.max_age.location, MAX_AGE)),
                };
            }
            // A request may cross the GOAWAY. But h2 accepts requests until the client acknowledges
            // that, which it may never do.
            _ if self.traffic.is_http2() => {
                let crossing = limits.max_age_grace.duration.max(limits.header.duration);
                last_request_at.min(too_old_at.after(crossing))
            }
            // HTTP/1 hears of the age only in a response, so its last request may begin much later.
            Phase::Busy => last_request_at,
            _ => return Step::NEVER,
        };
        let start = too_old_at.max(last_request_at);
        Step::after(start, limits.max_age_grace, Action::Close, MAX_AGE_GRACE)
    }

    fn step_for_phase(&self, connection: &Connection) -> Step {
        let limits = &connection.limits;
        match (self.phase, self.closing_since) {
            (Phase::Busy, _) => Step::NEVER,
            (Phase::Silent(start), _) => {
                Step::after(start, limits.header, Action::Close, NO_FIRST_BYTE)
            }
            (Phase::ReadingHead(start), _) => {
                Step::after(start, limits.header, Action::Close, SLOW_HEAD)
            }
            (Phase::Idle(start), None) => {
                Step::after(start, limits.idle, Action::CloseGracefully, IDLE)
            }
            (Phase::Idle(start), Some(closing_since)) => {
                self.step_while_closing(start.max(closing_since), connection)
            }
        }
    }

    /// For an HTTP/2 connection that has looked idle since `start`, and that h2 has not closed.
    ///
    /// h2 closes it once the client has acknowledged the GOAWAY and no stream is open. Two kinds of open
    /// stream have no task, and so look idle: a tunnel whose sending half has ended, and a response
    /// whose last small frame is waiting for the client's window.
    fn step_while_closing(&self, start: Tick, connection: &Connection) -> Step {
        let (limits, longest_wait) = (
            &connection.limits,
            connection.limits.download.longest_wait(),
        );
        let deadline = match (self.traffic.is_goaway_acknowledged(), self.had_tunnel) {
            (true, true) => Tick::NEVER,
            (true, false) => return Step::after(start, longest_wait, Action::Close, SLOW_DOWNLOAD),
            // The acknowledgement may be queued behind all that the client has sent into a tunnel.
            (false, true) => start.timeout_after(longest_wait.duration),
            // The GOAWAY may be queued behind responses that are still in the client's receive buffer.
            // With no least rate, the client is taken to read them at the default one.
            (false, false) => {
                let rate = Some(limits.download).filter(|it| it.allowance().is_some());
                let rate = rate.unwrap_or_else(|| Limits::new().download);
                let seconds =
                    connection.written_bytes.load(Relaxed) / u64::from(rate.bytes_per_second);
                let reading = Duration::from_secs(seconds).min(rate.grace);
                start.after(reading).timeout_after(limits.header.duration)
            }
        };
        Step::unreported(deadline, Action::Close)
    }
}

//! Shows a timer in tokio-console. console-subscriber fixes the names of the spans, events and fields.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use tracing::level_filters::LevelFilter;
use tracing::{Span, trace, trace_span};

use super::Origin;
use crate::clock::Tick;

/// The spans' target. console-subscriber tells its users to let through only `tokio` and `runtime`.
const TARGET: &str = "runtime::resource";

/// A row in the console's list of resources. It is empty unless a subscriber wants the spans.
///
/// Its methods and its drop run the subscriber, so hold no lock.
#[derive(Clone)]
pub(crate) struct Resource(Option<Arc<Spans>>);

// The feature must not take these traits from the timers. The spans never change once they are made.
impl UnwindSafe for Resource {}
impl RefUnwindSafe for Resource {}

/// Each is inside the next, and is closed before it.
struct Spans {
    poll: Span,
    operation: Span,
    resource: Span,
}

impl Resource {
    /// For a timer that the console is not to list.
    pub(crate) const UNLISTED: Self = Self(None);

    #[inline]
    pub(crate) fn new(type_name: &'static str, origin: Origin) -> Self {
        match LevelFilter::current() == LevelFilter::TRACE {
            true => Self(Spans::new(type_name, origin)),
            false => Self::UNLISTED,
        }
    }

    /// Shows the time from `now` until `deadline` as the resource's duration.
    #[inline]
    pub(crate) fn record_deadline(
        &self,
        deadline: impl FnOnce() -> Tick,
        now: impl FnOnce() -> Tick,
    ) {
        if let Some(spans) = &self.0 {
            spans.record_deadline(deadline(), now());
        }
    }

    #[inline]
    pub(crate) fn record_poll(&self, is_ready: bool) {
        if let Some(spans) = &self.0 {
            spans.record_poll(is_ready);
        }
    }
}

impl Spans {
    #[cold]
    fn new(type_name: &'static str, Origin(location): Origin) -> Option<Arc<Self>> {
        let resource = trace_span!(
            target: TARGET,
            parent: None,
            "runtime.resource",
            concrete_type = type_name,
            kind = "timer",
            loc.file = location.file(),
            loc.line = location.line(),
            loc.col = location.column(),
        );
        if resource.is_disabled() {
            return None;
        }
        // The console finds an operation's resource among the spans that have been entered.
        let operation = resource.in_scope(
            || trace_span!(target: TARGET, "runtime.resource.async_op", source = type_name),
        );
        let poll =
            operation.in_scope(|| trace_span!(target: TARGET, "runtime.resource.async_op.poll"));
        Some(Arc::new(Self {
            poll,
            operation,
            resource,
        }))
    }

    #[cold]
    fn record_deadline(&self, deadline: Tick, now: Tick) {
        let _entered = self.resource.enter();
        trace!(
            target: "runtime::resource::state_update",
            duration = deadline.0.saturating_sub(now.0).div_ceil(1_000_000),
            duration.unit = "ms",
            duration.op = "override",
        );
    }

    #[cold]
    fn record_poll(&self, is_ready: bool) {
        let _resource = self.resource.enter();
        let _operation = self.operation.enter();
        let _poll = self.poll.enter();
        trace!(target: "runtime::resource::poll_op", op_name = "poll_elapsed", is_ready);
    }
}

//! Counting a timeout that fails, and sending its trace event.

use std::panic::Location;

use crate::error::{Elapsed, MESSAGE};
use crate::sleep::Sleep;
use crate::trace::event;

type Line = &'static Location<'static>;

/// Reports the failure of the timeout that owns `timer`, and was made at `location`.
#[cold]
#[inline(never)]
pub(crate) fn report_timeout(timer: &Sleep, location: Line, cause: &str) {
    timer.count_timeout(location);
    event!(
        DEBUG,
        "timed out",
        location = format_args!("{}:{}", location.file(), location.line()),
        cause = cause
    );
}

/// As [`report_timeout`], and returns the error. `setter` is the line that set the deadline, which for a
/// scope may be that of an enclosing one.
#[cold]
#[inline(never)]
pub(crate) fn report_elapsed(timer: &Sleep, location: Line, setter: Line) -> Elapsed {
    if std::ptr::eq(location, setter) {
        report_timeout(timer, location, MESSAGE);
    } else {
        timer.count_timeout(location);
        event!(
            DEBUG,
            "timed out",
            location = format_args!("{}:{}", location.file(), location.line()),
            deadline_from = format_args!("{}:{}", setter.file(), setter.line()),
            cause = MESSAGE
        );
    }
    Elapsed::at(setter)
}

//! The error of a timeout.

use std::panic::Location;
use std::{fmt, io};

/// A [`Timeout`](crate::Timeout) expired before its future finished.
///
/// This is not tokio's type of the same name, which only tokio can construct. It prints and compares
/// as that does: all are equal, wherever they came from. Only `{:#}` differs, by adding the
/// [location](Self::location).
///
/// # Examples
///
/// ```
/// # use std::{future::pending, io, time::Duration};
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let elapsed = pairing_timer::timeout(Duration::ZERO, pending::<()>()).await.unwrap_err();
/// assert_eq!(io::Error::from(elapsed).kind(), io::ErrorKind::TimedOut);
/// # }
/// ```
pub struct Elapsed {
    location: Option<&'static Location<'static>>,
}

impl Elapsed {
    pub(crate) fn at(location: &'static Location<'static>) -> Self {
        let location = Some(location);
        Self { location }
    }

    /// Returns the line that made the timeout, or `None` for an error converted from tokio's.
    ///
    /// If a [scope](crate::deadline) failed on a deadline that it inherited, this is the line of the
    /// scope or layer that set that deadline. If a function of yours makes timeouts for its callers,
    /// mark it `#[track_caller]` to get their lines; on an `async fn`, that has no effect.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, timeout};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let (result, line) = (timeout(Duration::ZERO, std::future::pending::<()>()).await, line!());
    /// let error = result.unwrap_err();
    /// assert_eq!(error.location().unwrap().line(), line);
    /// assert_eq!(format!("{error:#}"), format!("deadline has elapsed at {}:{line}", file!()));
    /// # }
    /// ```
    pub fn location(&self) -> Option<&'static Location<'static>> {
        self.location
    }
}

pub(crate) const MESSAGE: &str = "deadline has elapsed";

impl PartialEq for Elapsed {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Elapsed {}

impl fmt::Debug for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Elapsed").field(&()).finish()
    }
}

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.location.filter(|_| f.alternate()) {
            Some(at) => f.pad(&format!("{MESSAGE} at {}:{}", at.file(), at.line())),
            None => f.pad(MESSAGE),
        }
    }
}

impl std::error::Error for Elapsed {}

impl From<Elapsed> for io::Error {
    fn from(_: Elapsed) -> Self {
        io::ErrorKind::TimedOut.into()
    }
}

/// Lets `?` take the error of either timer, in a program that uses both.
///
/// # Examples
///
/// ```
/// use pairing_timer::{Duration, error::Elapsed};
///
/// async fn not_moved_yet() -> Result<(), Elapsed> {
///     tokio::time::timeout(Duration::ZERO, std::future::pending::<()>()).await?;
///     Ok(())
/// }
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// assert!(not_moved_yet().await.is_err());
/// # }
/// ```
impl From<tokio::time::error::Elapsed> for Elapsed {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self { location: None }
    }
}

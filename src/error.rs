//! The error of a timeout.

use std::{fmt, io};

/// A [`Timeout`](crate::Timeout) expired before its future finished.
///
/// This is not tokio's type of the same name, which only tokio can construct.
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
#[derive(Debug, PartialEq, Eq)]
pub struct Elapsed(pub(crate) ());

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad("deadline has elapsed")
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
        Self(())
    }
}

//! A sender that does not keep its channel open.

use std::fmt;
use std::sync::Arc;

use super::sender::Sender;
use super::shared::Channel;

/// A handle to a [`channel`](super::channel()) that does not count as a [`Sender`], as tokio's type of
/// the same name. With one, the receiving task can put items back and still see the channel end.
///
/// # Examples
///
/// ```
/// use pairing_timer::{Duration, delay_queue};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let (sender, mut jobs) = delay_queue::channel();
/// let retries = sender.downgrade();
/// retries.upgrade().unwrap().insert("job", Duration::from_secs(1)).unwrap();
///
/// drop(sender);
/// assert!(retries.upgrade().is_none());
/// assert_eq!((jobs.recv().await, jobs.recv().await), (Some("job"), None));
/// # }
/// ```
pub struct WeakSender<T> {
    shared: Arc<Channel<T>>,
}

impl<T> Sender<T> {
    /// Returns a handle that does not keep the channel open. See [`WeakSender`] for an example.
    #[must_use = "this sender is unchanged, and keeps the channel open until it is dropped"]
    pub fn downgrade(&self) -> WeakSender<T> {
        WeakSender {
            shared: Arc::clone(&self.shared),
        }
    }
}

impl<T> WeakSender<T> {
    /// Returns a sender, or `None` once every [`Sender`] has been dropped, even if items are still
    /// waiting. See the [type](Self) for an example.
    pub fn upgrade(&self) -> Option<Sender<T>> {
        let mut inbox = self.shared.inbox.lock();
        (inbox.senders > 0).then(|| {
            inbox.senders += 1;
            Sender {
                shared: Arc::clone(&self.shared),
            }
        })
    }
}

impl<T> Clone for WeakSender<T> {
    fn clone(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
        }
    }
}

impl<T> fmt::Debug for WeakSender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakSender").finish_non_exhaustive()
    }
}

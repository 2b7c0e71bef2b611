//! The waker that tokio holds for an alarm.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Wake, Waker};

use tokio::runtime::Handle;

use super::thread::Thread;
use super::{Caller, Refusal};
use crate::clock::Tick;

/// What this thread is doing for an alarm.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Doing {
    Nothing,
    /// Calling tokio, which may wake the bell on the spot. That must not become a ring.
    Muted,
    /// As `Muted`, and it did.
    Swallowed,
    Errand,
}

thread_local!(static DOING: Cell<Doing> = const { Cell::new(Doing::Nothing) });

/// Runs `call` in the given state, and returns the state that it left.
fn while_doing(doing: Doing, call: impl FnOnce()) -> Doing {
    struct Restore(Doing);
    impl Drop for Restore {
        fn drop(&mut self) {
            DOING.set(self.0);
        }
    }
    let _restore = Restore(DOING.replace(doing));
    call();
    DOING.get()
}

/// Calls tokio, and returns whether that woke a bell. The ring is then for the caller to make up.
pub(super) fn swallows_a_ring(call: impl FnOnce()) -> bool {
    while_doing(Doing::Muted, call) == Doing::Swallowed
}

/// Whether this is a ring by [`Bell::send_errand`], and so inside a task of the alarm's runtime.
pub(super) fn on_errand() -> bool {
    DOING.get() == Doing::Errand
}

pub(super) struct Bell {
    ring: Waker,
    /// Whether tokio has been given this bell, and has yet to wake it.
    held: AtomicBool,
    errand_sent: AtomicBool,
}

impl Bell {
    pub(super) fn new(ring: Waker) -> Arc<Self> {
        Arc::new(Self {
            ring,
            held: AtomicBool::new(false),
            errand_sent: AtomicBool::new(false),
        })
    }

    /// A waker for tokio to hold.
    pub(super) fn lend(self: &Arc<Self>) -> Waker {
        self.held.store(true, SeqCst);
        Arc::clone(self).into()
    }

    /// Notes that tokio holds the bell no longer, though it did not wake it.
    pub(super) fn take_back(&self) {
        self.held.store(false, SeqCst);
    }

    pub(super) fn is_held(&self) -> bool {
        self.held.load(SeqCst)
    }

    /// Rings soon, from a short task, or when the runtime drops that. Spawning is safe anywhere.
    pub(super) fn send_errand(self: &Arc<Self>, runtime: &Handle) -> Result<(), Refusal> {
        if self.errand_sent.swap(true, SeqCst) {
            return Ok(());
        }
        let errand = Errand(Arc::clone(self));
        let task = async move { _ = while_doing(Doing::Errand, || drop(errand)) };
        match swallows_a_ring(|| drop(runtime.spawn(task))) {
            true => Err(Refusal::Closed),
            false => Ok(()),
        }
    }

    /// Keeps the promise of [`Refusal::Closed`]: the caller may have swallowed the shutdown's ring.
    pub(super) fn ring_last(&self, caller: Caller) {
        if caller != Caller::Ring {
            Thread::shared().ring_once(Tick::MIN, self.ring.clone());
        }
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.take_back();
        match DOING.get() {
            Doing::Muted | Doing::Swallowed => DOING.set(Doing::Swallowed),
            Doing::Nothing | Doing::Errand => self.ring.wake_by_ref(),
        }
    }
}

struct Errand(Arc<Bell>);

impl Drop for Errand {
    fn drop(&mut self) {
        self.0.errand_sent.store(false, SeqCst);
        self.0.wake_by_ref();
    }
}

//! Finding out when a runtime has polled I/O and run its ready tasks.
//!
//! A short task yields, which tokio answers after it has polled I/O, and then goes to the back of
//! the queue. All of a thread's limits that run out together share one such task.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{self, Handle, RuntimeFlavor};
use tokio::task::yield_now;

use crate::alarm::Thread;
use crate::clock::Tick;
use crate::driver::Driver;
use crate::driver::wake_batch::WakeBatch;

/// A runtime that shows no sign of life for this long, while a limit is being polled, is blocked
/// or is not being driven.
const PATIENCE: Duration = Duration::from_millis(20);

thread_local! {
    /// The turns of this thread's latest runtime, and the start of one that ended before the
    /// current poll began.
    static HERE: RefCell<Option<(Arc<Turns>, Tick)>> = const { RefCell::new(None) };
}

pub(super) struct Turns {
    runtime: Option<runtime::Id>,
    beats: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When the last whole turn began.
    settled: Tick,
    under_way: bool,
    waiters: WakeBatch,
    /// The driver of a limit that wants the next turn to [outwait](outwait_other_workers) the others.
    wary: Option<Driver>,
    /// When patience runs out, unless the count of beats has changed from this.
    watch: Option<(Tick, u64)>,
}

impl Turns {
    /// None on a thread that is ending.
    pub(super) fn here() -> Option<Arc<Self>> {
        let runtime = Handle::try_current().ok().map(|it| it.id());
        let find = |here: &RefCell<Option<(Arc<Self>, Tick)>>| {
            if let Some((turns, _)) = here.borrow().as_ref().filter(|it| it.0.runtime == runtime) {
                return Arc::clone(turns);
            }
            let turns = Arc::new(Self {
                runtime,
                beats: AtomicU64::new(0),
                state: Mutex::default(),
            });
            drop(here.replace(Some((Arc::clone(&turns), Tick::MIN))));
            turns
        };
        HERE.try_with(find).ok()
    }

    fn with_seen<R>(&self, use_it: impl FnOnce(&mut Tick) -> R) -> Option<R> {
        let result = HERE.try_with(|here| match &mut *here.borrow_mut() {
            Some((turns, seen)) if std::ptr::eq(&**turns, self) => Some(use_it(seen)),
            _ => None,
        });
        result.ok().flatten()
    }

    pub(super) fn seen_here(&self, since: Tick) -> bool {
        self.with_seen(|seen| *seen > since) == Some(true)
    }

    pub(super) fn note_seen(&self, since: Tick) {
        self.with_seen(|seen| *seen = since.next().max(*seen));
    }

    /// A number that changes as long as the runtime gets on with a turn.
    pub(super) fn beats(&self) -> u64 {
        self.beats.load(Relaxed)
    }

    /// Has `waker` woken at the end of a turn, and returns the runtime. None if a whole turn has
    /// been made `since`, or there is no runtime to make one.
    pub(super) fn join(
        self: &Arc<Self>,
        since: Tick,
        wary: Option<&Driver>,
        waker: &Waker,
    ) -> Option<Handle> {
        let runtime = (Handle::try_current().ok()).filter(|it| Some(it.id()) == self.runtime)?;
        let waker = waker.clone();
        let mut state = self.state.lock();
        if state.settled >= since {
            return None;
        }
        state.waiters.push(waker);
        if state.wary.is_none() && runtime.runtime_flavor() != RuntimeFlavor::CurrentThread {
            state.wary = wary.cloned();
        }
        if !std::mem::replace(&mut state.under_way, true) {
            drop(state);
            self.start(&runtime);
        }
        Some(runtime)
    }

    pub(super) fn start(self: &Arc<Self>, runtime: &Handle) {
        let mut turn = Turn {
            turns: Arc::clone(self),
            began: Tick::NEVER,
        };
        runtime.spawn(async move {
            let began = Tick::now();
            turn.turns.wake_by_ref();
            let wary = turn.turns.state.lock().wary.take();
            if let Some(driver) = wary {
                outwait_other_workers(driver).await;
            }
            yield_now().await;
            turn.turns.wake_by_ref();
            go_to_the_back().await;
            turn.began = began;
            turn.turns.note_seen(began);
            drop(turn);
        });
    }

    /// Has `thread` wake the waiters after a while. Returns false if it has, and the runtime has
    /// done nothing meanwhile.
    pub(super) fn watch(self: &Arc<Self>, thread: &Thread) -> bool {
        let now = Tick::now();
        match self.state.lock().watch {
            Some((until, _)) if now < until => return true,
            Some((_, beats)) if beats == self.beats() => return false,
            _ => {}
        }
        // A runtime with a long queue still answers a yield every few dozen tasks.
        let _ = pin!(yield_now()).poll(&mut Context::from_waker(&Arc::clone(self).into()));
        let until = now.after(PATIENCE);
        self.state.lock().watch = Some((until, self.beats()));
        thread.ring_once(until, Arc::new(Watchdog(Arc::clone(self))).into());
        true
    }
}

/// Waking counts a beat.
impl Wake for Turns {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.beats.fetch_add(1, Relaxed);
    }
}

struct Watchdog(Arc<Turns>);

impl Wake for Watchdog {
    fn wake(self: Arc<Self>) {
        let mut waiters = std::mem::take(&mut self.0.state.lock().waiters);
        waiters.wake_all();
    }
}

/// Ends a turn when dropped. If the runtime does that as it shuts down, none is waited for again.
struct Turn {
    turns: Arc<Turns>,
    began: Tick,
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.turns.wake_by_ref();
        let mut state = self.turns.state.lock();
        (state.settled, state.under_way) = (state.settled.max(self.began), false);
        let mut waiters = std::mem::take(&mut state.waiters);
        drop(state);
        waiters.wake_all();
    }
}

/// A yield polls no I/O while another worker has the driver, and that one may still be waking up.
/// A timer of tokio's fires only after it has. A precise timer's runtime may have none, so there a
/// millisecond has to do.
async fn outwait_other_workers(driver: Driver) {
    let Some(thread) = driver.own_thread() else {
        return tokio::time::sleep(Duration::from_nanos(1)).await;
    };
    let until = Tick::now().after(Duration::from_millis(1));
    let wait = poll_fn(|cx| {
        if Tick::now() >= until {
            return Poll::Ready(());
        }
        thread.ring_once(until, cx.waker().clone());
        Poll::Pending
    });
    wait.await;
}

fn go_to_the_back() -> impl Future<Output = ()> {
    let mut gone = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut gone, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

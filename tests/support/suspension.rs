//! Holding a thread at a chosen point, as the system does when it suspends a worker.

use std::pin::Pin;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Poll, Wake, Waker};

use pairing_timer::{Duration, Instant};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::{block_until, ms, poll_with, register};

/// Blocks any thread that wakes its waker, until it is dropped.
pub struct Suspension {
    pub waker: Waker,
    started: mpsc::Receiver<()>,
    _end: mpsc::Sender<()>,
}

impl Suspension {
    pub fn new() -> Self {
        struct Block(mpsc::Sender<()>, Mutex<mpsc::Receiver<()>>);
        impl Wake for Block {
            fn wake(self: Arc<Self>) {
                let _ = self.0.send(());
                let _ = self.1.lock().unwrap().recv();
            }
        }
        let ((start, started), (_end, ended)) = (mpsc::channel(), mpsc::channel());
        Self {
            waker: Arc::new(Block(start, ended.into())).into(),
            started,
            _end,
        }
    }

    pub fn of_a_worker(runtime: &Runtime) -> Self {
        let suspension = Self::new();
        let waker = suspension.waker.clone();
        runtime.spawn(async { waker.wake() });
        suspension.wait_for_start();
        suspension
    }

    pub fn wait_for_start(&self) {
        self.started.recv_timeout(ms(60_000)).unwrap();
    }
}

/// Suspends the only worker, calls `set_up`, and resumes the worker when `set_up`'s timers are overdue.
/// They must be due within 30 ms of the instant that it is given. Also returns a task which calls
/// `report` as soon as tokio's driver has fired them.
pub fn after_a_stall<T>(
    runtime: &Runtime,
    time: Duration,
    report: impl FnOnce() -> usize + Send + 'static,
    set_up: impl FnOnce(Instant) -> Option<T>,
) -> Option<(T, JoinHandle<usize>)> {
    let start = Instant::now() + time;
    let reporter = runtime.spawn(async move {
        tokio::time::sleep_until(start + ms(35)).await;
        report()
    });
    let _worker = Suspension::of_a_worker(runtime);
    let timers = set_up(start).filter(|_| Instant::now() < start)?;
    block_until(start + ms(40));
    Some((timers, reporter))
}

/// Calls `set_up` while both workers are suspended, and resumes them `stall` after the instant that it is
/// given. Then polls its future, while the worker that fires the timers is suspended in the given waker.
///
/// `set_up` also returns any timers to keep until then. The result is `None` if it took longer than `lead`.
pub fn poll_while_firing<F: Future + Unpin, T>(
    runtime: &Runtime,
    lead: Duration,
    stall: Duration,
    set_up: impl FnOnce(&Waker, Instant) -> Option<(F, T)>,
) -> Option<(Poll<F::Output>, F)> {
    let suspension = Suspension::new();
    let workers = [(); 2].map(|()| Suspension::of_a_worker(runtime));
    let (_entered, start) = (runtime.enter(), Instant::now() + lead);
    let (mut future, _timers) = set_up(&suspension.waker, start)?;
    (Instant::now() < start).then_some(())?;
    block_until(start + stall);
    drop(workers);

    suspension.wait_for_start();
    let poll = poll_with(Waker::noop(), &mut future);
    drop(suspension);
    Some((poll, future))
}

/// More of tokio's sleeps than it wakes in one batch.
pub fn a_batch_of_tokios(waker: &Waker, at: Instant) -> Option<Vec<Pin<Box<tokio::time::Sleep>>>> {
    let sleep = |_| register(waker, tokio::time::sleep_until(at));
    (0..40).map(sleep).collect()
}

//! Holding a thread at a chosen point, as the system does when it suspends a worker.

use std::pin::Pin;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Wake, Waker};

use pairing_timer::{Duration, Instant};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::{block_until, ms, register};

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

/// More of tokio's sleeps than it wakes in one batch.
pub fn a_batch_of_tokios(waker: &Waker, at: Instant) -> Option<Vec<Pin<Box<tokio::time::Sleep>>>> {
    let sleep = |_| register(waker, tokio::time::sleep_until(at));
    (0..40).map(sleep).collect()
}

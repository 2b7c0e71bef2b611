//! Where a timer may live, and where else it may be touched.

use std::cell::RefCell;
use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Waker;
use std::thread;

use pairing_timer::Timer;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;

use crate::support::*;

pub type Job = Box<dyn FnOnce() + Send>;

/// The runtime that polls a timer. Without one, it is futures' executor.
pub struct Home(pub Option<Runtime>);

type Build = fn() -> Home;

pub const HOMES: [(&str, Build); 3] = [
    ("one thread", || Home(Some(runtime(false)))),
    ("workers", || Home(Some(workers()))),
    ("no runtime", || Home(None)),
];

impl Home {
    pub fn run<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> T {
        match &self.0 {
            Some(runtime) => runtime.block_on(runtime.spawn(task)).unwrap(),
            None => futures::executor::block_on(task),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Home,
    IdleRuntime,
    RunningRuntime,
    PausedRuntime,
    /// An hour ahead of the real clock.
    AdvancedRuntime,
    HomeClosing,
    OtherClosing,
    HomeClosed,
    OtherClosed,
    NoRuntime,
    BlockingWorker,
    OurWaker,
    TokiosWaker,
    DestructorBeforeTokios,
    DestructorAfterTokios,
}

impl Place {
    pub const ALL: [Self; 15] = [
        Self::Home,
        Self::IdleRuntime,
        Self::RunningRuntime,
        Self::PausedRuntime,
        Self::AdvancedRuntime,
        Self::HomeClosing,
        Self::OtherClosing,
        Self::HomeClosed,
        Self::OtherClosed,
        Self::NoRuntime,
        Self::BlockingWorker,
        Self::OurWaker,
        Self::TokiosWaker,
        Self::DestructorBeforeTokios,
        Self::DestructorAfterTokios,
    ];

    /// Whether a timer that is polled here waits on a runtime that nobody drives.
    pub fn stalls(self) -> bool {
        matches!(
            self,
            Self::IdleRuntime | Self::PausedRuntime | Self::AdvancedRuntime
        )
    }

    /// Does `job` here, and returns the other runtime if one is left.
    pub fn visit(self, home: &mut Home, timer: &Timer, job: Job) -> Option<Runtime> {
        let inside = |other: Runtime, job: Job| {
            other.block_on(async { job() });
            Some(other)
        };
        match self {
            Self::Home => home.run(async { job() }),
            Self::IdleRuntime => return inside(runtime(false), job),
            Self::RunningRuntime => return inside(workers(), job),
            Self::PausedRuntime => return inside(runtime(true), job),
            Self::AdvancedRuntime => {
                let other = runtime(true);
                if other.block_on(async { is_paused() }) {
                    other.block_on(async { tokio::time::sleep(HOUR).await });
                }
                return inside(other, job);
            }
            Self::HomeClosing => closing(home.0.take().unwrap_or_else(workers), job),
            Self::OtherClosing => closing(runtime(false), job),
            Self::HomeClosed => closed(home.0.take().unwrap_or_else(workers), job),
            Self::OtherClosed => closed(runtime(false), job),
            Self::NoRuntime => thread::spawn(job).join().unwrap(),
            Self::BlockingWorker => {
                let task = async { tokio::task::block_in_place(job) };
                if (home.0.as_ref()).is_some_and(|it| it.metrics().num_workers() > 1) {
                    home.run(task);
                    return None;
                }
                let other = Home(Some(workers()));
                other.run(task);
                return other.0;
            }
            Self::OurWaker => home.run(in_a_waker(Box::pin(timer.sleep(ms(1))), job)),
            Self::TokiosWaker => {
                let task = async { in_a_waker(Box::pin(tokio::time::sleep(ms(1))), job).await };
                match home.0 {
                    Some(_) => home.run(task),
                    None => Home(Some(workers())).run(task),
                }
            }
            Self::DestructorBeforeTokios => in_a_destructor(false, job),
            Self::DestructorAfterTokios => in_a_destructor(true, job),
        }
        None
    }
}

fn closing(runtime: Runtime, job: Job) {
    let job = OnWakeOrDrop::new(job);
    runtime.spawn(async move {
        let _held = job;
        pending::<()>().await;
    });
    runtime.block_on(tokio::task::yield_now());
}

fn closed(runtime: Runtime, job: Job) {
    let handle = runtime.handle().clone();
    drop(runtime);
    let _entered = handle.enter();
    job();
}

async fn in_a_waker(mut sleep: Pin<Box<impl Future>>, job: Job) {
    let (done, finished) = oneshot::channel();
    let job = OnWakeOrDrop::new(move || {
        job();
        done.send(()).unwrap();
    });
    let waker = Waker::from(Arc::new(job));
    if poll_with(&waker, &mut sleep).is_ready() {
        waker.wake();
    }
    finished.await.unwrap();
}

/// A thread's destructors run in the reverse order of first use.
pub fn in_a_destructor(after_tokios: bool, job: Job) {
    thread_local!(static LAST: RefCell<Option<OnWakeOrDrop>> = const { RefCell::new(None) });
    let thread = thread::spawn(move || {
        if after_tokios {
            LAST.set(None);
        }
        runtime(true).block_on(pairing_timer::sleep(ms(1)));
        LAST.set(Some(OnWakeOrDrop::new(job)));
    });
    thread.join().unwrap();
}

//! What the test programs share.

#![allow(dead_code, unused_macros, unused_imports)] // Each program uses a part.

pub mod subjects;
pub mod suspension;
pub mod timeouts;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use pairing_timer::Timer;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

pub const HOUR: Duration = Duration::from_secs(3600);
pub const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// CI runs some tests on a tokio without `test-util`. There, this stands in for the builder's own method.
trait CannotPause {
    fn start_paused(&mut self, _: bool) -> &mut Self {
        self
    }
}

impl CannotPause for Builder {}

pub fn runtime(paused: bool) -> Runtime {
    Builder::new_current_thread()
        .enable_all()
        .start_paused(paused)
        .build()
        .unwrap()
}

pub fn is_paused() -> bool {
    let before = tokio::time::Instant::now();
    std::thread::sleep(ms(1));
    before.elapsed().is_zero()
}

pub fn block_until(deadline: tokio::time::Instant) {
    std::thread::sleep(deadline - tokio::time::Instant::now());
}

/// Under `--cfg tokio_unstable`, this has tokio's alternative timer.
pub fn workers() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).enable_all();
    #[cfg(tokio_unstable)]
    builder.enable_alt_timer();
    builder.build().unwrap()
}

/// Two workers on tokio's usual timer, even under `tokio_unstable`.
pub fn two_workers() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).enable_all().build().unwrap()
}

pub fn one_worker() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_all().build().unwrap()
}

/// One timer of each kind.
pub fn timers() -> Vec<Timer> {
    vec![
        Timer::default(),
        Timer::precise().unwrap(),
        #[cfg(feature = "reactor")]
        Timer::reactor(),
    ]
}

/// Whether `timer` is of the given kind: "default", "reactor" or "precise".
#[track_caller]
pub fn is_of_kind(timer: &Timer, kind: &str) -> bool {
    assert!(["default", "reactor", "precise"].contains(&kind));
    format!("{timer:?}").contains(kind)
}

/// How many descriptors the process has open, where the system says.
pub fn descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count)
}

/// The two ends of a connection on loopback.
pub async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap());
    (client.await.unwrap(), listener.accept().await.unwrap().0)
}

/// A socket that holds the byte 7. The runtime has not polled it yet.
pub fn a_byte_in_a_socket() -> TcpStream {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    io::Write::write_all(&mut listener.accept().unwrap().0, &[7]).unwrap();
    // Not every system delivers on loopback within the write.
    socket.peek(&mut [0]).unwrap();
    socket.set_nonblocking(true).unwrap();
    TcpStream::from_std(socket).unwrap()
}

/// Fails a test that hangs. The timeout is polled first, so its wake-up cannot stand in for one
/// that was lost.
pub async fn or_hang<T>(test: impl Future<Output = T>) -> T {
    tokio::select! {
        biased;
        () = tokio::time::sleep(Duration::from_secs(60)) => panic!("the test hung"),
        output = test => output,
    }
}

/// Runs `task` as a spawned task, and fails if it hangs.
pub fn in_a_task<T: Send + 'static>(
    runtime: Runtime,
    task: impl Future<Output = T> + Send + 'static,
) -> T {
    runtime.block_on(runtime.spawn(or_hang(task))).unwrap()
}

/// Runs `test` on a thread of its own, and fails if it hangs. Unlike [`or_hang`], it needs no runtime
/// to be running.
#[track_caller]
pub fn thread_or_hang(case: &str, test: impl FnOnce() + Send + 'static) {
    let (done, is_done) = mpsc::channel();
    std::thread::spawn(move || {
        test();
        done.send(())
    });
    assert_eq!(is_done.recv_timeout(ms(60_000)), Ok(()), "{case}");
}

/// Runs each test on the default timer, under a paused clock and on workers, and on the other kinds.
macro_rules! on_every_driver {
    ($(async fn $name:ident($timer:ident) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn test($timer: pairing_timer::Timer) $body

            #[test]
            fn on_tokio() {
                crate::support::runtime(true).block_on(crate::support::or_hang(test(Default::default())));
            }

            #[test]
            fn on_workers() {
                let runtime = crate::support::workers();
                runtime.block_on(runtime.spawn(crate::support::or_hang(test(Default::default())))).unwrap();
            }

            #[cfg(feature = "reactor")]
            #[test]
            fn on_the_reactor() {
                for paused in [false, true] {
                    let timer = pairing_timer::Timer::reactor();
                    crate::support::runtime(paused).block_on(crate::support::or_hang(test(timer)));
                }
                let (runtime, timer) = (crate::support::workers(), pairing_timer::Timer::reactor());
                runtime.block_on(runtime.spawn(crate::support::or_hang(test(timer)))).unwrap();
            }

            #[test]
            fn on_a_thread() {
                let timer = pairing_timer::Timer::precise().unwrap();
                crate::support::runtime(false).block_on(crate::support::or_hang(test(timer)));
            }
        }
    )*};
}
pub(crate) use on_every_driver;

/// A stand-in for a task, which counts its wake-ups.
#[derive(Default)]
pub struct Task {
    wakes: AtomicUsize,
    signal: Notify,
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.wakes.fetch_add(1, SeqCst);
        self.signal.notify_one();
    }
}

impl Task {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    pub fn poll<F: Future + Unpin>(self: &Arc<Self>, future: &mut F) -> Poll<F::Output> {
        poll_with(&Arc::clone(self).into(), future)
    }

    pub fn wakes(&self) -> usize {
        self.wakes.load(SeqCst)
    }

    pub async fn woken(&self) {
        self.signal.notified().await;
    }
}

pub fn poll_with<F: Future + Unpin>(waker: &Waker, future: &mut F) -> Poll<F::Output> {
    Pin::new(&mut tokio::task::coop::unconstrained(future)).poll(&mut Context::from_waker(waker))
}

/// Pins a timer and polls it once, to put it on its driver.
pub fn armed<F: Future>(timer: F) -> Pin<Box<F>> {
    let mut timer = Box::pin(timer);
    assert!(poll_with(Waker::noop(), &mut timer).is_pending());
    timer
}

/// Polls `timer` once. Returns `None` if this thread was so slow that the timer is ready.
pub fn register<F: Future>(waker: &Waker, timer: F) -> Option<Pin<Box<F>>> {
    let mut timer = Box::pin(timer);
    poll_with(waker, &mut timer).is_pending().then_some(timer)
}

/// Runs `attempt` until it returns `Some`. It returns `None` if the machine was too slow to set the
/// case up, and is then given twice the time, starting from `first`.
#[track_caller]
pub fn until_set_up<T>(first: Duration, attempt: impl FnMut(Duration) -> Option<T>) -> T {
    let longer = |time: &Duration| (*time < ms(10_000)).then(|| *time * 2);
    std::iter::successors(Some(first), longer)
        .find_map(attempt)
        .expect("no attempt was set up in time")
}

/// Runs its job when it is woken or, failing that, when it is dropped.
pub struct OnWakeOrDrop(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl OnWakeOrDrop {
    pub fn new(job: impl FnOnce() + Send + 'static) -> Self {
        Self(Mutex::new(Some(Box::new(job))))
    }

    fn run(&self) {
        let job = self.0.lock().unwrap().take();
        job.into_iter().for_each(|job| job());
    }
}

impl Wake for OnWakeOrDrop {
    fn wake(self: Arc<Self>) {
        self.run();
    }
}

impl Drop for OnWakeOrDrop {
    fn drop(&mut self) {
        self.run();
    }
}

/// Registers a timer that is `delay` away, or further if this thread is too slow for that.
#[track_caller]
pub fn armed_soon<F: Future>(
    waker: &Waker,
    delay: Duration,
    make: impl Fn(Duration) -> F,
) -> Pin<Box<F>> {
    until_set_up(delay, |delay| register(waker, make(delay)))
}

/// Checks that `call` panics with a message that contains `cause`, at a line of the caller's file.
#[track_caller]
pub fn assert_panics_here<T>(cause: &str, call: impl FnOnce() -> T) {
    thread_local!(static FILE: std::cell::Cell<String> = const { std::cell::Cell::new(String::new()) });
    static HOOK: std::sync::Once = std::sync::Once::new();
    HOOK.call_once(|| {
        let previous = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            FILE.set(info.location().unwrap().file().into());
            previous(info);
        }));
    });
    let message = panic_message(call);
    assert!(message.contains(cause), "{message}");
    assert_eq!(FILE.take(), std::panic::Location::caller().file());
}

#[track_caller]
pub fn panic_message<T>(call: impl FnOnce() -> T) -> String {
    let payload = catch_unwind(AssertUnwindSafe(call))
        .err()
        .expect("it did not panic");
    let fixed = payload.downcast_ref::<&str>().map(ToString::to_string);
    fixed.unwrap_or_else(|| *payload.downcast().unwrap())
}

/// Starts the process's subscriber, and returns what it writes.
pub fn trace_lines() -> mpsc::Receiver<String> {
    struct Lines(mpsc::Sender<String>);

    impl io::Write for Lines {
        fn write(&mut self, line: &[u8]) -> io::Result<usize> {
            let _ = self.0.send(String::from_utf8_lossy(line).into());
            Ok(line.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let (sender, lines) = mpsc::channel();
    let subscriber =
        tracing_subscriber::fmt().with_max_level(tracing_subscriber::filter::LevelFilter::TRACE);
    subscriber.with_writer(move || Lines(sender.clone())).init();
    lines
}

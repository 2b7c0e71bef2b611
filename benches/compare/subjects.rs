//! Each library behind one set of traits, so that a workload is written once.

use std::convert::Infallible;
use std::future::{Pending, pending};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use tokio::time::Instant;

pub trait Timers: Copy + Send + Sync + 'static {
    type Sleep: Future + Send;
    type Elapsed: std::fmt::Debug + Send;

    fn sleep(self, delay: Duration) -> Self::Sleep;
    fn sleep_until(self, deadline: Instant) -> Self::Sleep;
    fn reset(self, sleep: Pin<&mut Self::Sleep>, deadline: Instant);
    fn timeout<F: Future + Send>(
        self,
        duration: Duration,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Self::Elapsed>> + Send;

    /// Reads the clock, and resets `sleep` to `delay` from now.
    #[inline]
    fn reset_after(self, sleep: Pin<&mut Self::Sleep>, delay: Duration) {
        self.reset(sleep, Instant::now() + delay);
    }
}

pub trait Ticks: Timers {
    type Interval: Send;

    fn interval_at(self, start: Instant, period: Duration) -> Self::Interval;
    fn tick(self, interval: &mut Self::Interval) -> impl Future<Output = Instant> + Send;
}

macro_rules! tokio_like {
    ($name:ident, $($time:ident)::+) => {
        #[derive(Clone, Copy)]
        pub struct $name;

        impl Ticks for $name {
            type Interval = $($time)::+::Interval;

            fn interval_at(self, start: Instant, period: Duration) -> Self::Interval {
                $($time)::+::interval_at(start, period)
            }

            #[inline]
            fn tick(self, interval: &mut Self::Interval) -> impl Future<Output = Instant> + Send {
                interval.tick()
            }
        }

        impl Timers for $name {
            type Sleep = $($time)::+::Sleep;
            type Elapsed = $($time)::+::error::Elapsed;

            #[inline]
            fn sleep(self, delay: Duration) -> Self::Sleep {
                $($time)::+::sleep(delay)
            }

            #[inline]
            fn sleep_until(self, deadline: Instant) -> Self::Sleep {
                $($time)::+::sleep_until(deadline)
            }

            #[inline]
            fn reset(self, sleep: Pin<&mut Self::Sleep>, deadline: Instant) {
                sleep.reset(deadline);
            }

            #[inline]
            fn timeout<F: Future + Send>(
                self,
                duration: Duration,
                future: F,
            ) -> impl Future<Output = Result<F::Output, Self::Elapsed>> + Send {
                $($time)::+::timeout(duration, future)
            }
        }
    };
}

tokio_like!(Ours, pairing_timer);
tokio_like!(Tokio, tokio::time);

/// Timers that never fire and cost nothing. A program on these shows the most that a timer can gain.
#[derive(Clone, Copy)]
pub struct NoTimer;

impl Timers for NoTimer {
    type Sleep = Pending<()>;
    type Elapsed = Infallible;

    fn sleep(self, _: Duration) -> Self::Sleep {
        pending()
    }

    fn sleep_until(self, _: Instant) -> Self::Sleep {
        pending()
    }

    fn reset(self, _: Pin<&mut Self::Sleep>, _: Instant) {}

    fn reset_after(self, _: Pin<&mut Self::Sleep>, _: Duration) {}

    fn timeout<F: Future + Send>(
        self,
        _: Duration,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Infallible>> + Send {
        future.map(Ok)
    }
}

#[derive(Clone, Copy)]
pub struct AsyncIo;

impl Timers for AsyncIo {
    type Sleep = async_io::Timer;
    type Elapsed = ();

    fn sleep(self, delay: Duration) -> Self::Sleep {
        async_io::Timer::after(delay)
    }

    fn sleep_until(self, deadline: Instant) -> Self::Sleep {
        async_io::Timer::at(deadline.into())
    }

    fn reset(self, sleep: Pin<&mut Self::Sleep>, deadline: Instant) {
        sleep.get_mut().set_at(deadline.into());
    }

    async fn timeout<F: Future + Send>(
        self,
        duration: Duration,
        future: F,
    ) -> Result<F::Output, ()> {
        smol::future::or(future.map(Ok), self.sleep(duration).map(|_| Err(()))).await
    }
}

/// Holds `pingora_timeout::sleep`, whose future cannot be named. It rounds to 10 ms, and a reset
/// is a new sleep.
#[derive(Clone, Copy)]
pub struct Pingora<F>(pub F);

impl<F, S> Timers for Pingora<F>
where
    F: Fn(Duration) -> S + Copy + Send + Sync + 'static,
    S: Future + Send,
{
    type Sleep = S;
    type Elapsed = pingora_timeout::Elapsed;

    fn sleep(self, delay: Duration) -> S {
        self.0(delay)
    }

    fn sleep_until(self, deadline: Instant) -> S {
        self.0(deadline - Instant::now())
    }

    fn reset(self, mut sleep: Pin<&mut S>, deadline: Instant) {
        sleep.set(self.sleep_until(deadline));
    }

    fn timeout<T: Future + Send>(
        self,
        duration: Duration,
        future: T,
    ) -> impl Future<Output = Result<T::Output, Self::Elapsed>> + Send {
        pingora_timeout::timeout(duration, future)
    }
}

pub trait Queue: Send + 'static {
    type Key: Copy;

    fn insert(&mut self, value: u64, delay: Duration) -> Self::Key;
    fn insert_at(&mut self, value: u64, deadline: Instant) -> Self::Key;
    fn remove(&mut self, key: &Self::Key) -> u64;
    fn reset_at(&mut self, key: &Self::Key, deadline: Instant);
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<u64>>;
}

macro_rules! queue {
    ($($time:ident)::+) => {
        impl Queue for $($time)::+::DelayQueue<u64> {
            type Key = $($time)::+::delay_queue::Key;

            #[inline]
            fn insert(&mut self, value: u64, delay: Duration) -> Self::Key {
                self.insert(value, delay)
            }

            #[inline]
            fn insert_at(&mut self, value: u64, deadline: Instant) -> Self::Key {
                self.insert_at(value, deadline)
            }

            #[inline]
            fn remove(&mut self, key: &Self::Key) -> u64 {
                self.remove(key).into_inner()
            }

            #[inline]
            fn reset_at(&mut self, key: &Self::Key, deadline: Instant) {
                self.reset_at(key, deadline);
            }

            #[inline]
            fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<u64>> {
                self.poll_expired(cx).map(|item| item.map(|item| item.into_inner()))
            }
        }
    };
}

queue!(pairing_timer);
queue!(tokio_util::time);

/// nexus-timer's wheel, with its default tick of a millisecond. It has no waker and no clock.
pub fn nexus_wheel() -> nexus_timer::Wheel<u64> {
    nexus_timer::Wheel::unbounded(4096, Instant::now().into_std())
}

pub const NEXUS: &str = "nexus-timer";

/// Our timers and tokio's, each passed to `$run` along with the size.
macro_rules! both_timers {
    ($run:expr) => {{
        use $crate::case::{Contender, OURS};
        use $crate::subjects::{Ours, Tokio};
        vec![
            Contender::new(OURS, move |size| $run(Ours, size)),
            Contender::new("tokio", move |size| $run(Tokio, size)),
        ]
    }};
}

/// As `both_timers`, and the peers that have only the real clock.
macro_rules! all_timers {
    ($run:expr) => {{
        use $crate::case::Contender;
        use $crate::subjects::{AsyncIo, Pingora};
        let mut all = $crate::subjects::both_timers!($run);
        let pingora = Pingora(pingora_timeout::sleep);
        all.push(Contender::new("pingora-timeout", move |size| $run(pingora, size)).optional());
        all.push(Contender::new("async-io", move |size| $run(AsyncIo, size)).optional());
        all
    }};
}

/// The queues, the constructor of each passed to `$run` along with the size.
macro_rules! all_queues {
    ($run:expr) => {{
        use pairing_timer::DelayQueue;
        use $crate::case::{Contender, OURS};
        vec![
            Contender::new(OURS, move |size| $run(DelayQueue::<u64>::new, size)),
            Contender::new("tokio", move |size| {
                $run(tokio_util::time::DelayQueue::<u64>::new, size)
            }),
            #[cfg(feature = "variants")]
            Contender::new("single heap", move |size| {
                $run(DelayQueue::<u64>::single_heap, size)
            })
            .optional(),
        ]
    }};
}

pub(crate) use {all_queues, all_timers, both_timers};

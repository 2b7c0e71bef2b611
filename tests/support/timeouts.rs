//! Every way to put a timeout on a future, and tokio's, behind one interface. Each also gives the
//! sleeps of its timer.

use std::fmt;

use futures::FutureExt;
use futures::future::BoxFuture;
use pairing_timer::deadline::{until, within};
use pairing_timer::{Duration, Instant, Timer};

use super::subjects::Subject;
use super::{is_of_kind, timers};

pub type Work = BoxFuture<'static, ()>;

/// Gives work until a deadline. The output is whether the work finished in time.
type Wrap = fn(Timer, Instant, Work) -> BoxFuture<'static, bool>;

#[derive(Clone)]
pub struct Form {
    name: &'static str,
    /// `None` for tokio's timer.
    pub timer: Option<Timer>,
    wrap: Wrap,
    /// Whether it takes an instant. The others take the time that is left, or zero.
    pub is_absolute: bool,
}

impl Form {
    pub fn tokio() -> Self {
        Self {
            name: "tokio's timeout_at",
            timer: None,
            wrap: |_, at, work| {
                tokio::time::timeout_at(at, work)
                    .map(|it| it.is_ok())
                    .boxed()
            },
            is_absolute: true,
        }
    }

    pub fn timeout_at(timer: Timer) -> Self {
        Self {
            name: "timeout_at",
            timer: Some(timer),
            wrap: |timer, at, work| timer.timeout_at(at, work).map(|it| it.is_ok()).boxed(),
            is_absolute: true,
        }
    }

    pub fn timeout(timer: Timer) -> Self {
        Self {
            name: "timeout",
            timer: Some(timer),
            wrap: |timer, at, work| {
                let timeout = timer.timeout(at - Instant::now(), work);
                timeout.map(|it| it.is_ok()).boxed()
            },
            is_absolute: false,
        }
    }

    /// `timeout_at` on tokio's timer, and then on each kind of ours.
    pub fn on_each_timer() -> Vec<Self> {
        let ours = timers().into_iter().map(Self::timeout_at);
        [Self::tokio()].into_iter().chain(ours).collect()
    }

    /// As [`Self::on_each_timer`], without the precise timer. A task fires that one, so it keeps no
    /// order with tokio's timers.
    pub fn fired_by_tokios_driver() -> Vec<Self> {
        let mut forms = Self::on_each_timer();
        forms.retain(|form| !form.is_on("precise"));
        forms
    }

    /// tokio's first, and then each of ours on each kind of timer that it can use.
    pub fn all() -> Vec<Self> {
        let ours = |name, timer, is_absolute, wrap| Self {
            name,
            timer: Some(timer),
            wrap,
            is_absolute,
        };
        let mut all = vec![
            Self::tokio(),
            ours("until", Timer::default(), true, |_, at, work| {
                until(at, work).map(|it| it.is_ok()).boxed()
            }),
            ours("within", Timer::default(), false, |_, at, work| {
                within(at - Instant::now(), work)
                    .map(|it| it.is_ok())
                    .boxed()
            }),
        ];
        for timer in timers() {
            all.push(Self::timeout_at(timer.clone()));
            all.push(Self::timeout(timer.clone()));
            #[cfg(feature = "tower")]
            all.push(ours("TimeoutLayer", timer.clone(), false, through_tower));
            #[cfg(feature = "io")]
            all.push(ours("IdleTimeout", timer, false, through_a_stream));
        }
        all
    }

    pub fn wrap(
        &self,
        deadline: Instant,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> BoxFuture<'static, bool> {
        (self.wrap)(
            self.timer.clone().unwrap_or_default(),
            deadline,
            work.boxed(),
        )
    }

    /// A sleep on the same timer.
    pub fn sleep_until(&self, deadline: Instant) -> Work {
        match &self.timer {
            Some(timer) => timer.sleep_until(deadline).boxed(),
            None => tokio::time::sleep_until(deadline).boxed(),
        }
    }

    /// A sleep on the same timer.
    pub fn sleep(&self, duration: Duration) -> Work {
        match &self.timer {
            Some(timer) => timer.sleep(duration).boxed(),
            None => tokio::time::sleep(duration).boxed(),
        }
    }

    /// A sleep on the same timer, which can be reset.
    pub fn movable_sleep(&self, deadline: Instant) -> Box<dyn Subject> {
        match &self.timer {
            Some(timer) => Box::new(Box::pin(timer.sleep_until(deadline))),
            None => Box::new(Box::pin(tokio::time::sleep_until(deadline))),
        }
    }

    pub fn is_tokios(&self) -> bool {
        self.timer.is_none()
    }

    /// Whether it is on our timer of the given kind. See [`is_of_kind`].
    pub fn is_on(&self, kind: &str) -> bool {
        self.timer.as_ref().is_some_and(|it| is_of_kind(it, kind))
    }
}

impl fmt::Debug for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {:?}", self.name, self.timer)
    }
}

#[cfg(feature = "tower")]
fn through_tower(timer: Timer, at: Instant, work: Work) -> BoxFuture<'static, bool> {
    use tower::{BoxError, Layer, Service};

    let service = tower::service_fn(|work: Work| work.map(Ok::<(), BoxError>));
    let layer = pairing_timer::tower::TimeoutLayer::with_timer(at - Instant::now(), timer);
    layer.layer(service).call(work).map(|it| it.is_ok()).boxed()
}

#[cfg(feature = "io")]
fn through_a_stream(timer: Timer, at: Instant, work: Work) -> BoxFuture<'static, bool> {
    use std::pin::Pin;
    use std::task::{Context, Poll};

    use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

    /// A stream that ends when the work does.
    struct Stream(Work);
    impl AsyncRead for Stream {
        fn poll_read(
            mut self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            _: &mut ReadBuf<'_>,
        ) -> Poll<std::io::Result<()>> {
            self.0.poll_unpin(cx).map(Ok)
        }
    }
    let mut stream =
        pairing_timer::io::IdleTimeout::with_timer(Stream(work), at - Instant::now(), timer);
    async move { stream.read(&mut [0]).await.is_ok() }.boxed()
}

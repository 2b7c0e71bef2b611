//! Each line that still uses tokio's timer is marked, for `.ci/switch`.

use std::future::ready;

use tokio::{
    sync::mpsc,
    time::{self, Duration, Instant, MissedTickBehavior, sleep, timeout as renamed},
};
use tokio::{
    time::Interval, // left
    time::error::Elapsed, // left
};
use tokio_stream::{StreamExt, empty, wrappers};
use tokio_util::future::FutureExt;

const TICK: Duration = Duration::from_millis(1);

pub type Pause = time::Sleep; // left
pub type Call = time::Timeout<()>; // left

pub async fn in_tokio(sender: mpsc::Sender<()>, error: &(dyn std::error::Error + 'static)) {
    sleep(TICK).await; // left
    time::sleep_until(Instant::now()).await; // left
    _ = renamed(TICK, ready(())).await; // left
    _ = tokio::time::timeout_at(Instant::now(), ready(())).await; // left
    _ = time::interval(TICK); // left
    _ = time::interval_at(Instant::now(), TICK); // left
    _ = Some(TICK).map(sleep); // left
    _ = sender.send_timeout((), TICK).await; // left
    _ = error.is::<Elapsed>(); // left
    tokio::select! {
        () = sleep(TICK) => {} // left
        () = pairing_timer::sleep(TICK) => {}
    }
}

pub async fn in_related_crates(ticks: impl Fn() -> Interval) { // left
    _ = ready(()).timeout(TICK).await; // left
    _ = ready(()).timeout_at(Instant::now()).await; // left
    _ = tokio_util::time::DelayQueue::<()>::new(); // left
    _ = empty::<()>().timeout(TICK); // left
    _ = empty::<()>().timeout_repeating(ticks()); // left
    _ = empty::<()>().throttle(TICK); // left
    _ = empty::<()>().chunks_timeout(1, TICK); // left
    _ = wrappers::IntervalStream::new(ticks()); // left
    _ = tower::ServiceBuilder::new().timeout(TICK); // left
    _ = tower::timeout::Timeout::new((), TICK); // left
    _ = tower::timeout::TimeoutLayer::new(TICK); // left
    _ = hyper_util::rt::TokioTimer::new(); // left
}

pub type HttpTimeout = tower_http::timeout::Timeout<()>; // left
pub type HttpTimeoutLayer = tower_http::timeout::TimeoutLayer; // left
pub type HttpTimeoutBody = tower_http::timeout::TimeoutBody<()>; // left
pub type HttpTimeoutError = tower_http::timeout::TimeoutError; // left
pub type HttpRequestBodyTimeout = tower_http::timeout::RequestBodyTimeout<()>; // left
pub type HttpRequestBodyTimeoutLayer = tower_http::timeout::RequestBodyTimeoutLayer; // left
pub type HttpResponseBodyTimeout = tower_http::timeout::ResponseBodyTimeout<()>; // left
pub type HttpResponseBodyTimeoutLayer = tower_http::timeout::ResponseBodyTimeoutLayer; // left
pub type HttpDeadlineBody = tower_http::timeout::DeadlineBody<()>; // left
pub type HttpRequestBodyDeadline = tower_http::timeout::RequestBodyDeadline<()>; // left
pub type HttpRequestBodyDeadlineLayer = tower_http::timeout::RequestBodyDeadlineLayer; // left
pub type HttpResponseBodyDeadline = tower_http::timeout::ResponseBodyDeadline<()>; // left
pub type HttpResponseBodyDeadlineLayer = tower_http::timeout::ResponseBodyDeadlineLayer; // left

pub async fn moved() {
    use pairing_timer::{DelayQueue, interval, sleep, timeout};
    _ = timeout(TICK, sleep(TICK)).await;
    interval(TICK).set_missed_tick_behavior(MissedTickBehavior::Skip);
    DelayQueue::new().insert_at((), Instant::now());
}

//! Limits on the real clock, with sockets and a blocked thread. Outcomes are compared, not times.

use std::future::{pending, poll_fn};
use std::io::Write;
use std::task::Poll;
use std::thread;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use pairing_timer::deadline::within;
use pairing_timer::{Duration, Instant, Timer};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};

use crate::support::*;

type Work = BoxFuture<'static, ()>;

/// A way to put a limit on some work. It says whether the work was in time.
type Limit = fn(Timer, Duration, Work) -> BoxFuture<'static, bool>;

const TOKIOS: Limit = |_, limit, work| {
    tokio::time::timeout(limit, work)
        .map(|it| it.is_ok())
        .boxed()
};

const OURS: &[Limit] = &[
    |timer, limit, work| timer.timeout(limit, work).map(|it| it.is_ok()).boxed(),
    |timer, limit, work| {
        let limited = timer.timeout_at(Instant::now() + limit, work);
        limited.map(|it| it.is_ok()).boxed()
    },
    |_, limit, work| within(limit, work).map(|it| it.is_ok()).boxed(),
    |_, limit, work| {
        let nested = within(limit, within(HOUR, work));
        nested.map(|it| it == Ok(Ok(()))).boxed()
    },
    #[cfg(feature = "tower")]
    |timer, limit, work| {
        use tower::{BoxError, Layer, Service};
        let service = tower::service_fn(|work: Work| work.map(Ok::<(), BoxError>));
        let layer = pairing_timer::tower::TimeoutLayer::with_timer(limit, timer);
        layer.layer(service).call(work).map(|it| it.is_ok()).boxed()
    },
];

fn one_worker() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_all().build().unwrap()
}

/// A socket that holds a byte, of which the runtime knows nothing yet.
async fn with_a_byte() -> TcpStream {
    let (socket, peer) = sockets().await;
    peer.into_std().unwrap().write_all(&[7]).unwrap();
    socket
}

#[derive(Clone, Copy, Debug)]
enum Scene {
    BlocksThenReads,
    ReadsWithNoTime,
    /// Another task reads, and hands the byte on.
    BlocksThenAsksATask,
    /// Something else wakes the task again and again.
    BlocksAmidWakeUps,
    BlocksThenHearsNothing,
}

impl Scene {
    async fn play(self, limit: Limit, timer: Timer) -> bool {
        let mut socket = with_a_byte().await;
        let read = async move { assert_eq!(socket.read_u8().await.unwrap(), 7) };
        let after_blocking = |work: Work| {
            let blocked = async {
                thread::sleep(ms(8));
                work.await;
            };
            limit(timer.clone(), ms(4), blocked.boxed())
        };
        match self {
            Self::BlocksThenReads => after_blocking(read.boxed()).await,
            Self::ReadsWithNoTime => limit(timer, Duration::ZERO, read.boxed()).await,
            Self::BlocksThenAsksATask => {
                after_blocking(tokio::spawn(read).map(Result::unwrap).boxed()).await
            }
            Self::BlocksAmidWakeUps => {
                let mut limited = after_blocking(read.boxed());
                let restless = poll_fn(|cx| {
                    cx.waker().wake_by_ref();
                    limited.poll_unpin(cx)
                });
                restless.await
            }
            Self::BlocksThenHearsNothing => after_blocking(pending().boxed()).await,
        }
    }
}

#[test]
fn what_has_arrived_wins_as_it_does_in_tokio() {
    for (scene, in_time) in [
        (Scene::BlocksThenReads, true),
        (Scene::ReadsWithNoTime, true),
        (Scene::BlocksThenAsksATask, true),
        (Scene::BlocksAmidWakeUps, true),
        (Scene::BlocksThenHearsNothing, false),
    ] {
        let in_a_task = |runtime: Runtime, limit, timer| {
            let task = runtime.spawn(or_hang(scene.play(limit, timer)));
            runtime.block_on(task).unwrap()
        };
        assert_eq!(
            in_a_task(runtime(false), TOKIOS, Timer::default()),
            in_time,
            "{scene:?}"
        );
        for (&limit, timer) in OURS
            .iter()
            .flat_map(|it| timers().into_iter().map(move |on| (it, on)))
        {
            let outcomes = [
                in_a_task(runtime(false), limit, timer.clone()),
                in_a_task(one_worker(), limit, timer.clone()),
                runtime(false).block_on(or_hang(scene.play(limit, timer.clone()))),
            ];
            assert_eq!(outcomes, [in_time; 3], "{scene:?} on {timer:?}");
        }
    }
}

#[cfg(feature = "io")]
#[tokio::test]
async fn a_streams_limits_let_a_byte_that_has_arrived_through() {
    for timer in timers() {
        for (idle, read) in [(ms(4), None), (Duration::MAX, Some(Duration::ZERO))] {
            let socket = with_a_byte().await;
            let mut socket =
                pairing_timer::io::IdleTimeout::with_timer(socket, idle, timer.clone());
            socket.set_read_timeout(read);
            thread::sleep(ms(8));
            assert_eq!(socket.read_u8().await.unwrap(), 7);
        }
    }
}

#[tokio::test]
async fn a_crowd_of_waiting_limits_survives_a_blocked_thread() {
    for timer in timers() {
        let (sockets, peers): (Vec<_>, Vec<_>) = join_all((0..100).map(|_| sockets()))
            .await
            .into_iter()
            .unzip();
        let deadline = Instant::now() + ms(300);
        let read = |mut socket: TcpStream| {
            tokio::spawn(timer.timeout_at(deadline, async move { socket.read_u8().await }))
        };
        let reads: Vec<_> = sockets.into_iter().map(read).collect();
        tokio::task::yield_now().await;
        for peer in peers {
            peer.into_std().unwrap().write_all(&[7]).unwrap();
        }
        thread::sleep(deadline + ms(30) - Instant::now());
        assert!(
            join_all(reads)
                .await
                .into_iter()
                .all(|it| matches!(it, Ok(Ok(Ok(7)))))
        );
    }
}

#[tokio::test]
async fn an_overdue_sleep_beats_a_byte_in_a_select_unlike_tokios() {
    async fn byte_wins<S: Future>(sleep: fn(Instant) -> S) -> bool {
        let (mut socket, deadline) = (with_a_byte().await, Instant::now() + ms(4));
        thread::sleep(ms(8));
        tokio::select! {
            biased;
            _ = socket.read_u8() => true,
            _ = sleep(deadline) => false,
        }
    }
    assert!(byte_wins(tokio::time::sleep_until).await);
    assert!(!byte_wins(pairing_timer::sleep_until).await);
}

#[test]
fn a_limit_that_is_made_anew_at_each_poll_still_runs_out() {
    let test = |timer: Timer| {
        let deadline = Instant::now() + ms(2);
        poll_fn(move |cx| {
            assert!(deadline.elapsed() < ms(60_000), "it was held off");
            cx.waker().wake_by_ref();
            let limited = std::pin::pin!(timer.timeout_at(deadline, pending::<()>()));
            limited.poll(cx).map(Result::unwrap_err)
        })
    };
    for timer in timers() {
        futures::executor::block_on(test(timer.clone()));
        for runtime in [runtime(false), workers()] {
            runtime.block_on(test(timer.clone()));
            runtime
                .block_on(runtime.spawn(test(timer.clone())))
                .unwrap();
        }
    }
}

#[test]
fn a_limit_runs_out_though_its_runtime_makes_no_turn() {
    for timer in timers() {
        let nested = || {
            let limited = timer.timeout(Duration::ZERO, pending::<()>());
            move || assert!(futures::executor::block_on(limited).is_err())
        };
        for runtime in [runtime(false), workers()] {
            let (first, second) = (nested(), nested());
            let blocks_its_thread = runtime.spawn(async {
                first();
                second();
            });
            runtime.block_on(blocks_its_thread).unwrap();
            let _entered = runtime.enter();
            nested()();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_paused_clock_the_grace_takes_no_time() {
    let (start, _later) = (Instant::now(), armed(pairing_timer::sleep(HOUR)));
    let ready_task = tokio::spawn(async {});
    assert!(
        pairing_timer::timeout(Duration::ZERO, ready_task)
            .await
            .is_ok()
    );
    assert!(
        pairing_timer::timeout(Duration::ZERO, pending::<()>())
            .await
            .is_err()
    );
    assert_eq!(start.elapsed(), Duration::ZERO);

    let mut limited = armed(pairing_timer::timeout(ms(5), pending::<()>()));
    tokio::time::advance(ms(5)).await;
    assert!(matches!(
        Task::new().poll(&mut limited),
        Poll::Ready(Err(_))
    ));
}

#[test]
fn a_byte_wins_though_another_worker_has_the_io_driver() {
    let runtime = workers();
    for timer in timers() {
        let play = |_| {
            let ((mut socket, peer), timer) = (runtime.block_on(sockets()), timer.clone());
            let task = runtime.spawn(async move {
                // Long enough for the other worker to take the driver, and fall asleep.
                tokio::spawn(async {});
                tokio::spawn(async {});
                thread::sleep(ms(1));
                let mut peer = peer.into_std().unwrap();
                peer.write_all(&[7]).unwrap();
                timer
                    .timeout(Duration::ZERO, socket.read_u8())
                    .await
                    .is_ok()
            });
            runtime.block_on(task).unwrap()
        };
        let won = (0..200).map(play).filter(|&in_time| in_time).count();
        // A precise timer, and tokio's alternative one, can only give that worker a millisecond.
        // The others lose only if the system suspends it in the middle of its poll.
        let is_blind = cfg!(tokio_unstable) || format!("{timer:?}").contains("precise");
        assert!(won > if is_blind { 100 } else { 195 }, "{won} on {timer:?}");
    }
}

//! Data that has arrived wins against a timeout, though the thread was blocked past the deadline.

use std::future::{pending, poll_fn};
use std::io::Write;
use std::sync::mpsc;
use std::task::Poll;
use std::thread;

use futures::FutureExt;
use futures::future::join_all;
use pairing_timer::{Duration, Instant, Timer};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

use crate::support::timeouts::{Form, Work};
use crate::support::*;

#[derive(Clone, Copy, Debug)]
enum Case {
    BlocksThenReads,
    ReadsWithNoTime,
    /// Another task reads, and hands the byte on.
    BlocksThenAsksATask,
    /// Something else wakes the task again and again.
    BlocksAmidWakeUps,
    BlocksThenHearsNothing,
}

impl Case {
    async fn play(self, form: Form) -> bool {
        let mut socket = a_byte_in_a_socket();
        let read = async move { assert_eq!(socket.read_u8().await.unwrap(), 7) };
        let after_blocking = |work: Work| {
            let blocked = async {
                thread::sleep(ms(8));
                work.await;
            };
            form.wrap(Instant::now() + ms(4), blocked)
        };
        match self {
            Self::BlocksThenReads => after_blocking(read.boxed()).await,
            Self::ReadsWithNoTime => form.wrap(Instant::now(), read).await,
            Self::BlocksThenAsksATask => {
                after_blocking(tokio::spawn(read).map(Result::unwrap).boxed()).await
            }
            Self::BlocksAmidWakeUps => {
                let mut timeout = after_blocking(read.boxed());
                let restless = poll_fn(|cx| {
                    cx.waker().wake_by_ref();
                    timeout.poll_unpin(cx)
                });
                restless.await
            }
            Self::BlocksThenHearsNothing => after_blocking(pending().boxed()).await,
        }
    }
}

#[test]
fn what_has_arrived_wins_as_it_does_in_tokio() {
    for (case, in_time) in [
        (Case::BlocksThenReads, true),
        (Case::ReadsWithNoTime, true),
        (Case::BlocksThenAsksATask, true),
        (Case::BlocksAmidWakeUps, true),
        (Case::BlocksThenHearsNothing, false),
    ] {
        for form in Form::all() {
            let in_a_task = |runtime: Runtime| {
                let task = runtime.spawn(or_hang(case.play(form.clone())));
                runtime.block_on(task).unwrap()
            };
            assert_eq!(in_a_task(runtime(false)), in_time, "{case:?}: {form:?}");
            // Here tokio may poll the timeout ahead of the task that has the byte.
            if !form.is_tokios() {
                let as_main = runtime(false).block_on(or_hang(case.play(form.clone())));
                assert_eq!(
                    [as_main, in_a_task(one_worker())],
                    [in_time; 2],
                    "{case:?}: {form:?}"
                );
            }
        }
    }
}

#[cfg(feature = "io")]
#[tokio::test]
async fn a_streams_timeouts_let_a_byte_that_has_arrived_through() {
    for timer in timers() {
        for (idle, read) in [(ms(4), None), (Duration::MAX, Some(Duration::ZERO))] {
            let socket = a_byte_in_a_socket();
            let mut socket =
                pairing_timer::io::IdleTimeout::with_timer(socket, idle, timer.clone());
            socket.set_read_timeout(read);
            thread::sleep(ms(8));
            assert_eq!(socket.read_u8().await.unwrap(), 7);
        }
    }
}

#[test]
fn many_waiting_timeouts_survive_a_blocked_thread() {
    async fn all_are_read(timer: &Timer, time: Duration) -> Option<bool> {
        let (sockets, peers): (Vec<_>, Vec<_>) = join_all((0..100).map(|_| sockets()))
            .await
            .into_iter()
            .unzip();
        let deadline = Instant::now() + time;
        let read = |mut socket: TcpStream| {
            tokio::spawn(timer.timeout_at(deadline, async move { socket.read_u8().await }))
        };
        let reads: Vec<_> = sockets.into_iter().map(read).collect();
        tokio::task::yield_now().await;
        for peer in peers {
            peer.into_std().unwrap().write_all(&[7]).unwrap();
        }
        (Instant::now() < deadline).then_some(())?;
        block_until(deadline + ms(30));
        let reads = join_all(reads).await;
        Some(reads.iter().all(|it| matches!(it, Ok(Ok(Ok(7))))))
    }
    for timer in timers() {
        let attempt = |time| runtime(false).block_on(all_are_read(&timer, time));
        assert!(until_set_up(ms(300), attempt), "{timer:?}");
    }
}

#[test]
fn a_timeout_that_is_made_anew_at_each_poll_still_expires() {
    let test = |timer: Timer| {
        let deadline = Instant::now() + ms(2);
        poll_fn(move |cx| {
            assert!(deadline.elapsed() < ms(60_000), "it was held off");
            cx.waker().wake_by_ref();
            let timeout = std::pin::pin!(timer.timeout_at(deadline, pending::<()>()));
            timeout.poll(cx).map(Result::unwrap_err)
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
fn a_timeout_expires_though_its_runtime_never_polls_io() {
    for timer in timers() {
        let nested = || {
            let timeout = timer.timeout(Duration::ZERO, pending::<()>());
            move || assert!(futures::executor::block_on(timeout).is_err())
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
async fn on_a_paused_clock_a_zero_timeout_lets_ready_tasks_run_and_takes_no_time() {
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

    let mut timeout = armed(pairing_timer::timeout(ms(5), pending::<()>()));
    tokio::time::advance(ms(5)).await;
    assert!(matches!(
        Task::new().poll(&mut timeout),
        Poll::Ready(Err(_))
    ));
}

#[test]
fn a_byte_wins_though_another_worker_has_the_io_driver() {
    let runtime = workers();
    let byte_wins = |form: &Form| {
        let ((mut socket, peer), form) = (runtime.block_on(sockets()), form.clone());
        let task = runtime.spawn(async move {
            // Long enough for the other worker to take the driver, and fall asleep.
            tokio::spawn(async {});
            tokio::spawn(async {});
            thread::sleep(ms(1));
            let mut peer = peer.into_std().unwrap();
            peer.write_all(&[7]).unwrap();
            let read = async move { _ = socket.read_u8().await.unwrap() };
            form.wrap(Instant::now(), read).await
        });
        usize::from(runtime.block_on(task).unwrap())
    };
    for timer in timers() {
        let (form, mut ours, mut tokios) = (Form::timeout(timer), 0, 0);
        for _ in 0..200 {
            ours += byte_wins(&form);
            tokios += byte_wins(&Form::tokio());
        }
        // Either timer loses if the system suspends that worker in the middle of its poll. A precise
        // timer, and ours on tokio's alternative timer, can only give that worker a millisecond.
        let only_waits = cfg!(tokio_unstable) || form.is_on("precise");
        let margin = if only_waits { 100 } else { 30 };
        assert!(ours + margin > tokios, "{ours} against {tokios}: {form:?}");
    }
}

/// The work finds no reply, and its thread is suspended. The reply then arrives, and the timer fires.
#[test]
fn a_reply_wins_though_another_thread_fires_the_timer_during_the_works_poll() {
    fn reply_wins(form: &Form, lead: Duration) -> Option<bool> {
        let (runtime, task) = (two_workers(), Task::new());
        let (_entered, deadline) = (runtime.enter(), Instant::now() + lead);
        let ((in_time, was_in_time), theirs, mut polls) = (mpsc::channel(), task.clone(), 0);
        let work = poll_fn(move |_| {
            polls += 1;
            if polls == 2 && Instant::now() < deadline {
                in_time.send(()).unwrap();
                while theirs.wakes() == 0 {
                    assert!(deadline.elapsed() < ms(60_000), "the timer did not fire");
                    thread::sleep(ms(1));
                }
            }
            match polls {
                ..=2 => Poll::Pending,
                _ => Poll::Ready(()),
            }
        });
        let mut timeout = register(&task.clone().into(), form.wrap(deadline, work))?;
        let poll = task.poll(&mut timeout);
        was_in_time.try_recv().ok()?;
        Some(match poll {
            Poll::Ready(is_ok) => is_ok,
            Poll::Pending => runtime.block_on(or_hang(timeout)),
        })
    }
    for form in Form::all().into_iter().filter(|form| !form.is_tokios()) {
        assert!(
            until_set_up(ms(20), |lead| reply_wins(&form, lead)),
            "{form:?}"
        );
    }
}

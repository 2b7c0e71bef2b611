//! A reply that has reached its socket wins against a timeout, though the deadline has passed.

use std::future::{pending, poll_fn};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::thread;

use futures::FutureExt;
use futures::future::join_all;
use pairing_timer::{Duration, Instant};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::runtime::Builder;
use tokio::task::yield_now;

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
            let play = || case.play(form.clone());
            assert_eq!(
                in_a_task(runtime(false), play()),
                in_time,
                "{case:?}: {form:?}"
            );
            // In these two places, tokio may poll the timeout ahead of the task that has the byte.
            if !matches!(case, Case::BlocksThenAsksATask) {
                let as_main = runtime(false).block_on(or_hang(play()));
                let on_a_worker = in_a_task(one_worker(), play());
                assert_eq!([as_main, on_a_worker], [in_time; 2], "{case:?}: {form:?}");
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
fn a_byte_beats_an_overdue_sleep_in_a_select() {
    for form in Form::on_each_timer() {
        runtime(false).block_on(async {
            let (mut socket, deadline) = (a_byte_in_a_socket(), Instant::now() + ms(4));
            thread::sleep(ms(8));
            tokio::select! {
                biased;
                _ = socket.read_u8() => {}
                () = form.sleep_until(deadline) => panic!("the sleep won: {form:?}"),
            }
        });
    }
}

#[test]
fn a_byte_wins_though_the_task_is_slow_and_keeps_waking_itself() {
    async fn read_slowly(form: Form) -> bool {
        let mut socket = a_byte_in_a_socket();
        let mut timeout = form.wrap(Instant::now() + ms(4), async move {
            thread::sleep(ms(8));
            socket.read_u8().await.unwrap();
        });
        let slowly = poll_fn(|cx| {
            thread::sleep(ms(1));
            cx.waker().wake_by_ref();
            timeout.poll_unpin(cx)
        });
        slowly.await
    }
    for form in Form::all() {
        for runtime in [runtime(false), one_worker()] {
            let task = runtime.spawn(read_slowly(form.clone()));
            assert!(runtime.block_on(task).unwrap(), "{form:?}");
        }
    }
}

#[test]
fn a_reply_wins_though_the_runtime_rarely_polls_io() {
    for form in Form::all() {
        let mut builder = Builder::new_current_thread();
        let runtime = builder.event_interval(1024).enable_all().build().unwrap();
        let theirs = form.clone();
        let is_in_time = in_a_task(runtime, async move {
            let is_over = Arc::new(AtomicBool::new(false));
            let stop = Arc::clone(&is_over);
            tokio::spawn(poll_fn(move |cx| {
                thread::sleep(ms(1) / 10);
                cx.waker().wake_by_ref();
                match stop.load(SeqCst) {
                    true => Poll::Ready(()),
                    false => Poll::Pending,
                }
            }));
            let mut socket = a_byte_in_a_socket();
            let read = async move {
                thread::sleep(ms(8));
                socket.read_u8().await.unwrap();
            };
            let is_in_time = theirs.wrap(Instant::now() + ms(4), read).await;
            is_over.store(true, SeqCst);
            is_in_time
        });
        assert!(is_in_time, "{form:?}");
    }
}

#[test]
fn a_task_hands_over_a_reply_that_arrived_before_the_thread_was_blocked() {
    async fn reply_wins(form: &Form, lead: Duration) -> Option<bool> {
        let ((mut socket, peer), start) = (sockets().await, Instant::now() + lead);
        // This makes a reactor timer's descriptor ready ahead of the socket.
        tokio::spawn(form.sleep_until(start));
        let connection = tokio::spawn(async move { socket.read_u8().await.unwrap() });
        let call = tokio::spawn(form.wrap(start + ms(20), connection.map(drop)));
        yield_now().await;
        (Instant::now() < start).then_some(())?;
        block_until(start + ms(2));
        std::io::Write::write_all(&mut peer.into_std().unwrap(), &[7]).unwrap();
        block_until(start + ms(30));
        Some(call.await.unwrap())
    }
    for form in Form::all() {
        let attempt = |lead| runtime(false).block_on(reply_wins(&form, lead));
        assert!(until_set_up(ms(50), attempt), "{form:?}");
    }
}

#[test]
fn many_waiting_timeouts_survive_a_blocked_thread() {
    async fn all_are_read(form: &Form, time: Duration) -> Option<bool> {
        let (sockets, peers): (Vec<_>, Vec<_>) = join_all((0..100).map(|_| sockets()))
            .await
            .into_iter()
            .unzip();
        let deadline = Instant::now() + time;
        let read = |mut socket: TcpStream| {
            tokio::spawn(form.wrap(deadline, async move { _ = socket.read_u8().await.unwrap() }))
        };
        let reads: Vec<_> = sockets.into_iter().map(read).collect();
        yield_now().await;
        for peer in peers {
            peer.into_std().unwrap().write_all(&[7]).unwrap();
        }
        (Instant::now() < deadline).then_some(())?;
        block_until(deadline + ms(30));
        let reads = join_all(reads).await;
        Some(reads.iter().all(|it| matches!(it, Ok(true))))
    }
    for form in Form::on_each_timer() {
        let attempt = |time| runtime(false).block_on(all_are_read(&form, time));
        assert!(until_set_up(ms(300), attempt), "{form:?}");
    }
}

#[test]
fn many_overdue_timeouts_in_one_slow_poll_all_get_their_replies() {
    const CALLS: usize = 1000;
    async fn count_failures(form: Form) -> usize {
        let (mut socket, deadline) = (a_byte_in_a_socket(), Instant::now());
        let reply = async move { _ = socket.read_u8().await }.shared();
        thread::sleep(ms(3));
        let mut calls = Vec::from_iter((0..CALLS).map(|_| form.wrap(deadline, reply.clone())));
        let (mut polls, mut failures) = (0, 0);
        let poll_all = poll_fn(|cx| {
            calls.retain_mut(|call| {
                polls += 1;
                if polls == CALLS / 2 {
                    thread::sleep(ms(30));
                }
                let poll = call.poll_unpin(cx);
                failures += usize::from(poll == Poll::Ready(false));
                poll.is_pending()
            });
            match calls.is_empty() {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        });
        poll_all.await;
        failures
    }
    for form in Form::all() {
        let failures = in_a_task(runtime(false), count_failures(form.clone()));
        assert_eq!(failures, 0, "{form:?}");
    }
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
    for form in timers().into_iter().map(Form::timeout) {
        // Either timer loses if the system suspends that worker in the middle of its poll. A precise
        // timer, and ours on tokio's alternative timer, are fired by a task, which cannot see that poll.
        let is_fired_by_a_task = cfg!(tokio_unstable) || form.is_on("precise");
        let (margin, attempts) = if is_fired_by_a_task {
            (100, 20)
        } else {
            (30, 1)
        };
        let count_wins = |_| {
            let wins = (0..200).map(|_| (byte_wins(&form), byte_wins(&Form::tokio())));
            wins.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1))
        };
        let mut counts = (0..attempts)
            .map(count_wins)
            .inspect(|it| println!("ours and tokio's: {it:?}"));
        assert!(
            counts.any(|(ours, tokios)| ours + margin > tokios),
            "{form:?}"
        );
    }
}

/// The work finds no reply, and its thread is suspended. The reply then arrives, and the timer fires.
/// tokio's timeout fails here.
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

#[cfg(feature = "hyper")]
#[test]
fn hyper_serves_a_request_that_arrived_during_a_stall() {
    use hyper::server::conn::http1;
    use hyper_util::rt::{TokioIo, TokioTimer};

    async fn is_served(form: &Form, limit: Duration) -> Option<bool> {
        let ((socket, client), start) = (sockets().await, Instant::now());
        let mut http = http1::Builder::new();
        match &form.timer {
            Some(timer) => http.timer(timer.clone()),
            None => http.timer(TokioTimer::new()),
        };
        let ok = async |_| hyper::Response::builder().body(String::new());
        let connection = (http.header_read_timeout(limit).keep_alive(false))
            .serve_connection(TokioIo::new(socket), hyper::service::service_fn(ok));
        let connection = tokio::spawn(connection);
        yield_now().await;
        let mut client = client.into_std().unwrap();
        client.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
        (start.elapsed() < limit).then_some(())?;
        thread::sleep(2 * limit);
        Some(connection.await.unwrap().is_ok())
    }
    for form in Form::on_each_timer() {
        let attempt = |limit| runtime(false).block_on(is_served(&form, limit));
        assert!(until_set_up(ms(30), attempt), "{form:?}");
    }
}

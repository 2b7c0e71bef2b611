//! Timers whose deadline has passed, on the real clock. Each case runs on tokio's timer too.

use std::future::{pending, poll_fn};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Poll, Waker};
use std::thread;

use futures::stream::{BoxStream, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use pairing_timer::{Duration, Instant, Timer};
use tokio::io::AsyncReadExt;
use tokio::runtime::{Builder, Runtime};
use tokio::task::yield_now;

use crate::support::timeouts::Form;
use crate::support::*;

/// `None` stands for tokio's timer.
fn every_timer() -> impl Iterator<Item = Option<Timer>> {
    [None].into_iter().chain(timers().into_iter().map(Some))
}

fn form_of(timer: &Option<Timer>) -> Form {
    timer.clone().map_or_else(Form::tokio, Form::timeout_at)
}

fn in_a_task<T: Send + 'static>(
    runtime: Runtime,
    task: impl Future<Output = T> + Send + 'static,
) -> T {
    runtime.block_on(runtime.spawn(or_hang(task))).unwrap()
}

/// The ways to write a loop that waits for `delay` from the start of one step to the next.
fn loops(timer: &Option<Timer>, delay: Duration) -> Vec<(&'static str, BoxStream<'static, ()>)> {
    macro_rules! retries {
        ($queue:expr, $($key:expr)?) => {{
            let mut queue = $queue;
            queue.insert($($key,)? (), delay);
            let retries = futures::stream::poll_fn(move |cx| {
                (queue.poll_expired(cx)).map(|item| item.map(|_| _ = queue.insert($($key,)? (), delay)))
            });
            retries.boxed()
        }};
    }
    macro_rules! resets {
        ($sleep:expr) => {{
            let mut sleep = Box::pin($sleep);
            let resets = futures::stream::poll_fn(move |cx| {
                let poll = sleep.as_mut().poll(cx);
                poll.map(|()| Some(sleep.as_mut().reset(Instant::now() + delay)))
            });
            resets.boxed()
        }};
    }
    macro_rules! ticks {
        ($interval:expr) => {{
            let mut ticks = $interval;
            ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            futures::stream::poll_fn(move |cx| ticks.poll_tick(cx).map(|_| Some(()))).boxed()
        }};
    }
    match timer {
        None => vec![
            ("tokio's interval", ticks!(tokio::time::interval(delay))),
            ("tokio's sleep", resets!(tokio::time::sleep(delay))),
            (
                "tokio's queue",
                retries!(tokio_util::time::DelayQueue::new(),),
            ),
        ],
        Some(timer) => vec![
            ("interval", ticks!(timer.interval(delay))),
            ("sleep", resets!(timer.sleep(delay))),
            ("queue", retries!(timer.delay_queue(),)),
            ("map", retries!(timer.delay_map(), 0)),
        ],
    }
}

/// Takes steps, each with `work`. Returns how many were taken while a byte waited to be read.
async fn steps_before_a_read(mut steps: BoxStream<'static, ()>, work: Duration) -> usize {
    let (mut socket, peer) = sockets().await;
    let reader = tokio::spawn(async move { socket.read_u8().await.unwrap() });
    yield_now().await;
    for _ in 0..3 {
        steps.next().await;
        thread::sleep(work);
    }
    peer.into_std().unwrap().write_all(&[7]).unwrap();
    let mut count = 0;
    while !reader.is_finished() && count < 1000 {
        steps.next().await;
        thread::sleep(work);
        count += 1;
    }
    count
}

#[test]
fn a_loop_that_has_fallen_behind_lets_a_socket_be_read() {
    for timer in every_timer() {
        for make in [|| runtime(false), one_worker] {
            for index in 0..if timer.is_some() { 4 } else { 3 } {
                let theirs = timer.clone();
                let (name, steps) = in_a_task(make(), async move {
                    let (name, steps) = loops(&theirs, ms(5)).swap_remove(index);
                    (name, steps_before_a_read(steps, ms(12)).await)
                });
                assert!(steps <= 4, "{steps} steps of {name} on {timer:?}");
            }
        }
    }
}

/// Under `Burst`, every tick that was due at the last turn comes before the next turn.
#[test]
fn an_interval_catches_up_only_as_far_as_the_last_turn() {
    for timer in every_timer() {
        let theirs = timer.clone();
        let is_in_time = in_a_task(runtime(false), async move {
            let mut ticks = match theirs {
                Some(timer) => timer.interval(ms(5)).boxed(),
                None => {
                    let mut ticks = tokio::time::interval(ms(5));
                    futures::stream::poll_fn(move |cx| ticks.poll_tick(cx).map(Some)).boxed()
                }
            };
            for _ in 0..3 {
                ticks.next().await;
                thread::sleep(ms(10));
            }
            let (mut socket, sent) = (a_byte_in_a_socket(), Instant::now());
            let reader = tokio::spawn(async move { socket.read_u8().await.unwrap() });
            // A turn may come just before the reader has registered its interest.
            let mut turns_left = 3;
            let mut last_turn = sent;
            while !reader.is_finished() && turns_left > 0 {
                if ticks.next().await.unwrap() > last_turn {
                    (turns_left, last_turn) = (turns_left - 1, Instant::now());
                }
                thread::sleep(ms(6));
            }
            reader.is_finished()
        });
        assert!(is_in_time, "{timer:?}");
    }
}

#[test]
fn a_loop_of_zero_delays_lets_a_socket_be_read_within_a_budget() {
    for timer in timers() {
        let theirs = timer.clone();
        let sleeps = futures::stream::repeat(()).then(move |()| theirs.sleep(Duration::ZERO));
        // Waking the task keeps tokio's own yield from leading to an I/O poll.
        let restless = sleeps.then(|()| {
            poll_fn(|cx| {
                cx.waker().wake_by_ref();
                Poll::Ready(())
            })
        });
        let mut queue = timer.delay_queue();
        (0..50).for_each(|_| _ = queue.insert((), Duration::ZERO));
        let retries = futures::stream::poll_fn(move |cx| {
            (queue.poll_expired(cx)).map(|item| item.map(|_| _ = queue.insert((), Duration::ZERO)))
        });
        for steps in [restless.boxed(), retries.boxed()] {
            let steps = in_a_task(runtime(false), steps_before_a_read(steps, Duration::ZERO));
            // The turn that wakes the reader may put it behind one more poll of the loop.
            assert!(steps <= 2 * 128 + 1, "{steps} steps on {timer:?}");
        }
    }
}

#[tokio::test]
async fn a_zero_delay_is_ready_at_once() {
    for timer in timers() {
        let (mut queue, mut map) = (timer.delay_queue(), timer.delay_map());
        let mut ticks = timer.interval(HOUR);
        for _ in 0..20 {
            yield_now().await;
            let key = queue.insert((), HOUR);
            assert!(queue.next().now_or_never().is_none());
            queue.reset(&key, Duration::ZERO);
            queue.insert((), Duration::ZERO);
            map.insert((), (), Duration::ZERO);
            assert!(queue.next().now_or_never().is_some());
            assert!(queue.next().now_or_never().is_some());
            assert!(map.next().now_or_never().is_some());
            assert!(timer.sleep(Duration::ZERO).now_or_never().is_some());
            assert!(ticks.tick().now_or_never().is_some());
            ticks.reset_immediately();
        }
    }
}

#[test]
fn a_timeout_stops_work_that_yields_within_four_chunks() {
    async fn count_chunks(form: Form) -> usize {
        let chunks = Arc::new(AtomicUsize::new(0));
        let theirs = Arc::clone(&chunks);
        let work = async move {
            loop {
                thread::sleep(ms(10));
                theirs.fetch_add(1, SeqCst);
                yield_now().await;
            }
        };
        assert!(!form.wrap(Instant::now() + ms(5), work).await);
        chunks.load(SeqCst)
    }
    for form in Form::all() {
        for tasks in [1, 3] {
            let chunks = runtime(false).block_on(async {
                let tasks = (0..tasks).map(|_| tokio::spawn(count_chunks(form.clone())));
                futures::future::try_join_all(tasks).await.unwrap()
            });
            // A precise timer's thread wakes the task once more, if it fires during a chunk.
            let most = if form.is_on("precise") { 5 } else { 4 };
            assert!(chunks.iter().all(|&it| it <= most), "{chunks:?}: {form:?}");
        }
    }
}

#[test]
fn after_a_stall_a_timeout_does_not_overtake_a_set_of_earlier_sleeps() {
    const TASKS: usize = 3000;
    async fn count_failures(form: &Form, lead: Duration) -> Option<usize> {
        let (start, waiting) = (Instant::now() + lead, Arc::new(AtomicUsize::new(0)));
        let call = |n: usize| {
            let at = start + Duration::from_micros(3 * n as u64);
            let sleeps = (0..3).map(|n| form.sleep_until(at - ms(n)));
            let sleeps = sleeps.collect::<FuturesUnordered<_>>().count();
            let (mut timeout, waiting) =
                (form.wrap(at + ms(50), sleeps.map(drop)), waiting.clone());
            tokio::spawn(async move {
                let first_poll = futures::poll!(&mut timeout);
                waiting.fetch_add(1, SeqCst);
                match first_poll {
                    Poll::Ready(is_ok) => is_ok,
                    Poll::Pending => timeout.await,
                }
            })
        };
        let calls: Vec<_> = (0..TASKS).map(call).collect();
        while waiting.load(SeqCst) < TASKS {
            yield_now().await;
        }
        let workers = tokio::runtime::Handle::current().metrics().num_workers();
        let stalled = Arc::new(AtomicUsize::new(0));
        let stall = |stalled: Arc<AtomicUsize>| async move {
            stalled.fetch_add(usize::from(Instant::now() < start - ms(5)), SeqCst);
            block_until(start + ms(80));
        };
        let stalls = (0..workers).map(|_| tokio::spawn(stall(stalled.clone())));
        futures::future::join_all(stalls).await;
        let calls = futures::future::try_join_all(calls).await.unwrap();
        (stalled.load(SeqCst) == workers).then(|| calls.into_iter().filter(|it| !it).count())
    }
    let four_workers = || {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(4).enable_all().build().unwrap()
    };
    for form in every_timer().map(|it| form_of(&it)) {
        for make in [|| runtime(false), four_workers] {
            let failures =
                || until_set_up(ms(150), |it| make().block_on(count_failures(&form, it)));
            // tokio's timeout fails if another worker fires it and the sleeps just after it has polled
            // those. That is rare, so tokio's alone may try again.
            let may_race = form.is_tokios() && make().metrics().num_workers() > 1;
            let attempts = if may_race { 3 } else { 1 };
            let counts: Vec<_> = (0..attempts)
                .map(|_| failures())
                .take_while(|&it| it > 0)
                .collect();
            assert!(counts.len() < attempts, "{counts:?} failures: {form:?}");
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
fn a_byte_beats_an_overdue_sleep_in_a_select() {
    // A precise timer's sleep goes by the clock.
    let forms = every_timer().map(|it| form_of(&it));
    for form in forms.filter(|it| !it.is_on("precise")) {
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

/// tokio's timer would wait for ever here.
#[test]
fn an_overdue_timer_ends_under_a_nested_block_on() {
    for timer in timers() {
        for make in [|| runtime(false), one_worker] {
            let timer = timer.clone();
            in_a_task(make(), async move {
                for _ in 0..2 {
                    futures::executor::block_on(async {
                        // A stream's timeout is a duration, so it cannot be set to an exact instant.
                        for (_, make) in
                            subjects::SUBJECTS.iter().filter(|it| it.0 != "IdleTimeout")
                        {
                            let mut subject = make(&timer, Instant::now());
                            (&mut subject).await;
                            subject.move_to(Instant::now());
                            subject.await;
                        }
                    });
                    yield_now().await;
                }
            });
        }
        let idle = runtime(false);
        let _entered = idle.enter();
        futures::executor::block_on(timer.sleep_until(Instant::now()));
    }
}

#[test]
fn an_overdue_timer_ends_in_a_task_that_polls_it_in_a_loop() {
    for timer in timers() {
        in_a_task(runtime(false), async move {
            timer.sleep_until(Instant::now()).await;
            let (mut sleep, start) = (Box::pin(timer.sleep_until(Instant::now())), Instant::now());
            while futures::poll!(&mut sleep).is_pending() {
                assert!(start.elapsed() < ms(30_000), "{timer:?}");
            }
        });
    }
}

/// With this `event_interval`, the runtime turns only when no task is ready.
#[test]
fn many_overdue_timers_let_the_runtime_go_idle() {
    const TASKS: usize = 500;
    for form in Form::all() {
        let mut builder = Builder::new_current_thread();
        let builder = builder.event_interval(u32::MAX).enable_all();
        let polls = Arc::new(AtomicUsize::new(0));
        let call = |n: usize| {
            let (mut timeout, polls) = (form.wrap(Instant::now(), pending()), polls.clone());
            let counted = poll_fn(move |cx| {
                assert!(polls.fetch_add(1, SeqCst) < 20 * TASKS, "the tasks spin");
                timeout.poll_unpin(cx)
            });
            match n % 2 {
                0 => tokio::spawn(counted.map(|_| 1)),
                _ => tokio::spawn(FuturesUnordered::from_iter([counted]).count()),
            }
        };
        let all = async { futures::future::try_join_all((0..TASKS).map(call)).await };
        let calls = builder.build().unwrap().block_on(all);
        assert!(calls.is_ok(), "{form:?}");
    }
}

/// The executor gives both tasks' timers the same waker.
#[test]
fn two_tasks_can_each_block_on_the_same_overdue_deadline() {
    for timer in timers() {
        let (done, has_ended) = std::sync::mpsc::channel();
        thread::spawn(move || {
            runtime(false).block_on(async {
                let deadline = Instant::now();
                let [early, late] = [(); 2].map(|()| timer.sleep_until(deadline));
                let gives_up = futures::future::select(Box::pin(early), std::future::ready(()));
                let first = tokio::spawn(async { drop(futures::executor::block_on(gives_up)) });
                let second = tokio::spawn(async { futures::executor::block_on(late) });
                done.send(tokio::try_join!(first, second).is_ok()).unwrap();
            });
        });
        assert_eq!(has_ended.recv_timeout(Duration::from_secs(30)), Ok(true));
    }
}

#[test]
fn many_overdue_timeouts_in_one_slow_poll_all_get_their_replies() {
    const CALLS: usize = 1000;
    async fn count_failures(form: Form) -> Option<usize> {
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
        // After a second, they may take the scheduler to be blocked.
        (deadline.elapsed() < ms(1000)).then_some(failures)
    }
    for form in Form::all() {
        let attempt = |_| in_a_task(runtime(false), count_failures(form.clone()));
        assert_eq!(until_set_up(ms(1), attempt), 0, "{form:?}");
    }
}

#[test]
fn an_overdue_timeout_is_woken_though_block_on_returned_while_it_waited() {
    for form in Form::all() {
        let runtime = runtime(false);
        let mut set = FuturesUnordered::new();
        runtime.block_on(async {
            set.push(form.wrap(Instant::now(), pending()));
            if futures::poll!(set.next()).is_pending() {
                // A task's poll renews the budget with no turn in between.
                tokio::task::coop::consume_budget().await;
            }
        });
        runtime.block_on(async { _ = futures::poll!(set.next()) });
        runtime.block_on(or_hang(set.count()));
    }
}

#[tokio::test]
async fn a_timer_that_is_reset_to_the_past_is_woken_once_it_is_ready() {
    for timer in timers() {
        let (task, mut sleep) = (Task::new(), Box::pin(timer.sleep(HOUR)));
        assert!(task.poll(&mut sleep).is_pending());
        sleep.as_mut().reset(Instant::now());
        or_hang(task.woken()).await;
        assert!(poll_with(Waker::noop(), &mut sleep).is_ready());
    }
}

#[cfg(feature = "hyper")]
#[test]
fn hyper_serves_a_request_that_arrived_during_a_stall() {
    use hyper::server::conn::http1;
    use hyper_util::rt::{TokioIo, TokioTimer};

    async fn is_served(timer: &Option<Timer>, limit: Duration) -> Option<bool> {
        let ((socket, client), start) = (sockets().await, Instant::now());
        let mut http = http1::Builder::new();
        match timer {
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
    for timer in every_timer() {
        let attempt = |limit| runtime(false).block_on(is_served(&timer, limit));
        assert!(until_set_up(ms(30), attempt), "{timer:?}");
    }
}

//! Timeouts on a busy or blocked runtime, on the real clock. Each case runs on tokio's timer too.

use std::collections::HashSet;
use std::future::{pending, poll_fn, ready};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Poll, Waker};
use std::thread;

use futures::FutureExt;
use futures::future::{join_all, try_join_all};
use pairing_timer::{Duration, Instant};
use tokio::io::AsyncReadExt;
use tokio::runtime::Handle;
use tokio::task::{coop, yield_now};

use crate::support::timeouts::Form;
use crate::support::*;

/// Returns an instant that tokio's wheel has passed.
async fn an_instant_ago() -> Instant {
    let past = Instant::now();
    tokio::time::sleep(ms(3)).await;
    past
}

#[test]
fn a_backlog_of_tasks_does_not_hold_off_the_main_futures_timeout() {
    for form in Form::all() {
        for runtime in [runtime(false), two_workers()] {
            let is_over = Arc::new(AtomicBool::new(false));
            let in_time = runtime.block_on(async {
                let job = |is_over: Arc<AtomicBool>| async move {
                    if !is_over.load(SeqCst) {
                        thread::sleep(ms(2));
                    }
                };
                let jobs: Vec<_> = (0..10_000)
                    .map(|_| tokio::spawn(job(is_over.clone())))
                    .collect();
                form.wrap(Instant::now() + ms(20), join_all(jobs).map(drop))
                    .await
            });
            is_over.store(true, SeqCst);
            assert!(!in_time, "{form:?}");
        }
    }
}

#[test]
fn a_job_that_falls_due_with_a_timeout_and_blocks_the_only_worker_does_not_hold_it_off() {
    async fn attempt(form: &Form, delay: Duration) -> Option<bool> {
        let ((stop, stopped), deadline) = (mpsc::channel(), Instant::now() + delay);
        let mut timeout = form.wrap(deadline, pending());
        let mut due = form.sleep_until(Instant::now() + delay);
        // The case is set up if both timers are waiting before either is due.
        let job = tokio::spawn(async move {
            (futures::poll!(&mut due).is_pending() && Instant::now() < deadline).then_some(())?;
            due.await;
            Some(stopped.recv_timeout(ms(5000)).is_ok())
        });
        (futures::poll!(&mut timeout).is_pending() && Instant::now() < deadline).then_some(())?;
        assert!(!timeout.await);
        let _ = stop.send(());
        job.await.unwrap()
    }
    let job_is_told_to_stop =
        |form: &Form| until_set_up(ms(20), |delay| one_worker().block_on(attempt(form, delay)));
    for form in Form::all() {
        // Two timerfds for one instant may expire in either order, a few microseconds apart.
        let attempts = if form.is_on("reactor") { 5 } else { 1 };
        assert!(
            (0..attempts).any(|_| job_is_told_to_stop(&form)),
            "{form:?}"
        );
    }
}

#[test]
fn a_past_deadline_fails_under_a_nested_block_on() {
    for form in Form::all() {
        for runtime in [one_worker(), runtime(false)] {
            let form = form.clone();
            let task = runtime.spawn(async move {
                let past = an_instant_ago().await;
                futures::executor::block_on(form.wrap(past, pending()))
            });
            assert!(!runtime.block_on(or_hang(task)).unwrap());
        }
    }
}

#[tokio::test]
async fn a_loop_that_never_yields_ends_though_each_new_timeout_has_a_new_address() {
    let (timer, deadline) = (pairing_timer::Timer::precise().unwrap(), Instant::now());
    let mut kept = Vec::new();
    while let Some(timeout) = register(Waker::noop(), timer.timeout_at(deadline, pending::<()>())) {
        assert!(deadline.elapsed() < ms(30_000), "it never expired");
        kept.push(timeout);
        thread::sleep(Duration::from_micros(100));
    }
}

#[test]
fn a_loop_that_never_yields_and_makes_a_new_timeout_at_each_step_ends() {
    async fn spin(form: Form) {
        let deadline = Instant::now() + ms(5);
        loop {
            assert!(deadline.elapsed() < ms(60_000), "{form:?} never expired");
            tokio::select! {
                biased;
                _ = form.wrap(deadline, pending()) => return assert!(Instant::now() >= deadline),
                () = ready(()) => {}
            }
        }
    }
    for form in Form::all().into_iter().filter(|form| form.is_absolute) {
        two_workers().block_on(spin(form.clone()));
        let runtime = two_workers();
        let task = runtime.spawn(spin(form.clone()));
        while !task.is_finished() {
            // This wakes the other worker, which then parks on tokio's driver.
            runtime.spawn(async {});
            thread::sleep(ms(1));
        }
        runtime.block_on(task).unwrap();
        // Only a precise timer fires while the loop blocks the runtime's only thread.
        if form.is_on("precise") {
            for runtime in [crate::support::runtime(false), one_worker()] {
                runtime.block_on(runtime.spawn(spin(form.clone()))).unwrap();
            }
        }
    }
}

#[test]
fn a_timeout_beats_a_later_sleep_in_a_biased_select() {
    async fn race(form: Form) {
        let mut rounds = 0;
        while rounds < 10 {
            let start = Instant::now();
            let mut timeout = form.wrap(start + ms(10), pending());
            let mut sleep = form.sleep_until(Instant::now() + ms(10));
            let mut first_poll_ended = None;
            let timeout_won = poll_fn(|cx| {
                let poll = match timeout.poll_unpin(cx) {
                    Poll::Ready(_) => Poll::Ready(true),
                    Poll::Pending => sleep.poll_unpin(cx).map(|()| false),
                };
                first_poll_ended.get_or_insert_with(Instant::now);
                poll
            });
            let timeout_won = timeout_won.await;
            // A round counts only if both timers had to wait.
            if first_poll_ended < Some(start + ms(10)) {
                assert!(timeout_won, "{form:?}");
                rounds += 1;
            }
        }
    }
    // A precise timer's timeout waits for the runtime's next I/O poll, and its sleep does not.
    for form in Form::all()
        .into_iter()
        .filter(|form| !form.is_on("precise"))
    {
        for runtime in [runtime(false), two_workers()] {
            runtime.block_on(race(form.clone()));
            runtime.block_on(runtime.spawn(race(form.clone()))).unwrap();
        }
    }
}

#[test]
fn a_timeout_does_not_overtake_an_earlier_or_equal_sleep_inside_it() {
    /// Returns `None` unless every timeout was waiting before the first deadline, and the runtime
    /// woke several times among the deadlines. One late wake-up for them all would show nothing.
    async fn check(form: &Form, inner: &Form, count: u32, lead: Duration) -> Option<()> {
        let (start, span) = (Instant::now() + lead, lead / 2);
        let mut rng = fastrand::Rng::with_seed(1);
        let call = |n: u32| {
            let at = start + span.mul_f64(rng.f64());
            let mut sleep = inner.sleep_until(at);
            // This puts some of the sleeps into another shard than their timeouts.
            let is_over = n.is_multiple_of(3) && Task::new().poll(&mut sleep).is_ready();
            let sleep = if is_over { ready(()).boxed() } else { sleep };
            let mut timeout = form.wrap(at + Duration::from_micros(100) * (n % 2), sleep);
            tokio::spawn(async move {
                let (first_poll, polled_at) = (futures::poll!(&mut timeout), Instant::now());
                // With workers, a first poll can race with the firing of the sleep, on tokio's too.
                let raced = polled_at >= at && Handle::current().metrics().num_workers() > 1;
                let in_time = match first_poll {
                    Poll::Ready(in_time) => in_time || raced,
                    Poll::Pending => timeout.await,
                };
                (in_time, polled_at, Instant::now())
            })
        };
        let calls = try_join_all((0..count).map(call)).await.unwrap();
        let overtaken = calls.iter().filter(|(in_time, ..)| !in_time).count();
        assert_eq!(overtaken, 0, "{form:?} around a sleep of {inner:?}");
        let were_waiting = calls.iter().all(|&(_, polled_at, _)| polled_at < start);
        let ends = calls.iter().map(|&(.., ended_at)| ended_at - start);
        let milliseconds: HashSet<_> =
            (ends.filter(|&it| it < span).map(|it| it.as_millis())).collect();
        (were_waiting && milliseconds.len() >= 8).then_some(())
    }
    let tokios = Form::tokio();
    until_set_up(ms(40), |lead| {
        runtime(false).block_on(check(&tokios, &tokios, 1500, lead))
    });
    let on_default = |form: &Form| form.is_on("default") && form.is_absolute;
    for form in Form::all().into_iter().filter(on_default) {
        for inner in [&tokios, &form] {
            for make in [|| runtime(false), two_workers] {
                // Many calls fill several batches. Few let a timeout be polled before the next turn.
                for count in [1500, 200] {
                    until_set_up(ms(40), |lead| {
                        make().block_on(check(&form, inner, count, lead))
                    });
                }
            }
        }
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
fn an_overdue_sleep_is_ready_at_its_first_poll_in_block_on() {
    for form in Form::all() {
        two_workers().block_on(async {
            let past = an_instant_ago().await;
            for _ in 0..10 {
                // A yield renews the cooperative budget.
                yield_now().await;
                let is_ready = |_| form.sleep_until(past).now_or_never().is_some();
                assert!((0..100).all(is_ready), "{form:?}");
            }
        });
    }
}

#[test]
fn an_expiring_timeout_spawns_no_task() {
    for form in Form::all() {
        for (runtime, wait) in [(runtime(false), 0), (runtime(false), 2), (two_workers(), 0)] {
            let form = form.clone();
            let task = runtime.spawn(async move {
                let most = Arc::new(AtomicUsize::new(0));
                let theirs = Arc::clone(&most);
                // Under `tokio_unstable`, a thread's first timer spawns a task to probe tokio's.
                form.sleep_until(Instant::now() + ms(2)).await;
                let restless = poll_fn(move |cx| {
                    theirs.fetch_max(Handle::current().metrics().num_alive_tasks(), SeqCst);
                    cx.waker().wake_by_ref();
                    Poll::Pending
                });
                assert!(!form.wrap(Instant::now() + ms(wait), restless).await);
                most.load(SeqCst)
            });
            assert!(runtime.block_on(task).unwrap() <= 1 + usize::from(cfg!(tokio_unstable)));
        }
    }
}

#[test]
fn dropped_timeouts_keep_no_waker_under_an_idle_runtime() {
    for form in Form::all() {
        let (runtime, task) = (runtime(false), Task::new());
        let _entered = runtime.enter();
        for _ in 0..1000 {
            let _ = task.poll(&mut form.wrap(Instant::now(), pending()));
        }
        // A timer thread may be in the middle of waking the task.
        assert!(Arc::strong_count(&task) <= 2, "{form:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_loop_of_zero_sleeps_lets_no_time_pass_and_unconstrained_runs_no_other_task() {
    let (start, other) = (Instant::now(), tokio::spawn(async {}));
    let sleeps = || async {
        for _ in 0..1000 {
            pairing_timer::sleep(Duration::ZERO).await;
        }
    };
    coop::unconstrained(sleeps()).await;
    assert!(!other.is_finished());
    tokio::time::advance(Duration::from_micros(300)).await;
    sleeps().await;
    assert!(other.is_finished());
    assert_eq!(start.elapsed(), Duration::from_micros(300));
}

#[tokio::test]
async fn tokios_zero_sleeps_let_other_tasks_run_even_unconstrained() {
    let other = tokio::spawn(async {});
    for _ in 0..10 {
        coop::unconstrained(tokio::time::sleep(Duration::ZERO)).await;
    }
    assert!(other.is_finished());
}

#[test]
fn a_timeout_that_the_runtime_fired_fails_at_its_next_poll() {
    for form in Form::all()
        .into_iter()
        .filter(|form| !form.is_on("precise"))
    {
        runtime(false).block_on(async {
            let task = Task::new();
            let mut timeout = loop {
                let deadline = Instant::now() + ms(5);
                let mut timeout = form.wrap(deadline, pending());
                if task.poll(&mut timeout).is_pending() && Instant::now() < deadline {
                    break timeout;
                }
            };
            // A sleep that was ready at its first poll would not let the runtime fire anything.
            armed_soon(Waker::noop(), ms(8), |delay| {
                form.sleep_until(Instant::now() + delay)
            })
            .await;
            assert_eq!(task.poll(&mut timeout), Poll::Ready(false), "{form:?}");
        });
    }
}

#[test]
fn an_overdue_timeout_fails_before_a_later_one_around_it() {
    async fn inner_fails_first(form: Form, lead: Duration) -> Option<bool> {
        let (inner, at) = (form.clone(), Instant::now() + lead);
        let (in_time, was_in_time) = mpsc::channel();
        let outer = form.wrap(at, async move {
            // The outer timeout is registered during this yield.
            yield_now().await;
            in_time.send(Instant::now() < at).unwrap();
            block_until(at + ms(2));
            let later = inner.wrap(at + ms(1), pending());
            futures::future::select(inner.wrap(at, pending()), later).await;
        });
        let is_ok = outer.await;
        (was_in_time.try_recv() == Ok(true)).then_some(is_ok)
    }
    // A scope would not start after the enclosing deadline, so these are plain timeouts.
    let forms = timers().into_iter().map(Form::timeout_at);
    for form in forms.chain([Form::tokio()]) {
        for runtime in [runtime(false), one_worker()] {
            let attempt = |lead| {
                let task = runtime.spawn(inner_fails_first(form.clone(), lead));
                runtime.block_on(task).unwrap()
            };
            assert!(until_set_up(ms(50), attempt), "{form:?}");
        }
    }
}

#[test]
fn a_timeout_that_starts_overdue_lets_an_earlier_one_inside_it_fail_first() {
    async fn inner_fails_first(form: Form) -> bool {
        let at = Instant::now();
        block_until(at + ms(3));
        let mut inner = form.wrap(at, pending());
        if futures::poll!(&mut inner).is_ready() {
            return true;
        }
        tokio::time::sleep(ms(3)).await;
        form.wrap(at + ms(1), inner.map(drop)).await
    }
    let forms = timers().into_iter().map(Form::timeout_at);
    for form in forms.chain([Form::tokio()]) {
        for runtime in [runtime(false), one_worker()] {
            let task = runtime.spawn(inner_fails_first(form.clone()));
            assert!(runtime.block_on(task).unwrap(), "{form:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_loop_of_inner_timeouts_does_not_hold_off_an_outer_one() {
    let zero = Duration::ZERO;
    let retries = async { while pairing_timer::timeout(zero, pending::<()>()).await.is_err() {} };
    assert!(pairing_timer::timeout(zero, retries).await.is_err());
}

#[test]
fn a_timeout_or_queue_in_another_shard_is_not_overtaken() {
    let runtime = two_workers();
    for round in 0..100 {
        let at = Instant::now() + ms(4);
        let mut inner = match round % 2 {
            0 => pairing_timer::timeout_at(at, pending::<()>())
                .map(drop)
                .boxed(),
            _ => {
                let mut queue = pairing_timer::DelayQueue::new();
                queue.insert_at((), at);
                async move { queue.next_expired().await.into_inner() }.boxed()
            }
        };
        let on_a_worker = async { futures::poll!(&mut inner).is_pending().then_some(inner) };
        if let Some(inner) = runtime.block_on(runtime.spawn(on_a_worker)).unwrap() {
            let mut outer = Box::pin(pairing_timer::timeout_at(
                at + Duration::from_micros(100),
                inner,
            ));
            runtime.block_on(async {
                if futures::poll!(&mut outer).is_pending() && Instant::now() < at {
                    assert!(outer.await.is_ok(), "round {round}");
                }
            });
        }
    }
}

/// tokio wakes its timers 32 at a time, so our alarm fires before its wheel has caught up.
#[test]
fn after_a_stall_tokios_timeout_does_not_overtake_our_earlier_sleep() {
    for form in [Form::tokio(), Form::timeout_at(Default::default())] {
        let runtime = one_worker();
        let task = runtime.spawn(async move {
            let start = Instant::now() + ms(50);
            let first = form.sleep_until(start);
            let others = (0..40).map(|_| tokio::spawn(tokio::time::sleep_until(start + ms(5))));
            let _others = (tokio::spawn(first), others.collect::<Vec<_>>());
            tokio::spawn(async move {
                yield_now().await;
                block_until(start + ms(40));
            });
            tokio::time::timeout_at(start + ms(30), form.sleep_until(start + ms(15))).await
        });
        assert!(runtime.block_on(task).unwrap().is_ok());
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
fn only_the_first_timeout_under_a_nested_block_on_waits_for_the_blocked_runtime() {
    let (runtime, timer) = (runtime(false), pairing_timer::Timer::precise().unwrap());
    let count_polls = move || {
        let mut polls = 0;
        let counted = poll_fn(|_| {
            polls += 1;
            Poll::<()>::Pending
        });
        futures::executor::block_on(timer.timeout(ms(1), counted)).unwrap_err();
        polls
    };
    let task = runtime.spawn(async move { [count_polls(), count_polls()] });
    let [first, second] = runtime.block_on(task).unwrap();
    assert!(first >= 256 && second < 10, "{first} and {second} polls");
}

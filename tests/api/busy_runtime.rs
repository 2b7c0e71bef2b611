//! Other work does not hold a timer off for longer than it would tokio's. Each case runs on tokio's
//! timer too.

use std::future::pending;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::Waker;
use std::thread;

use futures::FutureExt;
use futures::future::join_all;
use pairing_timer::{Duration, Instant, Timer};
use tokio::task::yield_now;

use crate::support::suspension::{Suspension, a_batch_of_tokios, after_a_stall};
use crate::support::timeouts::Form;
use crate::support::*;

#[test]
fn a_backlog_of_tasks_does_not_hold_off_the_main_futures_timeout() {
    // A precise timer fires through a task, which waits behind the backlog.
    for form in Form::all().into_iter().filter(|it| !it.is_on("precise")) {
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
            // A precise timer's thread wakes a task, which yields before it fires the timeout.
            let most = if form.is_on("precise") { 5 } else { 4 };
            assert!(chunks.iter().all(|&it| it <= most), "{chunks:?}: {form:?}");
        }
    }
}

#[test]
fn a_cancellation_while_tokios_driver_catches_up_holds_up_no_other_timer() {
    for form in [Form::tokio(), Form::timeout_at(Timer::default())] {
        let wakes = until_set_up(ms(128), |time| {
            let (runtime, in_batch, task) = (one_worker(), Suspension::new(), Task::new());
            let (_entered, waker) = (runtime.enter(), task.clone().into());
            let set_up = |start| {
                let first = register(Waker::noop(), form.sleep_until(start))?;
                let second = register(Waker::noop(), form.sleep_until(start + ms(2)))?;
                let batch = a_batch_of_tokios(&in_batch.waker, start + ms(5))?;
                let last = register(&waker, form.sleep_until(start + ms(20)))?;
                Some((first, (second, batch, last)))
            };
            let ((first, _others), reporter) =
                after_a_stall(&runtime, time, move || task.wakes(), set_up)?;
            in_batch.wait_for_start();
            drop(first);
            drop(in_batch);
            Some(runtime.block_on(reporter).unwrap())
        });
        assert_eq!(wakes, 1, "{form:?}");
    }
}

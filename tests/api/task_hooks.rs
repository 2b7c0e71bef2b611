//! tokio's unstable `on_task_spawn` hook runs inside `spawn`, so no timer may spawn under a lock.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use futures::future::lazy;
use pairing_timer::{Instant, Monitor};
use tokio::runtime::{Builder, Runtime};

use crate::support::timeouts::Form;
use crate::support::*;

/// Runs `test` for each timer, on each kind of runtime. The runtime's hook reads the timer's monitor.
fn with_a_hook_that_reads_stats(test: fn(Form, Runtime)) {
    for form in Form::on_each_timer() {
        for kind in [
            "one thread",
            "workers",
            "workers with the alternative timer",
        ] {
            let mut builder = match kind {
                "one thread" => Builder::new_current_thread(),
                _ => Builder::new_multi_thread(),
            };
            builder.worker_threads(2).enable_all();
            if kind.ends_with("alternative timer") {
                builder.enable_alt_timer();
            }
            let (monitor, readings) = (
                Arc::<OnceLock<Monitor>>::default(),
                Arc::new(AtomicUsize::new(0)),
            );
            let (their_monitor, their_readings) = (monitor.clone(), readings.clone());
            builder.on_task_spawn(move |_| {
                if let Some(monitor) = their_monitor.get() {
                    let _ = monitor.stats();
                    their_readings.fetch_add(1, SeqCst);
                }
            });
            let (runtime, form) = (builder.build().unwrap(), form.clone());
            thread_or_hang(&format!("{form:?} on {kind}"), move || {
                let timer = form.timer.clone().unwrap_or_default();
                monitor
                    .set(runtime.block_on(lazy(|_| timer.monitor())))
                    .unwrap();
                test(form, runtime);
            });
            assert!(readings.load(SeqCst) > 0, "the hook was not called");
        }
    }
}

/// Runs `test` as the main future and then as a task. Each is its thread's first use of the timer,
/// where the runtime has workers.
fn as_main_and_as_a_task<F>(runtime: Runtime, form: Form, test: fn(Form) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    runtime.block_on(test(form.clone()));
    in_a_task(runtime, test(form));
}

#[test]
fn a_hook_can_read_stats_at_a_first_poll() {
    with_a_hook_that_reads_stats(|form, runtime| {
        as_main_and_as_a_task(runtime, form, |form| async move {
            let past = Instant::now();
            tokio::time::sleep(ms(3)).await;
            for deadline in [past, Instant::now(), Instant::now() + ms(5)] {
                form.sleep_until(deadline).await;
                assert!(!form.wrap(deadline, std::future::pending()).await);
            }
        });
    });
}

#[test]
fn a_hook_can_read_stats_at_a_reset_to_the_past() {
    with_a_hook_that_reads_stats(|form, runtime| {
        as_main_and_as_a_task(runtime, form, |form| async move {
            // The runtime's driver has passed the first deadline, and may not have passed the second.
            for is_passed in [true, false] {
                let start = Instant::now();
                let mut sleep = form.movable_sleep(start + HOUR);
                assert!(futures::poll!(&mut sleep).is_pending());
                tokio::time::sleep(ms(3)).await;
                sleep.move_to(if is_passed { start } else { Instant::now() });
                (&mut sleep).await;
                // A sleep that has fired takes another path.
                sleep.move_to(start);
                sleep.await;
            }
        });
    });
}

#[test]
fn a_hook_can_read_stats_at_the_shutdown() {
    with_a_hook_that_reads_stats(|form, runtime| {
        let _outside_a_task = runtime.block_on(async {
            for _ in 0..4 {
                tokio::spawn(form.sleep(HOUR));
            }
            let sleep = armed(form.sleep(HOUR));
            form.sleep(ms(5)).await;
            sleep
        });
        drop(runtime);
    });
}

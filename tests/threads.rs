//! Which threads the timers start and end. Threads belong to the process, so this is its only test.
#![cfg(target_os = "linux")]

mod support;

use std::future::pending;
use std::{fs, thread};

use pairing_timer::{Duration, Instant, Timer};
use tokio::task::{LocalSet, spawn_local};

use support::timeouts::Form;
use support::*;

fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

#[test]
fn an_expiring_timeout_neither_starts_a_thread_nor_keeps_one() {
    let at_start = threads();
    let expire = |form: &Form| {
        let set = LocalSet::new();
        set.block_on(&runtime(false), async {
            for wait in [0, 2] {
                let timeout = form.wrap(Instant::now() + ms(wait), pending());
                assert!(!spawn_local(timeout).await.unwrap());
            }
        });
    };
    let forms = Form::all();
    let with_the_precise_timer = threads();
    for form in forms {
        expire(&form);
        assert!(threads() <= with_the_precise_timer, "{form:?}");
    }

    for runtime in [runtime(false), workers()] {
        let timer = Timer::precise().unwrap();
        for wait in [Duration::ZERO, ms(2)] {
            let timeout = || timer.timeout(wait, pending::<()>());
            runtime.block_on(timeout()).unwrap_err();
            runtime
                .block_on(runtime.spawn(timeout()))
                .unwrap()
                .unwrap_err();
        }
    }
    let start = Instant::now();
    while threads() > at_start {
        assert!(
            start.elapsed() < ms(30_000),
            "a dropped timer kept its thread"
        );
        thread::sleep(ms(1));
    }
}

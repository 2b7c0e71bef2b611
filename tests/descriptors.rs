//! A reactor timer's descriptor closes with its thread. It counts the process's descriptors, so this
//! test has a process to itself.

#![cfg(all(feature = "reactor", target_os = "linux"))]

mod support;

use std::sync::Barrier;
use std::thread;

use pairing_timer::{Instant, Timer};

use support::*;

const THREADS: usize = 100;

#[test]
fn short_lived_threads_leave_no_descriptor_open() {
    let runtime = two_workers();
    let before = descriptors();
    // The second round takes over the first one's shards, and has to open descriptors again.
    for _ in 0..2 {
        let (slept, counted) = (Barrier::new(THREADS + 1), Barrier::new(THREADS + 1));
        let sleep = || {
            runtime.block_on(armed_soon_in(&runtime));
            slept.wait();
            counted.wait();
        };
        let open = thread::scope(|scope| {
            let threads: Vec<_> = (0..THREADS).map(|_| scope.spawn(sleep)).collect();
            slept.wait();
            let open = descriptors();
            counted.wait();
            // Unlike the end of the scope, a join also waits for the thread's destructors.
            threads.into_iter().for_each(|it| it.join().unwrap());
            open
        });
        assert_eq!(open, before + THREADS);
        wait_for_descriptors(before);
    }

    // A timer that outlives its thread keeps the descriptor until it has fired.
    let sleep = thread::scope(|scope| scope.spawn(|| armed_soon_in(&runtime)).join().unwrap());
    runtime.block_on(or_hang(sleep));
    wait_for_descriptors(before);
}

fn armed_soon_in(runtime: &tokio::runtime::Runtime) -> impl Future<Output = ()> + use<> {
    let _entered = runtime.enter();
    armed_soon(std::task::Waker::noop(), ms(50), |delay| {
        Timer::reactor().sleep(delay)
    })
}

/// A worker may still be in the handler that closes the last one.
fn wait_for_descriptors(count: usize) {
    let start = Instant::now();
    while descriptors() != count {
        assert!(
            start.elapsed() < ms(20_000),
            "{} for {count}",
            descriptors()
        );
        thread::sleep(ms(1));
    }
}

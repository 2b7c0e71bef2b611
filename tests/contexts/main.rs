//! Timers in awkward places. A panic that is caught would still end a program that is built with
//! `panic = "abort"`, so these tests count the calls of the panic hook, in a process of their own.

mod busy_workers;
mod faults;
mod places;
#[path = "../support/mod.rs"]
mod support;
mod table;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Once, mpsc};
use std::{panic, thread};

/// Runs `test` on a thread of its own, and fails if it hangs or any thread panics meanwhile.
fn strictly(case: &str, test: impl FnOnce() + Send + 'static) {
    static PANICS: AtomicUsize = AtomicUsize::new(0);
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            PANICS.fetch_add(1, SeqCst);
            previous(info);
        }));
    });
    let (running, ended) = mpsc::channel::<()>();
    thread::spawn(move || {
        let _running = running;
        test();
    });
    let end = ended.recv_timeout(support::ms(60_000));
    assert_eq!(
        end,
        Err(mpsc::RecvTimeoutError::Disconnected),
        "{case} hung"
    );
    assert_eq!(PANICS.load(SeqCst), 0, "a panic, by the end of {case}");
}

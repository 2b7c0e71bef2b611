//! The timer thread sees only a global subscriber, so this test has a process to itself.

mod support;

use std::task::Waker;

use pairing_timer::{Instant, Timer};

use support::*;

#[test]
fn a_driver_reports_its_life_and_does_not_wake_while_idle() {
    let lines = trace_lines();
    let expect = |words: &[&str]| {
        let mut lines = std::iter::repeat_with(|| lines.recv_timeout(ms(20_000)).unwrap());
        // The `diagnostics` feature adds events for tokio-console.
        let line = lines
            .find(|it| !it.contains("runtime::resource::"))
            .unwrap();
        assert!(words.iter().all(|word| line.contains(word)), "{line}");
        line
    };

    for make in [
        Timer::default,
        || Timer::precise().unwrap(),
        #[cfg(feature = "reactor")]
        Timer::reactor,
    ] {
        let (runtime, far, timer) = until_set_up(ms(100), |delay| {
            let (runtime, timer) = (runtime(false), make());
            let far = runtime.block_on(futures::future::lazy(|_| armed(timer.sleep(HOUR))));
            let waited = runtime.block_on(async {
                let cancelled_at = Instant::now() + delay;
                drop(register(Waker::noop(), timer.sleep_until(cancelled_at))?);
                let sleep = register(Waker::noop(), timer.sleep(2 * delay))?;
                (Instant::now() < cancelled_at).then_some(())?;
                sleep.await;
                tokio::time::sleep(ms(100)).await;
                Some(())
            });
            if waited.is_none() {
                let last = match is_of_kind(&timer, "precise") {
                    true => "driver shut down thread",
                    false => "driver shut down",
                };
                drop((runtime, far, timer));
                while !expect(&[]).contains(last) {}
                return None;
            }
            Some((runtime, far, timer))
        });
        expect(&["pairing_timer", "driver started"]);
        // A punctual timer ends a long wait early, and a timerfd still expires for the cancelled sleep.
        let mut runs = std::iter::repeat_with(|| expect(&["handler ran", "live"])).take(6);
        let run = runs.find(|it| !it.contains("fired=0")).unwrap();
        assert!(run.contains("fired=1 live=1"), "{run}");
        // A precise timer reports the end of the runtime, and then that of its thread.
        let ends = 1 + usize::from(is_of_kind(&timer, "precise"));
        drop((runtime, far, timer));
        (0..ends).for_each(|_| _ = expect(&["driver shut down"]));
    }
}

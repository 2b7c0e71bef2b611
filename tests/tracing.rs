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
                drop((runtime, far, timer));
                while !expect(&[]).contains("driver shut down") {}
                return None;
            }
            Some((runtime, far, timer))
        });
        expect(&["pairing_timer", "driver started"]);
        let mut run = expect(&["handler ran", "live"]);
        // A timerfd is never moved to later, so it still expires for the cancelled sleep.
        if is_of_kind(&timer, "reactor") && run.contains("fired=0") {
            run = expect(&["handler ran"]);
        }
        assert!(run.contains("fired=1 live=1"), "{run}");
        drop((runtime, far, timer));
        expect(&["driver shut down"]);
    }
}

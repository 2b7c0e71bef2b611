//! The timer thread sees only a global subscriber, so this test has a process to itself.

mod support;

use pairing_timer::Timer;

use support::*;

#[test]
fn a_driver_reports_its_life_and_does_not_wake_while_idle() {
    let lines = trace_lines();
    let expect = |words: &[&str]| {
        let line = lines.recv_timeout(ms(20_000)).unwrap();
        assert!(words.iter().all(|word| line.contains(word)), "{line}");
        line
    };

    for make in [
        Timer::default,
        || Timer::precise().unwrap(),
        #[cfg(feature = "reactor")]
        Timer::reactor,
    ] {
        let (runtime, timer) = (runtime(false), make());
        let far = runtime.block_on(futures::future::lazy(|_| armed(timer.sleep(HOUR))));
        runtime.block_on(async {
            drop(armed(timer.sleep(ms(100))));
            timer.sleep(ms(200)).await;
            tokio::time::sleep(ms(100)).await;
        });
        expect(&["pairing_timer", "driver started"]);
        let mut run = expect(&["driver turned", "live"]);
        // A timerfd is never moved to later, so it still expires for the cancelled sleep.
        if format!("{timer:?}").contains("reactor") && run.contains("fired=0") {
            run = expect(&["driver turned"]);
        }
        assert!(run.contains("fired=1 live=1"), "{run}");
        drop((runtime, far, timer));
        expect(&["driver shut down"]);
    }
}

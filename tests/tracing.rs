//! The timer thread sees only a global subscriber, so this test has a process to itself.

mod support;

use std::io::{self, Write};
use std::sync::mpsc;

use pairing_timer::Timer;

use support::*;

struct Lines(mpsc::Sender<String>);

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.0.send(String::from_utf8_lossy(line).into());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_driver_reports_its_life_and_does_not_turn_while_idle() {
    let (sender, lines) = mpsc::channel();
    let subscriber =
        tracing_subscriber::fmt().with_max_level(tracing_subscriber::filter::LevelFilter::TRACE);
    subscriber.with_writer(move || Lines(sender.clone())).init();
    let expect = |words: &[&str]| {
        let line = lines.recv_timeout(ms(20_000)).unwrap();
        assert!(words.iter().all(|word| line.contains(word)), "{line}");
    };

    for make in [Timer::default, || Timer::precise().unwrap()] {
        let (runtime, timer) = (runtime(false), make());
        let far = runtime.block_on(futures::future::lazy(|_| armed(timer.sleep(HOUR))));
        runtime.block_on(async {
            drop(armed(timer.sleep(ms(100))));
            timer.sleep(ms(200)).await;
            tokio::time::sleep(ms(100)).await;
        });
        expect(&["pairing_timer", "driver started"]);
        expect(&["driver turned", "fired=1", "live=1"]);
        drop((runtime, far, timer));
        expect(&["driver shut down"]);
    }
}

//! A loop that ticks a thousand times a second, alone and beside other timers: how late each tick is.

use std::time::Duration;

use pairing_timer::Timer;
use tokio::time::Instant;

use crate::case::{Case, Contender};
use crate::harness::{self, micros, quantile};

const PERIOD: Duration = Duration::from_millis(1);
const TICKS: u32 = 500;

/// A name, how many other tasks tick on the same timer, and their period.
const NEIGHBOURS: [(&str, u32, Duration); 3] = [
    ("alone", 0, PERIOD),
    ("beside-a-loop", 1, PERIOD),
    ("beside-heartbeats", 2000, Duration::from_secs(1)),
];

pub fn cases() -> Vec<Case> {
    let case = |(name, count, period): (&str, u32, Duration)| {
        let on = |name, new: fn() -> Timer| {
            Contender::new(name, move |_| on_timer(new(), count, period))
        };
        let contenders = vec![
            on("reactor", Timer::reactor),
            Contender::new("thread::sleep", |_| on_a_thread()),
            on("default", Timer::default),
        ];
        let case = Case::new(
            format!("lateness/1khz-{name}"),
            &[count as usize],
            contenders,
        );
        case.metrics(&["median, µs", "p99, µs"])
            .rounds(5)
            .fixed_size()
    };
    NEIGHBOURS.map(case).into()
}

/// The other tasks' ticks are spread evenly over their period, and fall between the loop's.
fn on_timer(timer: Timer, neighbours: u32, period: Duration) -> [f64; 2] {
    let (runtime, start) = (harness::runtime(), Instant::now() + 20 * PERIOD);
    for n in 0..neighbours {
        let mut ticks = timer.interval_at(start + PERIOD / 4 + period / neighbours * n, period);
        runtime.spawn(async move {
            loop {
                ticks.tick().await;
            }
        });
    }
    let task = runtime.spawn(async move {
        let (mut ticks, mut late) = (timer.interval_at(start, PERIOD), Vec::new());
        for _ in 0..TICKS {
            late.push(since(ticks.tick().await));
        }
        late
    });
    summary(runtime.block_on(task).unwrap())
}

/// The thread has nothing else to do, whatever the case.
fn on_a_thread() -> [f64; 2] {
    let start = Instant::now();
    let tick = |n| {
        std::thread::sleep(start + n * PERIOD - Instant::now());
        since(start + n * PERIOD)
    };
    summary((1..=TICKS).map(tick).collect())
}

fn since(due: Instant) -> f64 {
    micros(
        Instant::now()
            .checked_duration_since(due)
            .expect("woken early"),
    )
}

fn summary(mut late: Vec<f64>) -> [f64; 2] {
    [0.5, 0.99].map(|share| quantile(&mut late, share))
}

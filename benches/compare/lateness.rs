//! How long after its deadline a sleeping task runs, and what waiting costs.

use std::time::{Duration, Instant};

use pairing_timer::Timer;

use crate::case::{Case, Contender};
use crate::harness::{self, K, MINUTE, Spread, micros, quantile, with_context};

/// The upper ends of the histogram's bins, in microseconds.
const BINS: [f64; 9] = [
    10.0,
    20.0,
    50.0,
    100.0,
    200.0,
    500.0,
    1000.0,
    2000.0,
    f64::INFINITY,
];

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for (name, micros, samples) in [
        ("100us", 100, 400),
        ("1ms", 1000, 300),
        ("10ms", 10_000, 100),
    ] {
        let contenders = contenders(Duration::from_micros(micros), samples, |mut late, cpu| {
            let each = cpu / 1e3 / late.len() as f64;
            vec![quantile(&mut late, 0.5), quantile(&mut late, 0.99), each]
        });
        let case = Case::new(format!("lateness/{name}"), &[0, 100 * K], contenders);
        cases.push(
            case.metrics(&["median, µs", "p99, µs", "CPU µs a sleep"])
                .rounds(5),
        );
    }

    let mut histogram = contenders(Duration::from_millis(1), 3000, |late, _| {
        let mut shares = vec![0.0; BINS.len()];
        for value in &late {
            shares[BINS.partition_point(|end| end <= value)] += 100.0 / late.len() as f64;
        }
        shares
    });
    // The chart has six colours.
    histogram.retain(|it| !["spin_sleep", "async-io", "tokio-hrtime"].contains(&it.name));
    let bins = BINS.map(|end| {
        if end.is_finite() {
            format!("% < {end} µs")
        } else {
            "% later".into()
        }
    });
    cases.push(
        Case::new("lateness/histogram", &[0], histogram)
            .metrics(&bins)
            .rounds(1)
            .fixed_size(),
    );

    let idle = contenders(Duration::from_secs(2), 1, |_, cpu| vec![cpu / 1e3]);
    cases.push(
        Case::new("lateness/idle-2s", &[100 * K], idle)
            .metrics(&["CPU, µs"])
            .rounds(3),
    );
    cases
}

/// Converts each sample's lateness, and the processor time of them all, into a round's figures.
type Summary = fn(Vec<f64>, f64) -> Vec<f64>;

fn contenders(delay: Duration, samples: usize, summary: Summary) -> Vec<Contender> {
    let plan = Plan {
        delay,
        samples,
        summary,
    };
    let blocking = move |delay| {
        std::thread::sleep(delay);
        std::future::ready(())
    };
    let spinning = move |delay| {
        spin_sleep::sleep(delay);
        std::future::ready(())
    };
    vec![
        #[cfg(feature = "reactor")]
        Contender::new("reactor", move |live| {
            let timer = Timer::reactor();
            plan.run(live, |delay| timer.sleep(delay))
        }),
        #[cfg(feature = "reactor")]
        Contender::new("reactor, spin", move |live| {
            let timer = Timer::builder().spin(harness::SPIN).build_reactor();
            plan.run(live, |delay| timer.sleep(delay))
        }),
        Contender::new("precise", move |live| {
            let timer = Timer::precise().unwrap();
            plan.run(live, |delay| timer.sleep(delay))
        }),
        Contender::new("thread::sleep", move |_| plan.run(0, blocking)),
        Contender::new("spin_sleep", move |_| plan.run(0, spinning)),
        Contender::new("async-io", move |live| {
            plan.run(live, async_io::Timer::after)
        }),
        // It takes a file descriptor for each timer, so it cannot keep 100k.
        Contender::new("tokio-hrtime", move |_| plan.run(0, tokio_hrtime::sleep)),
        Contender::new("default", move |live| plan.run(live, pairing_timer::sleep)),
        Contender::new("tokio", move |live| plan.run(live, tokio::time::sleep)),
    ]
}

#[derive(Clone, Copy)]
struct Plan {
    delay: Duration,
    samples: usize,
    summary: Summary,
}

impl Plan {
    /// Sleeps again and again on a current-thread runtime, while `live` far timers wait.
    fn run<S: Future>(self, live: usize, sleep: impl Fn(Duration) -> S) -> Vec<f64> {
        let (runtime, mut rng) = (harness::runtime(), harness::rng());
        let _live: Vec<_> = runtime.block_on(with_context(|cx| {
            let arm = |_| {
                let mut far = Box::pin(sleep(MINUTE + Spread::Over(60).draw(&mut rng)));
                assert!(far.as_mut().poll(cx).is_pending());
                far
            };
            (0..live).map(arm).collect()
        }));
        runtime.block_on(async { sleep(Duration::from_millis(1)).await });
        let mut late = Vec::new();
        let cpu = harness::cpu_time(|| {
            runtime.block_on(async {
                for _ in 0..self.samples {
                    let start = Instant::now();
                    sleep(self.delay).await;
                    late.push(micros(
                        start
                            .elapsed()
                            .checked_sub(self.delay)
                            .expect("woken early"),
                    ));
                }
            });
        });
        (self.summary)(late, cpu)
    }
}

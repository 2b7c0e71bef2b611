//! Tasks that share a fast, even rate of events: how late each event is, and what that costs.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use pairing_timer::Timer;
use tokio::time::Instant;

use crate::case::{Case, Contender};
use crate::harness::{self, cpu_time, micros, quantile};

/// The time between events, over all tasks: 10,000 a second.
const GAP: Duration = Duration::from_micros(100);
/// A round lasts a second.
const EVENTS: usize = 10_000;

pub fn cases() -> Vec<Case> {
    let ours = |name, new: fn() -> Timer| {
        Contender::new(name, move |tasks| {
            let timer = new();
            pace(tasks, |start, period| {
                let mut interval = timer.interval_at(start, period);
                move |cx| interval.poll_tick(cx)
            })
        })
    };
    let contenders = vec![
        ours("reactor", Timer::reactor),
        ours("reactor, spin", || {
            Timer::builder().spin(harness::SPIN).build_reactor()
        }),
        ours("1 ms of slack", || {
            Timer::builder()
                .slack(Duration::from_millis(1))
                .build_reactor()
        }),
        ours("precise", || Timer::precise().unwrap()),
        ours("default", Timer::default),
        Contender::new("tokio", |tasks| {
            pace(tasks, |start, period| {
                let mut interval = tokio::time::interval_at(start, period);
                move |cx| interval.poll_tick(cx)
            })
        }),
    ];
    let metrics = ["median lateness, µs", "CPU ms a second", "p99 lateness, µs"];
    let case = Case::new("lateness/pacers", &[50], contenders);
    vec![case.metrics(&metrics).rounds(5).fixed_size()]
}

/// Runs `tasks` tasks on two workers, each with an interval that is a [`GAP`] behind the one before.
/// `interval` makes the `poll_tick` of one from its start and period.
fn pace<P>(tasks: usize, interval: impl Fn(Instant, Duration) -> P) -> [f64; 3]
where
    P: FnMut(&mut Context<'_>) -> Poll<Instant> + Send + 'static,
{
    let runtime = harness::warm(harness::two_workers());
    let _entered = runtime.enter();
    let start = Instant::now() + Duration::from_millis(10);
    let spawn = |task| {
        let mut poll_tick = interval(start + GAP * task as u32, GAP * tasks as u32);
        runtime.spawn(async move {
            let mut late = Vec::with_capacity(EVENTS / tasks);
            for _ in 0..EVENTS / tasks {
                let due = poll_fn(&mut poll_tick).await;
                let by = Instant::now().checked_duration_since(due);
                late.push(micros(by.expect("woken early")));
            }
            late
        })
    };
    let all = futures::future::try_join_all((0..tasks).map(spawn));
    let mut late = Vec::new();
    let cpu = cpu_time(|| late = runtime.block_on(all).unwrap().concat());
    let (median, p99) = (quantile(&mut late, 0.5), quantile(&mut late, 0.99));
    [median, cpu / 1e6, p99]
}

//! The reactor timer's descriptors. They belong to the process, so the checks run one by one.

mod support;

#[cfg(not(target_os = "linux"))]
fn main() {}

#[cfg(target_os = "linux")]
fn main() {
    pairing_timer::Timer::reactor().set_default().unwrap();
    linux::a_thread_has_one_descriptor_which_goes_with_the_runtime();
    linux::only_a_new_earliest_timer_sets_the_descriptor();
    let lines = support::trace_lines();
    linux::a_slack_makes_dense_deadlines_share_wake_ups(&lines);
    linux::with_no_descriptor_to_be_had_it_says_so_once_and_loses_no_timer(&lines);
    println!("reactor: ok");
}

#[cfg(target_os = "linux")]
mod linux {
    use std::fs;
    use std::future::pending;
    use std::sync::mpsc::Receiver;
    use std::task::Waker;

    use futures::future::{join_all, lazy};
    use pairing_timer::{Duration, Instant, Timer, sleep, timeout};
    use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};
    use tokio::runtime::Builder;

    use crate::support::*;

    /// How long each timerfd of the process has left to run.
    fn timerfds() -> Vec<Duration> {
        let left = |info: String| {
            let (_, value) = info.split_once("it_value: (")?;
            let (seconds, nanos) = value.split_once(')')?.0.split_once(", ")?;
            Some(Duration::new(seconds.parse().ok()?, nanos.parse().ok()?))
        };
        let files = fs::read_dir("/proc/self/fdinfo").unwrap();
        (files.filter_map(|file| left(fs::read_to_string(file.ok()?.path()).ok()?))).collect()
    }

    pub fn a_thread_has_one_descriptor_which_goes_with_the_runtime() {
        let threads = || fs::read_dir("/proc/self/task").unwrap().count();
        for make in [|| runtime(false), workers] {
            let runtime = make();
            let before = threads();
            let _waiting = runtime.block_on(async {
                join_all((0..100).map(|n| sleep(ms(n % 5)))).await;
                timeout(ms(1), pending::<()>()).await.unwrap_err();
                assert_eq!(Timer::reactor().stats().fired, 101);
                (0..100).map(|_| armed(sleep(HOUR))).collect::<Vec<_>>()
            });
            assert_eq!((timerfds().len(), threads()), (1, before));
            drop(runtime);
            assert_eq!(timerfds(), []);
        }
    }

    pub fn only_a_new_earliest_timer_sets_the_descriptor() {
        workers().block_on(lazy(|_| {
            let is_set_for = |wait| (wait - ms(60_000)..wait).contains(&timerfds()[0]);
            let first = armed(sleep(2 * HOUR));
            assert!(is_set_for(2 * HOUR));
            let mut second = armed(sleep(4 * HOUR));
            second.as_mut().reset(Instant::now() + 3 * HOUR);
            drop((first, second));
            (0..1000).for_each(|_| drop(armed(sleep(5 * HOUR))));
            assert!(is_set_for(2 * HOUR));
            let _earlier = armed(sleep(HOUR));
            assert!(timerfds()[0] < HOUR);
        }));
    }

    /// A slow machine also makes the wake-ups fewer. So a timer with no slack has the same deadlines
    /// on the same thread, and an attempt counts only if that one woke far more often.
    ///
    /// A handler can run twice in one wake-up, if the descriptor and the default alarm behind it both
    /// fire. So this counts the wake-ups of the thread in which a timer's handler ran.
    pub fn a_slack_makes_dense_deadlines_share_wake_ups(lines: &Receiver<String>) {
        let timers = [
            Timer::builder().slack(ms(1)).build_reactor(),
            Timer::reactor(),
        ];
        until_set_up(ms(200), |lead| {
            lines.try_iter().for_each(drop);
            let mut builder = Builder::new_current_thread();
            builder.on_thread_unpark(|| tracing::trace!("unparked"));
            builder.enable_all().build().unwrap().block_on(async {
                let start = Instant::now() + lead;
                let deadlines = (0..10_000).map(|n| start + Duration::from_micros(20 * n));
                let sleeps =
                    deadlines.flat_map(|at| timers.iter().map(move |it| it.sleep_until(at)));
                let sleeps = sleeps.map(|sleep| register(Waker::noop(), sleep));
                let mut sleeps: Vec<_> = sleeps.collect::<Option<_>>()?;
                or_hang(join_all(sleeps.drain(sleeps.len() - timers.len()..))).await;
                assert!(sleeps.iter().all(|sleep| sleep.is_elapsed()));
                Some(())
            })?;
            let lines: Vec<_> = lines.try_iter().collect();
            let [shared, exact] = ["Slack", "Spin"].map(|slack| {
                let is_run = |line: &String| line.contains("handler ran") && line.contains(slack);
                let wake_ups = lines.split(|line| line.contains("unparked"));
                wake_ups.filter(|lines| lines.iter().any(is_run)).count()
            });
            assert!((1..420).contains(&shared), "{shared} wake-ups in 200 ms");
            (exact > 2 * shared + 20).then_some(())
        });
    }

    pub fn with_no_descriptor_to_be_had_it_says_so_once_and_loses_no_timer(
        lines: &Receiver<String>,
    ) {
        let (runtime, limit) = (workers(), getrlimit(Nofile));
        setrlimit(
            Nofile,
            Rlimit {
                current: Some(0),
                ..limit
            },
        )
        .unwrap();
        runtime.block_on(async {
            let start = Instant::now();
            let tasks: Vec<_> = (0..100).map(|n| tokio::spawn(sleep(ms(n)))).collect();
            sleep(ms(1)).await;
            assert!(or_hang(join_all(tasks)).await.iter().all(Result::is_ok));
            assert!(start.elapsed() >= ms(99));
        });
        setrlimit(Nofile, limit).unwrap();
        assert_eq!(timerfds(), []);
        let reports = lines
            .try_iter()
            .filter(|line| line.contains("no descriptor"));
        assert_eq!(reports.count(), 1);
    }
}

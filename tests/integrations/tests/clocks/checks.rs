//! The checks, which run with the shim preloaded.

use std::fs::File;
use std::future::pending;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::thread;

use futures::poll;
use pairing_timer::{Duration, Instant, Timer};
use tokio::io::AsyncReadExt;
use tokio::runtime::{Builder, Runtime};

pub fn run_all() {
    no_timer_is_lost_or_early_when_the_clock_steps_back();
    a_stray_reading_leaves_the_reactor_timer_punctual();
    a_resumed_clock_with_coarse_steps_is_not_taken_for_paused();
    a_paused_clock_is_recognised_wherever_the_system_clock_stands();
}

/// The fields of the shim's settings, in order.
pub enum Setting {
    Behind,
    BehindOnce,
    Countdown,
    Step,
    Fixed,
    WallAhead,
    Forks,
}

pub fn set(setting: Setting, value: u64) {
    let path = std::env::var_os("CLOCK_FILE").unwrap();
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(&value.to_ne_bytes(), setting as u64 * 8)
        .unwrap();
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn runtimes() -> [Runtime; 2] {
    let builders = [Builder::new_current_thread(), Builder::new_multi_thread()];
    builders.map(|mut it| it.worker_threads(2).enable_all().build().unwrap())
}

pub fn timers() -> [Timer; 4] {
    let exact = Timer::builder().build_reactor();
    [
        Timer::default(),
        Timer::reactor(),
        exact,
        Timer::precise().unwrap(),
    ]
}

fn no_timer_is_lost_or_early_when_the_clock_steps_back() {
    let mut behind = 0;
    for timer in timers() {
        for runtime in runtimes() {
            runtime.block_on(async {
                for step in [1_000_000, 5_000_000] {
                    let mut waiting = Box::pin(timer.sleep(ms(10)));
                    let is_waiting = poll!(&mut waiting).is_pending();
                    timer.sleep(ms(1)).await;
                    let before = Instant::now();
                    behind += step;
                    set(Setting::Behind, behind);
                    let has_fired =
                        !is_waiting || before >= waiting.deadline() || waiting.is_elapsed();

                    let mut new = Box::pin(timer.sleep(Duration::from_micros(300)));
                    new.as_mut().await;
                    assert!(Instant::now() >= new.deadline(), "{timer:?}");
                    waiting.as_mut().await;
                    assert!(
                        has_fired || Instant::now() + ms(5) >= waiting.deadline(),
                        "{timer:?}"
                    );
                    timer.timeout(ms(1), pending::<()>()).await.unwrap_err();
                }
            });
        }
    }
}

fn a_stray_reading_leaves_the_reactor_timer_punctual() {
    /// tokio's timer waits for its next millisecond, so it cannot finish three sleeps within one.
    async fn three_sleeps_take_under_a_millisecond() -> bool {
        let start = Instant::now();
        for _ in 0..3 {
            Timer::reactor().sleep(Duration::from_micros(50)).await;
        }
        start.elapsed() < ms(1)
    }
    set(Setting::BehindOnce, 1_000_000);
    for stray in 1..40 {
        for runtime in runtimes() {
            runtime.block_on(async {
                set(Setting::Countdown, stray);
                for _ in 0..10 {
                    three_sleeps_take_under_a_millisecond().await;
                }
                set(Setting::Countdown, 0);
                for _ in 0..1000 {
                    if three_sleeps_take_under_a_millisecond().await {
                        return;
                    }
                }
                panic!("the timer is late since reading {stray} went astray");
            });
        }
    }
}

/// Only on a running clock does a timeout wait for an I/O poll, and so let the byte win.
fn a_resumed_clock_with_coarse_steps_is_not_taken_for_paused() {
    for (step, timer) in [100, 1000]
        .into_iter()
        .flat_map(|step| timers().map(|it| (step, it)))
    {
        set(Setting::Step, step);
        let [runtime, _] = runtimes();
        runtime.block_on(async {
            tokio::time::pause();
            tokio::time::advance(ms(1000)).await;
            tokio::time::resume();
            for _ in 0..20 {
                let (socket, mut peer) = UnixStream::pair().unwrap();
                socket.set_nonblocking(true).unwrap();
                let mut socket = tokio::net::UnixStream::from_std(socket).unwrap();
                peer.write_all(&[7]).unwrap();
                let timeout = timer.timeout(ms(1), socket.read_u8());
                thread::sleep(ms(2));
                assert!(timeout.await.is_ok(), "{timer:?} on steps of {step} ns");
            }
        });
    }
    set(Setting::Step, 0);
}

/// A reactor timer that took the clock to be running would panic, since these runtimes have no I/O.
fn a_paused_clock_is_recognised_wherever_the_system_clock_stands() {
    let simulated_time = 1_000_000_000_000_000;
    for (step, fixed) in [(0, 0), (1000, 0), (1_000_000, 0), (0, simulated_time)] {
        set(Setting::Step, step);
        set(Setting::Fixed, fixed);
        for _ in 0..200 {
            let mut builder = Builder::new_current_thread();
            let runtime = builder.enable_time().start_paused(true).build().unwrap();
            runtime.block_on(async {
                let start = Instant::now();
                for slept in 1..4 {
                    Timer::reactor().sleep(Duration::from_micros(1500)).await;
                    assert_eq!(start.elapsed(), ms(2 * slept));
                    if fixed != 0 {
                        set(Setting::Fixed, fixed + 2_000_000 * slept);
                    }
                }
            });
            set(Setting::Fixed, fixed);
        }
    }
}

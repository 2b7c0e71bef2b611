//! Races on the real clock, sized to run under valgrind too.

mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use pairing_timer::{Duration, Instant, Timer};

use support::*;

fn soon(rng: &mut Rng) -> Instant {
    Instant::now() + Duration::from_micros(rng.u64(..2500))
}

/// Keeps timers close to firing while it drops them, moves them and changes their wakers.
async fn meddle(timer: Timer, seed: u64) {
    let (mut rng, other) = (Rng::with_seed(seed), Task::new());
    let mut sleeps: Vec<_> = (0..40).map(|_| Box::pin(timer.sleep(HOUR))).collect();
    for _ in 0..3000 {
        let sleep = &mut sleeps[rng.usize(..40)];
        match rng.u8(..100) {
            ..30 => *sleep = Box::pin(timer.sleep_until(soon(&mut rng))),
            30..85 => sleep.as_mut().reset(soon(&mut rng)),
            85..98 => tokio::task::yield_now().await,
            _ => {
                sleep.as_mut().reset(soon(&mut rng));
                sleep.as_mut().await;
            }
        }
        let ready = if rng.bool() {
            other.poll(sleep)
        } else {
            futures::poll!(&mut *sleep)
        };
        assert!(
            ready.is_pending() || Instant::now() >= sleep.deadline(),
            "early"
        );
    }
}

#[test]
fn drops_and_resets_race_with_firing() {
    for timer in timers() {
        workers().block_on(or_hang(async {
            // Enough far timers on the workers' shards to open windows.
            let theirs = timer.clone();
            let far = tokio::spawn(async move {
                (0..3000)
                    .map(|_| armed(theirs.sleep(HOUR)))
                    .collect::<Vec<_>>()
            });
            let far = far.await.unwrap();
            let tasks = (0..16).map(|seed| tokio::spawn(meddle(timer.clone(), seed)));
            futures::future::try_join_all(tasks).await.unwrap();
            drop(far);
            let stats = timer.stats();
            assert_eq!(
                (stats.live, stats.armed),
                (0, stats.fired + stats.cancelled)
            );
        }));
    }
}

#[test]
fn timers_come_through_shutdowns() {
    for (seed, timer) in (0..60).zip(timers().into_iter().cycle()) {
        let (runtime, stop) = (workers(), Arc::new(AtomicBool::new(false)));
        let (handle, stopped) = (runtime.handle().clone(), stop.clone());
        let (done, finished) = std::sync::mpsc::channel();
        thread::spawn(move || {
            let (_entered, mut rng) = (handle.enter(), Rng::with_seed(seed));
            while !stopped.load(Relaxed) {
                let deadlines = [(); 8].map(|()| soon(&mut rng));
                futures::executor::block_on(futures::future::join_all(deadlines.map(
                    async |deadline| {
                        timer.sleep_until(deadline).await;
                        assert!(Instant::now() >= deadline, "early");
                    },
                )));
            }
            done.send(()).unwrap();
        });
        thread::sleep(Duration::from_micros(70 * seed));
        drop(runtime);
        stop.store(true, Relaxed);
        finished.recv_timeout(ms(60_000)).expect("a timer was lost");
    }
}

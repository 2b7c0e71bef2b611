//! Scenarios that are small enough for Miri, which `.ci/miri` runs them under. They also run natively.

mod support;

use std::future::pending;
use std::pin::{Pin, pin};
use std::task::Waker;
use std::thread;

use fastrand::Rng;
use futures::future::{lazy, try_join_all};
use futures::{StreamExt, poll};
use pairing_timer::{
    DelayMap, DelayQueue, Instant, Sleep, Timer, deadline, interval, sleep, sleep_until, timeout,
};
use tokio::runtime::{Builder, Runtime};

use support::*;

/// Enough timers to fill windows, and enough for a sweep. Under Miri, the library starts both sooner.
const FOR_WINDOWS: usize = if cfg!(miri) { 40 } else { 3000 };
const FOR_A_SWEEP: usize = if cfg!(miri) { 48 } else { 20_000 };

/// These two runtimes have no I/O driver, which would only slow Miri down.
fn one_thread(is_paused: bool) -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder
        .enable_time()
        .start_paused(is_paused)
        .build()
        .unwrap()
}

fn two_threads() -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).enable_time().build().unwrap()
}

async fn finish(mut sleep: Pin<&mut Sleep>) {
    sleep.as_mut().await;
    assert!(Instant::now() >= sleep.deadline(), "early");
}

#[track_caller]
fn assert_none_is_left(timer: &Timer) {
    let stats = timer.stats();
    assert_eq!(
        (stats.live, stats.armed),
        (0, stats.fired + stats.cancelled)
    );
}

#[test]
fn waiting_timers_are_read_moved_reset_and_replaced() {
    one_thread(true).block_on(async {
        let start = Instant::now();
        let mut on_stack = pin!(sleep(ms(30)));
        let mut around = pin!(timeout(ms(20), sleep(ms(50))));
        let boxed = armed(sleep(ms(10)));
        assert!(poll!(&mut on_stack).is_pending() && poll!(&mut around).is_pending());

        // These take shared references to timers that the shard points to.
        assert!(!on_stack.is_elapsed());
        assert_eq!(around.get_ref().deadline(), start + ms(50));
        assert!(format!("{on_stack:?} {around:?}").contains("Sleep"));

        // A box claims to be unique when it is moved, or passed to a function.
        let mut moved = boxed;
        on_stack.as_mut().reset(start + ms(5));
        moved.as_mut().reset(start + ms(40));
        drop(armed(sleep(ms(15))));
        finish(on_stack).await;
        assert!(around.await.is_err());
        finish(moved.as_mut()).await;
        assert_eq!(start.elapsed(), ms(40));

        let mut replaced = pin!(sleep(ms(9)));
        assert!(poll!(&mut replaced).is_pending());
        replaced.set(sleep(ms(1)));
        replaced.await;
        assert_eq!(start.elapsed(), ms(41));

        let mut ticks = interval(ms(3));
        ticks.tick().await;
        assert!(poll!(ticks.next()).is_pending());
        let mut ticks = Box::new(ticks);
        ticks.tick().await;
        ticks.set_period(ms(9));
        assert_eq!(ticks.tick().await, start + ms(53));

        let mut queue = DelayQueue::new();
        let key = queue.insert(1, ms(9));
        queue.insert(2, ms(4));
        assert!(poll!(queue.next()).is_pending());
        let mut queue = Box::new(queue);
        queue.reset(&key, ms(1));
        assert_eq!(queue.next_expired().await.into_inner(), 1);

        let mut map = DelayMap::new();
        map.insert(1, 2, ms(2));
        assert_eq!(map.next_expired().await, (1, 2));

        let nested = deadline::within(ms(5), deadline::within(ms(9), pending::<()>()));
        assert!(!matches!(nested.await, Ok(Ok(()))));
        assert!(timeout(ms(0), pending::<()>()).await.is_err());

        #[cfg(feature = "io")]
        {
            let (stream, _peer) = tokio::io::duplex(8);
            let mut stream = pairing_timer::io::IdleTimeout::new(stream, ms(5));
            assert!(tokio::io::AsyncReadExt::read_u8(&mut stream).await.is_err());
        }
    });
}

#[test]
fn random_steps_among_enough_timers_for_windows() {
    one_thread(true).block_on(async {
        let mut rng = Rng::with_seed(1);
        let new = |rng: &mut Rng| armed(sleep(ms(rng.u64(1..400))));
        let mut sleeps: Vec<_> = (0..FOR_WINDOWS).map(|_| new(&mut rng)).collect();
        for _ in 0..160 {
            let index = rng.usize(..sleeps.len());
            let chosen = &mut sleeps[index];
            match rng.u32(..12) {
                0 | 1 => sleeps.push(new(&mut rng)),
                2 => drop(sleeps.swap_remove(index)),
                3..=6 => {
                    let later = chosen.deadline() + ms(rng.u64(..900));
                    chosen.as_mut().reset(later);
                }
                7 | 8 => {
                    chosen.as_mut().reset(Instant::now() + ms(rng.u64(1..400)));
                    assert!(poll_with(Waker::noop(), chosen).is_pending());
                }
                9 | 10 => {
                    let is_ready = Task::new().poll(chosen).is_ready();
                    assert!(!is_ready || Instant::now() >= chosen.deadline(), "early");
                }
                _ => tokio::time::advance(ms(rng.u64(..60))).await,
            }
        }
        for mut sleep in sleeps {
            finish(sleep.as_mut()).await;
        }
        assert_none_is_left(&Timer::default());
    });
}

/// The first timer is not postponed, so only the sweep can move the others before it is due.
#[test]
fn postponed_timers_are_swept_while_their_owner_drops_and_resets_them() {
    // Miri's clock counts the steps of the program, and its waits take no real time.
    let first_lead = if cfg!(miri) { ms(2500) } else { ms(400) };
    until_set_up(first_lead, |lead| {
        two_threads().block_on(async {
            let (start, mut rng) = (Instant::now() + lead, Rng::with_seed(2));
            let mut first = register(Waker::noop(), sleep_until(start))?;
            let arm = |_| register(Waker::noop(), sleep_until(start + ms(rng.u64(1..30))));
            let mut sleeps: Vec<_> = (0..FOR_A_SWEEP).map(arm).collect::<Option<_>>()?;
            for sleep in &mut sleeps {
                sleep.as_mut().reset(start + ms(rng.u64(100..130)));
            }
            (Instant::now() < start - ms(150)).then_some(())?;

            // A worker sweeps at about this time.
            tokio::time::sleep_until(start - ms(130)).await;
            for _ in 0..8 {
                drop(sleeps.swap_remove(rng.usize(..sleeps.len())));
                let index = rng.usize(..sleeps.len());
                sleeps[index].as_mut().reset(start + ms(rng.u64(50..150)));
                thread::sleep(ms(1));
            }
            finish(first.as_mut()).await;
            for mut sleep in sleeps {
                finish(sleep.as_mut()).await;
            }
            assert_none_is_left(&Timer::default());
            Some(())
        })
    });
}

#[test]
fn tasks_on_two_workers_time_out_reset_and_drop_their_sleeps() {
    async fn task(mut rng: Rng) {
        for _ in 0..4 {
            let mut sleep = pin!(sleep(ms(rng.u64(1..60))));
            let _ = timeout(ms(rng.u64(1..60)), sleep.as_mut()).await;
            sleep.as_mut().reset(Instant::now() + ms(rng.u64(..40)));
            tokio::task::yield_now().await;
            if rng.bool() {
                finish(sleep).await;
            }
        }
    }
    two_threads().block_on(async {
        let tasks = (0..6).map(|seed| tokio::spawn(task(Rng::with_seed(seed))));
        try_join_all(tasks).await.unwrap();
        assert_none_is_left(&Timer::default());
    });
}

#[test]
fn wakers_change_while_a_timer_thread_fires() {
    fn change_wakers(timer: &Timer, mut rng: Rng) {
        for _ in 0..10 {
            let (mut sleep, task) = (pin!(timer.sleep(ms(rng.u64(1..30)))), Task::new());
            for _ in 0..rng.u32(1..5) {
                let _ = Task::new().poll(&mut sleep);
                let _ = task.poll(&mut sleep);
                if rng.bool() {
                    let later = sleep.deadline() + ms(rng.u64(..5));
                    sleep.as_mut().reset(later);
                }
                thread::sleep(ms(rng.u64(..8)));
            }
            if rng.bool() {
                futures::executor::block_on(finish(sleep));
            }
        }
    }
    let timer = &Timer::precise().unwrap();
    thread::scope(|scope| {
        for seed in 0..2 {
            scope.spawn(move || change_wakers(timer, Rng::with_seed(seed)));
        }
    });
    assert_none_is_left(timer);
}

#[test]
fn resets_and_drops_race_with_a_shutdown() {
    for runtime in [two_threads(), one_thread(false)] {
        let arm = |n| armed(sleep(HOUR + ms(n)));
        let mut sleeps: Vec<_> = runtime.block_on(lazy(|_| (0..6).map(arm).collect()));
        let mut survivor = sleeps.pop().unwrap();
        let resets = thread::spawn(move || {
            for mut sleep in sleeps {
                let earlier = sleep.deadline() - ms(5);
                sleep.as_mut().reset(earlier);
            }
        });
        drop(runtime);
        resets.join().unwrap();
        one_thread(true).block_on(finish(survivor.as_mut()));
    }
}

//! `DelayMap` against the delay_map crate. Both hash with the standard library's hasher.

use std::time::Duration;

use delay_map::HashMapDelay;
use futures::{Stream, StreamExt};
use pairing_timer::DelayMap;

use crate::case::{Case, Contender, OURS};
use crate::harness::{self, K, M, MINUTE, Spread, in_task, time_each};

trait Map: Stream + Unpin + Send + 'static {
    fn new() -> Self;
    fn insert(&mut self, key: u64, delay: Duration);
    fn refresh(&mut self, key: u64, delay: Duration) -> bool;
}

impl Map for DelayMap<u64, u64> {
    fn new() -> Self {
        Self::new()
    }

    fn insert(&mut self, key: u64, delay: Duration) {
        self.insert(key, key, delay);
    }

    fn refresh(&mut self, key: u64, delay: Duration) -> bool {
        self.reset(&key, delay)
    }
}

impl Map for HashMapDelay<u64, u64> {
    fn new() -> Self {
        Self::new(MINUTE)
    }

    fn insert(&mut self, key: u64, delay: Duration) {
        self.insert_at(key, key, delay);
    }

    fn refresh(&mut self, key: u64, delay: Duration) -> bool {
        self.update_timeout(&key, delay)
    }
}

pub fn cases() -> Vec<Case> {
    macro_rules! case {
        ($run:ident) => {{
            let ours = Contender::new(OURS, $run::<DelayMap<u64, u64>>);
            let theirs = Contender::new("delay_map", $run::<HashMapDelay<u64, u64>>);
            Case::new(
                concat!("map/", stringify!($run)),
                &[K, 100 * K, M],
                vec![ours, theirs],
            )
        }};
    }
    vec![case!(insert), case!(refresh), case!(expire), case!(trickle)]
}

/// A map of sessions that all have one lifetime.
fn filled<T: Map>(size: usize) -> T {
    let mut map = T::new();
    (0..size).for_each(|key| map.insert(key as u64, MINUTE));
    map
}

fn insert<T: Map>(size: usize) -> [f64; 1] {
    in_task(move |_| [time_each(M.div_ceil(size), |_| drop(filled::<T>(size))) / size as f64])
}

fn refresh<T: Map>(size: usize) -> [f64; 1] {
    in_task(move |cx| {
        let (mut map, mut rng) = (filled::<T>(size), harness::rng());
        [time_each(M, |n| {
            assert!(map.refresh(rng.u64(..size as u64), MINUTE));
            assert!(n % 16 > 0 || map.poll_next_unpin(cx).is_pending());
        })]
    })
}

/// Deadlines over a minute, all of which have passed.
fn expire<T: Map>(size: usize) -> [f64; 1] {
    drain::<T>(size, MINUTE)
}

/// Deadlines over a minute of a paused clock, which advances to one after another.
fn trickle<T: Map>(size: usize) -> [f64; 1] {
    drain::<T>(size, Duration::ZERO)
}

fn drain<T: Map>(size: usize, skip: Duration) -> [f64; 1] {
    let (runtime, mut rng) = (harness::paused_runtime(false), harness::rng());
    let _entered = runtime.enter();
    let batches = (100 * K).div_ceil(size);
    let batch = |_| {
        let mut map = T::new();
        (0..size).for_each(|key| map.insert(key as u64, Spread::Over(60).draw(&mut rng)));
        runtime.block_on(tokio::time::advance(skip));
        let task = runtime.spawn(map.take(size).count());
        harness::cpu_time(|| assert_eq!(runtime.block_on(task).unwrap(), size))
    };
    [(0..batches).map(batch).sum::<f64>() / (batches * size) as f64]
}

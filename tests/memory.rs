//! Allocations and memory. The allocator counts every thread, so the checks run one by one.

mod support;

use std::alloc::System;
use std::task::Waker;
use std::time::Duration;

use futures::StreamExt;
use futures::future::lazy;
use pairing_timer::delay_queue::channel;
use pairing_timer::heap::{Arena, Heap};
use pairing_timer::{DelayMap, DelayQueue, Instant, Timer, deadline};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

use support::*;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn allocations() -> usize {
    let stats = ALLOCATOR.stats();
    stats.allocations + stats.reallocations
}

fn bytes() -> isize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated as isize - stats.bytes_deallocated as isize
}

fn main() {
    for timer in timers() {
        runtime(false).block_on(async {
            a_warm_sleep_allocates_nothing(&timer).await;
            a_queue_of_one_takes_a_kibibyte_at_most(&timer);
            cancelled_timers_give_their_memory_back(&timer);
            #[cfg(feature = "io")]
            traffic_allocates_nothing(&timer).await;
        });
    }
    runtime(true).block_on(scopes_allocate_nothing());
    runtime(true).block_on(a_channel_gives_back_the_memory_of_a_burst());
    runtime(true).block_on(a_channel_that_fills_and_empties_in_turn_keeps_its_memory());
    runtime(false).block_on(a_silent_channel_gives_back_the_memory_of_removed_items());
    a_queue_entry_takes_forty_bytes_and_padding::<u8>();
    a_queue_entry_takes_forty_bytes_and_padding::<u64>();
    a_queue_entry_takes_forty_bytes_and_padding::<u128>();
    an_item_that_compact_moved_takes_thirty_bytes_more();
    shrinking_allocates_nothing_when_there_is_nothing_to_free();
    an_arena_allocates_only_for_more_items_or_heaps_than_ever();
    a_map_fills_its_capacity_without_allocating();
    threads_and_runtimes_leave_nothing_behind();
    println!("memory: ok");
}

async fn a_warm_sleep_allocates_nothing(timer: &Timer) {
    let mut sleeps: Vec<_> = (0..5000).map(|_| armed(timer.sleep(HOUR))).collect();
    // Only a sleep that has to wait warms the driver up.
    armed_soon(Waker::noop(), ms(2), |delay| timer.sleep(delay)).await;
    let before = allocations();
    for (n, sleep) in sleeps.iter_mut().enumerate() {
        sleep.set(timer.sleep(HOUR + ms(n as u64)));
        assert!(poll_with(Waker::noop(), sleep).is_pending());
        sleep.as_mut().reset(Instant::now() + 2 * HOUR);
        sleep.as_mut().reset(Instant::now() + HOUR / 2);
    }
    sleeps.clear();
    for _ in 0..5 {
        timer.sleep(ms(2)).await;
    }
    assert_eq!(allocations(), before);
}

async fn scopes_allocate_nothing() {
    let nested = async || {
        let inner = deadline::within(HOUR, async {
            pairing_timer::sleep(ms(2)).await;
            deadline::remaining()
        });
        assert_eq!(deadline::within(ms(5), inner).await, Ok(Ok(Some(ms(3)))));
    };
    nested().await;
    let before = allocations();
    for _ in 0..10 {
        nested().await;
    }
    assert_eq!(allocations(), before);
}

const MIB: isize = 1 << 20;

type Payload = [u8; 200];

/// An item that came last in the burst, and outlasts it, must not hold the memory.
async fn a_channel_gives_back_the_memory_of_a_burst() {
    let (before, (sender, mut receiver)) = (bytes(), channel::<Payload>());
    for lasting in [0, 10] {
        (0..200_000).for_each(|n| _ = sender.insert([0; 200], ms(n % 20)).unwrap());
        (0..lasting).for_each(|_| _ = sender.insert([1; 200], YEAR).unwrap());
        assert!(bytes() - before > 38 * MIB);
        assert_eq!(receiver.by_ref().take(200_000).count().await, 200_000);
        for minute in 0..24 * 60 {
            sender.insert([0; 200], ms(60_000)).unwrap();
            receiver.recv().await;
            let held = bytes() - before;
            assert!(minute == 0 || held < MIB, "{held} bytes in minute {minute}");
        }
        assert_eq!(receiver.len(), lasting);
    }
}

async fn a_channel_that_fills_and_empties_in_turn_keeps_its_memory() {
    for (pause, allowed) in [(ms(300), 0), (ms(2500), 2)] {
        let ((sender, mut receiver), mut times_freed) = (channel::<Payload>(), 0);
        for _ in 0..20 {
            (0..5000).for_each(|n| _ = sender.insert([0; 200], ms(n % 20)).unwrap());
            let full = bytes();
            assert_eq!(receiver.by_ref().take(5000).count().await, 5000);
            for _ in 0..2 {
                assert!(tokio::time::timeout(pause, receiver.recv()).await.is_err());
            }
            times_freed += usize::from(full - bytes() > MIB / 2);
        }
        assert!(times_freed <= allowed, "freed {times_freed} times");
    }
}

/// The earliest item stays, so nothing but the memory gives the receiver a reason to wake.
async fn a_silent_channel_gives_back_the_memory_of_removed_items() {
    let (before, (sender, mut receiver)) = (bytes(), channel::<Payload>());
    sender.insert([1; 200], HOUR).unwrap();
    let keys: Vec<_> = (0..20_000)
        .map(|_| sender.insert([0; 200], YEAR).unwrap())
        .collect();
    tokio::spawn(async move { receiver.recv().await });
    tokio::task::yield_now().await;
    assert!(keys.into_iter().all(|it| sender.remove(&it).is_some()));
    or_hang(async {
        while bytes() - before >= MIB {
            tokio::time::sleep(ms(10)).await;
        }
    })
    .await;
}

fn a_map_fills_its_capacity_without_allocating() {
    let mut map = DelayMap::new();
    map.insert(0, (), HOUR);
    map.reserve(999);
    let (capacity, before) = (map.capacity(), allocations());
    (1..capacity).for_each(|key| _ = map.insert(key, (), HOUR));
    assert!(capacity >= 1000);
    assert_eq!((allocations(), map.capacity()), (before, capacity));
}

fn a_queue_of_one_takes_a_kibibyte_at_most(timer: &Timer) {
    let (task, before) = (Task::new(), bytes());
    let mut queue = Box::new(timer.delay_queue());
    queue.insert(0_u64, HOUR);
    assert!(task.poll(&mut queue.next()).is_pending());
    assert!(bytes() - before <= 1024, "{} bytes", bytes() - before);
}

/// A value is padded to a multiple of 4 bytes, and further if it is aligned to more than 8.
fn a_queue_entry_takes_forty_bytes_and_padding<T: Default>() {
    let most = size_of::<T>().next_multiple_of(4) + 40 + align_of::<T>().saturating_sub(8);
    for len in [1000, 2049, 8300, 70_000, 1_000_000] {
        let (before, mut rng) = (bytes(), fastrand::Rng::with_seed(1));
        let mut queue = DelayQueue::with_capacity(len);
        (0..len).for_each(|_| _ = queue.insert(T::default(), ms(rng.u64(..60_000))));
        let each = (bytes() - before) as f64 / len as f64;
        assert!(each <= most as f64, "{each} bytes for each of {len}");
    }
}

/// Every item that is left moves. The table that finds them is emptiest just after it has doubled,
/// as at 1,793 and 57,345.
fn an_item_that_compact_moved_takes_thirty_bytes_more() {
    for len in [1000, 1793, 2049, 8300, 57_345] {
        let (before, mut rng) = (bytes(), fastrand::Rng::with_seed(1));
        let mut queue = DelayQueue::new();
        (0..2 * len).for_each(|n| _ = queue.insert(n, ms(rng.u64(..60_000))));
        queue.retain(|_, n| *n >= len);
        queue.compact();
        let each = (bytes() - before) as f64 / len as f64 - size_of::<usize>() as f64;
        assert!(each <= 70.0, "{each} bytes for each of {len}");
    }
}

fn shrinking_allocates_nothing_when_there_is_nothing_to_free() {
    let (mut queue, mut map) = (DelayQueue::new(), DelayMap::new());
    for n in 0..10_000 {
        queue.insert(n, ms(n));
        map.insert(n, (), ms(n));
    }
    let mut shrink = || {
        queue.shrink_to_fit();
        map.shrink_to_fit();
        allocations()
    };
    assert_eq!(shrink(), shrink());
}

fn an_arena_allocates_only_for_more_items_or_heaps_than_ever() {
    let mut arena = Arena::with_capacity(100);
    let mut allocations_with = |heap_count: usize| {
        let (mut heaps, before) = ([(); 100].map(|()| Heap::new()), allocations());
        (0..100).for_each(|key| _ = heaps[key % heap_count].insert(&mut arena, key, ()));
        for heap in &mut heaps {
            while heap.delete_min(&mut arena).is_some() {}
        }
        allocations() - before
    };
    let allocates = [1, 1, 100, 100, 7].map(|heap_count| allocations_with(heap_count) > 0);
    assert_eq!(allocates, [true, false, true, false, false]);
}

fn cancelled_timers_give_their_memory_back(timer: &Timer) {
    let arm_and_cancel = |len| {
        drop(
            (0..len)
                .map(|n| armed(timer.sleep(YEAR + ms(n))))
                .collect::<Vec<_>>(),
        );
        bytes()
    };
    let (before, first) = (bytes(), arm_and_cancel(300_000));
    // The shard keeps its table of windows, whose size is capped.
    assert!(first - before <= 392 * 1024, "{} bytes", first - before);
    assert_eq!(arm_and_cancel(1_000_000), first);
}

fn threads_and_runtimes_leave_nothing_behind() {
    let (shared, precise) = (workers(), Timer::precise().unwrap());
    let generation = || {
        for _ in 0..50 {
            let brief = || pairing_timer::sleep(Duration::from_micros(100));
            let outlives_its_runtime =
                runtime(false).block_on(lazy(|_| armed(pairing_timer::sleep(HOUR))));
            let short_lived = workers();
            short_lived.block_on(short_lived.spawn(brief())).unwrap();
            #[cfg(feature = "reactor")]
            let _outlive_their_runtimes = [runtime(false), workers()].map(|runtime| {
                let brief = Timer::reactor().sleep(Duration::from_micros(100));
                runtime.block_on(runtime.spawn(brief)).unwrap();
                runtime.block_on(lazy(|_| armed(Timer::reactor().sleep(HOUR))))
            });
            std::thread::scope(|scope| {
                let thread = scope.spawn(|| {
                    #[cfg(feature = "reactor")]
                    shared.block_on(Timer::reactor().sleep(Duration::from_micros(100)));
                    shared.block_on(brief());
                    futures::executor::block_on(brief());
                    futures::executor::block_on(precise.sleep(Duration::from_micros(100)));
                    drop(outlives_its_runtime);
                });
                thread.join().unwrap();
            });
            futures::executor::block_on(
                Timer::precise().unwrap().sleep(Duration::from_micros(100)),
            );
        }
        // Timer threads exit asynchronously, after their last handle is dropped.
        std::thread::sleep(ms(100));
        (bytes(), descriptors())
    };
    let ((warm, open), _, _) = (generation(), generation(), generation());
    // A leak of 32 bytes for each runtime would show. A thread that is slow to exit is not one.
    let start = Instant::now();
    while descriptors() > open || bytes() - warm >= 6400 {
        let (grown, now_open) = (bytes() - warm, descriptors());
        assert!(
            start.elapsed() < ms(20_000),
            "grew by {grown} bytes, and from {open} descriptors to {now_open}"
        );
        std::thread::sleep(ms(10));
    }
}

#[cfg(feature = "io")]
async fn traffic_allocates_nothing(timer: &Timer) {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let (socket, mut peer) = sockets().await;
    let mut socket = pairing_timer::io::IdleTimeout::with_timer(socket, HOUR, timer.clone());
    let mut echo = async || {
        let (byte, ()) =
            tokio::join!(biased; socket.read_u8(), async { peer.write_u8(1).await.unwrap() });
        socket.write_u8(byte.unwrap()).await.unwrap();
        peer.read_u8().await.unwrap();
    };
    echo().await;
    let before = (timer.stats().armed, allocations());
    for _ in 0..100 {
        echo().await;
    }
    assert_eq!(allocations(), before.1);
    assert_eq!(timer.stats().armed, before.0);
}

use std::collections::HashSet;

use futures::StreamExt;
use pairing_timer::delay_queue::channel;
use pairing_timer::{DelayMap, DelayQueue, Duration, Instant};

use crate::support::*;

on_every_driver! {
    async fn a_waiting_consumer_still_gets_what_a_drain_leaves(timer) {
        let (task, mut queue) = (Task::new(), timer.delay_queue());
        queue.insert("last", HOUR);
        let drained = queue.insert("drained", HOUR);
        assert!(task.poll(&mut queue.next()).is_pending());
        queue.reset(&drained, Duration::ZERO);
        assert!(queue.drain_expired().map(|item| item.key()).eq([drained]));
        queue.insert("next", ms(2));
        task.woken().await;
        assert_eq!(queue.next_expired().await.into_inner(), "next");
    }

    async fn a_consumer_that_has_taken_an_item_is_woken_for_a_new_first_item(timer) {
        type Way = fn(&mut DelayQueue<()>, &pairing_timer::delay_queue::Key);
        let ways: [Way; 4] = [
            |queue, _| _ = queue.insert((), ms(5)),
            |queue, _| _ = queue.insert_at((), Instant::now()),
            |queue, far| queue.reset(far, ms(5)),
            |queue, far| assert!(queue.try_reset_at(far, Instant::now() - ms(5))),
        ];
        for bring_forward in ways {
            let (mut queue, mut taken) = (timer.delay_queue(), 0);
            let far = queue.insert((), HOUR);
            queue.insert((), ms(1));
            std::future::poll_fn(|cx| {
                std::task::ready!(queue.poll_expired(cx));
                taken += 1;
                if taken == 2 {
                    return std::task::Poll::Ready(());
                }
                bring_forward(&mut queue, &far);
                std::task::Poll::Pending
            }).await;
        }
    }

    async fn draining_costs_no_wake_up_for_each_item(timer) {
        let (mut queue, task, past) = (timer.delay_queue(), Task::new(), Instant::now() - ms(1000));
        (0..1000).for_each(|n| _ = queue.insert_at(n, past));
        // The first item may wait for a turn.
        assert_eq!(queue.next_expired().await.into_inner(), 0);
        for n in 1..1000 {
            let item = task.poll(&mut std::future::poll_fn(|cx| queue.poll_expired(cx)));
            assert_eq!(item.map(|item| item.unwrap().into_inner()), std::task::Poll::Ready(n));
        }
        assert_eq!(task.wakes(), 0);
    }

    async fn huge_delays_wait_and_leave_near_items_alone(timer) {
        let mut queue = timer.delay_queue();
        let far = [3 * YEAR, Duration::MAX].map(|delay| queue.insert("far", delay));
        queue.insert_at("far", Instant::now() + 10_000 * YEAR);
        queue.insert("near", ms(2));
        assert_eq!(queue.next_expired().await.into_inner(), "near");
        queue.reset(&far[0], Duration::MAX);
        assert!(queue.try_reset(&far[1], Duration::MAX));
        assert!(timer.timeout(ms(2), queue.next_expired()).await.is_err());
        queue.reset(&far[1], ms(1));
        assert_eq!(queue.next_expired().await.key(), far[1]);
    }

    async fn a_stale_key_never_names_the_item_in_its_slot(timer) {
        let mut queue = timer.delay_queue();
        let a = queue.insert('a', ms(1));
        queue.next_expired().await;
        let when = Instant::now() + HOUR;
        let b = queue.insert_at('b', when);

        assert!(!queue.contains(&a) && queue.get(&a).is_none() && queue.get_mut(&a).is_none());
        assert!(!queue.try_reset(&a, ms(1)) && !queue.try_reset_at(&a, when) && queue.try_remove(&a).is_none());
        assert_panics_here("has expired or was removed", || queue.remove(&a));
        assert_panics_here("has expired or was removed", || queue.reset(&a, ms(1)));
        assert_panics_here("has expired or was removed", || queue.reset_at(&a, when));
        assert_panics_here("has expired or was removed", || queue.deadline(&a));
        assert_eq!((queue.len(), queue.get(&b), queue.deadline(&b)), (1, Some(&'b'), when));
    }

    async fn equal_deadlines_leave_first_in_first_out(timer) {
        let (mut queue, when) = (timer.delay_queue(), Instant::now() + ms(5));
        let mut keys: Vec<_> = (0..500).map(|n| queue.insert_at(n, when)).collect();
        queue.reset_at(&keys[0], when);
        keys.rotate_left(1);
        for key in keys {
            assert_eq!(queue.peek(), Some(key));
            assert_eq!(queue.next_expired().await.key(), key);
        }
    }

    async fn overdue_items_keep_their_order_and_deadlines(timer) {
        let (mut queue, now) = (timer.delay_queue(), Instant::now());
        for overdue in [20, 30, 10] {
            queue.insert_at(overdue, now - ms(overdue));
        }
        let left: Vec<_> = queue.map(|item| (item.deadline(), item.into_inner())).collect().await;
        assert_eq!(left, [30, 20, 10].map(|overdue| (now - ms(overdue), overdue)));
    }

    async fn the_consumer_is_woken_by_every_change_that_concerns_it(timer) {
        type Change = fn(&mut DelayQueue<()>, pairing_timer::delay_queue::Key);
        let changes: [Change; 6] = [
            |queue, key| _ = queue.remove(&key),
            |queue, _| _ = queue.pop(),
            |queue, _| queue.clear(),
            |queue, _| queue.retain(|_, ()| false),
            |queue, key| queue.reset_at(&key, Instant::now() - ms(1)),
            |queue, _| _ = queue.insert((), ms(1)),
        ];
        for (change, delay) in changes.into_iter().flat_map(|change| [(change, HOUR), (change, 1000 * YEAR)]) {
            let (task, mut queue) = (Task::new(), timer.delay_queue());
            let key = queue.insert_at((), Instant::now() + delay);
            assert!(task.poll(&mut queue.next()).is_pending());
            change(&mut queue, key);
            task.woken().await;
            assert!(task.poll(&mut queue.next()).is_ready());
        }
    }

    async fn a_due_item_can_still_be_reset_or_removed(timer) {
        let mut queue = timer.delay_queue();
        let [_, b, c] = ['a', 'b', 'c'].map(|item| queue.insert(item, ms(1)));
        timer.sleep(ms(5)).await;
        assert_eq!(queue.next_expired().await.into_inner(), 'a');
        queue.reset(&b, HOUR);
        assert_eq!(queue.remove(&c).into_inner(), 'c');
        assert!(Task::new().poll(&mut queue.next()).is_pending());
    }

    async fn a_fired_timer_does_not_release_the_next_item(timer) {
        let (task, mut queue) = (Task::new(), timer.delay_queue());
        let [near, _] = [HOUR, 2 * HOUR].map(|delay| queue.insert((), delay));
        assert!(task.poll(&mut queue.next()).is_pending());
        queue.reset(&near, ms(1));
        task.woken().await;
        queue.remove(&near);
        assert!(task.poll(&mut queue.next()).is_pending());
    }

    async fn next_expired_waits_while_the_queue_is_empty_and_is_cancel_safe(timer) {
        let (task, mut queue) = (Task::new(), timer.delay_queue());
        assert!(queue.next().await.is_none());
        assert!(task.poll(&mut Box::pin(queue.next_expired())).is_pending());
        let key = queue.insert(7, HOUR);
        task.woken().await;
        assert!(timer.timeout(ms(1), queue.next_expired()).await.is_err());
        queue.reset(&key, ms(1));
        assert_eq!(queue.next_expired().await.into_inner(), 7);
    }

    async fn draining_shares_the_thread(timer) {
        let mut queue = timer.delay_queue();
        (0..1000).for_each(|n| _ = queue.insert(n, Duration::ZERO));
        let other = tokio::spawn(async {});
        let (mut count, mut polls) = (queue.count(), 0);
        let counted = std::future::poll_fn(|cx| {
            polls += 1;
            std::pin::Pin::new(&mut count).poll(cx)
        });
        assert_eq!(counted.await, 1000);
        assert!(polls > 1, "it never yielded");
        // Where another worker may have the task, it takes its time.
        let alone = tokio::runtime::Handle::current().metrics().num_workers() == 1;
        assert!(other.is_finished() || !alone);
    }
}

/// A thread that has not been back to its runtime has not let the runtime's driver pass any deadline.
#[test]
fn a_zero_delay_and_an_overdue_item_wait_for_the_driver_as_in_tokio_util() {
    async fn is_ready_at_once(mut queue: impl futures::Stream + Unpin) -> bool {
        let at_once = Task::new().poll(&mut queue.next()).is_ready();
        assert!(at_once || or_hang(queue.next()).await.is_some());
        at_once
    }
    for (paused, delay) in [(true, ms(0)), (false, ms(0)), (false, ms(1))] {
        macro_rules! observe {
            ($new:expr, $it:pat => $insert:expr, $stream:expr) => {
                runtime(paused).block_on(async {
                    let $it = $new;
                    std::thread::sleep(ms(2));
                    _ = $insert;
                    std::thread::sleep(2 * delay);
                    is_ready_at_once($stream).await
                })
            };
        }
        let theirs =
            observe!(tokio_util::time::DelayQueue::new(), mut it => it.insert((), delay), it);
        let ours = [
            observe!(DelayQueue::new(), mut it => it.insert((), delay), it),
            observe!(DelayMap::new(), mut it => it.insert((), (), delay), it),
            observe!(channel(), (sender, it) => sender.insert((), delay), it),
        ];
        assert_eq!((theirs, ours), (paused, [paused; 3]), "{delay:?}");
    }
}

#[test]
fn an_item_that_is_older_than_its_queue_is_ready_at_once_as_in_tokio_util() {
    runtime(false).block_on(async {
        let (before, task) = (Instant::now(), Task::new());
        let mut theirs = tokio_util::time::DelayQueue::new();
        let (mut queue, mut map) = (DelayQueue::new(), DelayMap::new());
        let (sender, mut receiver) = channel();
        theirs.insert_at((), before);
        queue.insert_at((), before);
        map.insert_at((), (), before);
        sender.insert_at((), before).unwrap();
        assert!(task.poll(&mut theirs.next()).is_ready());
        assert!(task.poll(&mut queue.next()).is_ready());
        assert!(task.poll(&mut map.next()).is_ready());
        assert!(task.poll(&mut receiver.next()).is_ready());
    });
}

#[test]
fn a_queue_that_was_made_on_a_clock_that_is_ahead_gives_no_item_early() {
    let mut queue = runtime(true).block_on(async {
        tokio::time::advance(YEAR).await;
        DelayQueue::new()
    });
    runtime(true).block_on(async {
        let start = Instant::now();
        let delays = [Duration::ZERO, HOUR].map(|delay| (queue.insert((), delay), delay));
        for (key, delay) in delays {
            assert_eq!(queue.next_expired().await.key(), key);
            assert!(start.elapsed() >= delay);
        }
    });
}

/// The first item is one that the driver has passed. That must not release the second.
#[test]
fn a_backlog_ends_where_the_driver_has_got_to_as_in_tokio_util() {
    macro_rules! ready_at_once {
        ($queue:expr) => {
            runtime(false).block_on(async {
                let (mut queue, task) = ($queue, Task::new());
                queue.insert((), ms(1));
                tokio::time::sleep(ms(5)).await;
                queue.insert((), ms(2));
                std::thread::sleep(ms(5));
                [(); 2].map(|()| task.poll(&mut queue.next()).is_ready())
            })
        };
    }
    let theirs = ready_at_once!(tokio_util::time::DelayQueue::new());
    assert_eq!(
        [theirs, ready_at_once!(DelayQueue::new())],
        [[true, false]; 2]
    );
}

#[test]
fn outside_a_runtime_an_item_is_due_by_the_clock() {
    let (mut queue, (sender, mut receiver), task) = (DelayQueue::new(), channel(), Task::new());
    queue.insert((), Duration::ZERO);
    sender.insert((), Duration::ZERO).unwrap();
    assert!(task.poll(&mut queue.next()).is_ready());
    assert!(task.poll(&mut receiver.next()).is_ready());
}

#[tokio::test(start_paused = true)]
async fn an_old_queue_is_as_exact_as_a_new_one() {
    let mut queue = DelayQueue::new();
    for delay in [3 * YEAR, ms(3)].repeat(20) {
        let start = Instant::now();
        queue.insert((), delay);
        assert_eq!(queue.next_expired().await.deadline(), start + delay);
        assert_eq!(start.elapsed(), delay);
    }
}

#[test]
fn falling_deadlines_overflow_no_stack() {
    let (mut queue, now) = (DelayQueue::new(), Instant::now());
    (0..300_000)
        .rev()
        .for_each(|n| _ = queue.insert_at(n, now + ms(n)));
    assert!(
        std::iter::from_fn(|| queue.pop())
            .map(|item| item.into_inner())
            .eq(0..300_000)
    );
}

#[test]
fn keys_of_other_queues_and_of_cleared_items_are_stale() {
    let (mut queue, mut other) = (DelayQueue::new(), DelayQueue::default());
    let (old, foreign) = (queue.insert(1, HOUR), other.insert(2, HOUR));
    queue.clear();
    queue.insert(3, HOUR);
    assert!(!queue.contains(&old) && !queue.contains(&foreign));
}

#[test]
fn compacting_keeps_keys_and_order() {
    let (mut queue, when) = (DelayQueue::new(), Instant::now());
    let mut keys: Vec<_> = (0..9000).map(|n| (queue.insert_at(n, when), n)).collect();
    for divisor in [2, 3] {
        for (key, n) in keys.extract_if(.., |(_, n)| *n % divisor == 0) {
            assert_eq!(queue.remove(&key).into_inner(), n);
            assert!(!queue.contains(&key));
        }
        queue.compact();
        assert_eq!(queue.capacity(), keys.len());
    }
    let visited: HashSet<_> = queue.iter().map(|(key, &n)| (key, n)).collect();
    assert_eq!(visited, keys.iter().copied().collect());
    for (key, n) in keys {
        assert_eq!(queue.get(&key), Some(&n));
        assert_eq!(queue.pop().unwrap().key(), key);
        assert!(!queue.contains(&key));
    }
}

#[test]
fn capacity_follows_requests() {
    let mut queue = DelayQueue::with_capacity(10);
    assert_eq!(queue.capacity(), 10);
    let key = queue.insert(1, HOUR);
    queue.reserve(99);
    assert!(queue.capacity() >= 100);
    assert_panics_here("too many items", || queue.reserve(usize::MAX));
    queue.shrink_to_fit();
    assert_eq!((queue.capacity(), queue.get(&key)), (1, Some(&1)));
}

#[test]
fn a_value_whose_drop_panics_leaves_the_queue_usable() {
    struct PanicOnDrop(bool);
    impl Drop for PanicOnDrop {
        fn drop(&mut self) {
            assert!(!self.0, "boom");
        }
    }
    let mut queue = DelayQueue::new();
    let keys = [false, true, false].map(|panics| queue.insert(PanicOnDrop(panics), HOUR));
    assert_eq!(panic_message(|| queue.clear()), "boom");
    let key = queue.insert(PanicOnDrop(false), HOUR);
    assert!(keys.iter().all(|key| !queue.contains(key)));
    assert_eq!((queue.len(), queue.peek()), (1, Some(key)));
}

#[test]
fn a_queue_moved_to_a_slower_clock_releases_nothing_early() {
    let mut queue = DelayQueue::new();
    runtime(true).block_on(async {
        let [_, _] = [YEAR, 2 * YEAR].map(|delay| queue.insert((), delay));
        queue.next_expired().await;
    });
    runtime(false).block_on(async {
        queue.insert((), HOUR);
        assert!(Task::new().poll(&mut queue.next()).is_pending());
    });
}

#[test]
fn draining_needs_no_runtime_and_has_no_budget() {
    let drain = || {
        let (mut queue, now) = (DelayQueue::new(), Instant::now());
        for n in (0..5000).rev() {
            queue.insert_at(n, now - Duration::from_nanos(5000 - n));
            queue.insert_at(n, now + HOUR);
        }
        let mut due = queue.drain_expired().map(|item| item.into_inner());
        assert!(due.by_ref().take(10).eq(0..10));
        drop(due);
        assert!(
            queue
                .drain_expired()
                .map(|item| item.into_inner())
                .eq(10..5000)
        );
        assert_eq!(queue.len(), 5000);
    };
    drain();
    runtime(true).block_on(async { drain() });
}

#[tokio::test(start_paused = true)]
async fn draining_is_exact_and_ends_though_the_clock_moves_on() {
    let mut queue = DelayQueue::new();
    queue.insert("due", ms(1));
    queue.insert("a nanosecond later", ms(1) + Duration::from_nanos(1));
    tokio::time::advance(ms(1)).await;
    let due = queue.drain_expired();
    tokio::time::advance(HOUR).await;
    assert!(due.map(|item| item.into_inner()).eq(["due"]));
}

#[test]
fn retain_and_the_iterators_give_each_item_with_its_key() {
    let (mut queue, now) = (DelayQueue::new(), Instant::now());
    let keys: Vec<_> = (0..3000).map(|n| queue.insert_at(n, now + ms(n))).collect();
    let key_of = |n: u64| keys[n as usize % 10_000];
    queue.retain(|key, n| key == key_of(*n) && *n % 2 == 1);
    // Moves half of the items, so the keys that `retain` and the iterators give have new indices.
    queue.compact();
    queue.retain(|key, n| {
        assert_eq!(key, key_of(*n));
        *n += 10_000;
        *n % 3 == 0
    });
    for (key, n) in &mut queue {
        assert_eq!(key, key_of(*n));
        *n += 10_000;
    }

    let kept = (0..3000).filter(|n| n % 2 == 1 && (n + 10_000) % 3 == 0);
    let expected: HashSet<_> = kept.map(|n| (key_of(n), n + 20_000)).collect();
    assert_eq!([queue.iter().len(), queue.iter_mut().len()], [500; 2]);
    for (key, n) in &queue {
        assert_eq!(queue.deadline(&key), now + ms(n - 20_000));
    }
    assert_eq!(keys.iter().filter(|key| queue.contains(key)).count(), 500);
    assert_eq!(queue.into_iter().collect::<HashSet<_>>(), expected);
}

#[test]
fn a_panic_in_retain_leaves_the_queue_usable() {
    let mut queue = DelayQueue::new();
    (0..4).for_each(|n| _ = queue.insert(n, ms(n)));
    let mut visited = Vec::new();
    panic_message(|| {
        queue.retain(|_, n| {
            assert!(visited.len() < 2);
            visited.push(*n);
            false
        });
    });
    let left = std::iter::from_fn(|| queue.pop()).map(|item| item.into_inner());
    assert!(left.eq((0..4).filter(|n| !visited.contains(n))));
}

#[tokio::test(start_paused = true)]
async fn a_backlog_yields_about_as_often_as_tokio_utils() {
    /// Counts the items that a task takes with a fresh coop budget, before the queue yields.
    async fn taken_at_once(mut queue: impl futures::Stream + Unpin) -> usize {
        tokio::task::yield_now().await;
        std::iter::from_fn(|| futures::FutureExt::now_or_never(queue.next())?).count()
    }
    let (mut ours, mut theirs) = (DelayQueue::new(), tokio_util::time::DelayQueue::new());
    for n in 1..=1000 {
        ours.insert((), ms(n));
        theirs.insert((), ms(n));
    }
    tokio::time::advance(HOUR).await;
    let taken = [taken_at_once(ours).await, taken_at_once(theirs).await];
    assert!(taken.iter().all(|n| (120..=128).contains(n)), "{taken:?}");
}

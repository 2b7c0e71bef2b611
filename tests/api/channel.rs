//! The delay queue that many tasks fill.

use std::collections::BTreeMap;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

use futures::{FutureExt, StreamExt};
use pairing_timer::delay_queue::{Receiver, SendError, Sender, channel};
use pairing_timer::{DelayQueue, Duration, Instant};
use tokio::io::AsyncReadExt;
use tokio::time::advance;

use crate::support::*;

const _: () = {
    const fn half<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + std::fmt::Debug>() {}
    const fn error<T: std::error::Error>() {}
    /// `Send`, and none of the others.
    type Item = Box<dyn FnMut() + Send>;
    half::<(Sender<Item>, Receiver<Item>)>();
    error::<SendError<Item>>();
};

fn poll<T>(task: &Arc<Task>, receiver: &mut Receiver<T>) -> Poll<Option<T>> {
    task.poll(&mut receiver.next())
}

fn on_another_thread<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    thread::scope(|scope| scope.spawn(work).join().unwrap())
}

/// Fails if `test` deadlocks.
fn or_deadlock(test: impl FnOnce() + Send + 'static) {
    let (done, finished) = mpsc::channel();
    thread::spawn(move || {
        test();
        done.send(())
    });
    finished.recv_timeout(ms(60_000)).unwrap();
}

on_every_driver! {
    async fn items_come_in_order_and_not_early_and_then_it_ends(timer) {
        let ((sender, mut receiver), start) = (timer.delay_channel(), timer.now());
        for item in [(9, 'a'), (3, 'b'), (9, 'c'), (0, 'd'), (3, 'e')] {
            sender.clone().insert_at(item, start + ms(item.0)).unwrap();
        }
        drop(sender);
        let mut order = String::new();
        while let Some((millis, name)) = receiver.recv().await {
            assert!(timer.now() >= start + ms(millis));
            order.push(name);
        }
        assert_eq!((order.as_str(), receiver.recv().await), ("dbeac", None));
    }

    async fn a_thread_can_bring_a_waiting_receiver_forward(timer) {
        let ((sender, mut receiver), task) = (timer.delay_channel(), Task::new());
        let key = sender.insert("far", Duration::MAX).unwrap();
        sender.insert_at("never", timer.now() + 1000 * YEAR).unwrap();
        for expected in ["near", "far"] {
            assert!(poll(&task, &mut receiver).is_pending());
            let (start, wakes) = (timer.now(), task.wakes());
            on_another_thread(|| match expected {
                "near" => _ = sender.insert("near", ms(5)).unwrap(),
                _ => assert!(sender.reset(&key, ms(5))),
            });
            while task.wakes() == wakes {
                task.woken().await;
            }
            assert_eq!(receiver.recv().await, Some(expected));
            assert!(timer.now() >= start + ms(5));
        }
        assert!(timer.timeout(ms(2), receiver.recv()).await.is_err());
    }

    async fn a_zero_delay_is_ready_at_once(timer) {
        let ((sender, mut receiver), task) = (timer.delay_channel(), Task::new());
        // A multi-thread runtime can turn at any moment, so one try would show little.
        for _ in 0..20 {
            let key = sender.insert("reset", HOUR).unwrap();
            assert!(poll(&task, &mut receiver).is_pending());
            sender.insert("inserted", Duration::ZERO).unwrap();
            sender.reset(&key, Duration::ZERO);
            sender.insert_at("overdue", timer.now() - ms(5000)).unwrap();
            for expected in ["overdue", "inserted", "reset"] {
                assert_eq!(poll(&task, &mut receiver), Poll::Ready(Some(expected)));
            }
        }
    }

    async fn each_item_is_received_or_removed_exactly_once(timer) {
        const EACH: usize = 2000;
        let (sender, receiver) = timer.delay_channel();
        let threads = [0, 1, 2, 3].map(|thread| {
            let sender = sender.clone();
            thread::spawn(move || {
                let mut rng = fastrand::Rng::with_seed(thread as u64);
                let (mut keys, mut removed) = (Vec::new(), Vec::new());
                for n in thread * EACH..(thread + 1) * EACH {
                    keys.push(sender.insert(n, ms(rng.u64(..3))).unwrap());
                    let key = keys[rng.usize(keys.len().saturating_sub(20)..keys.len())];
                    match rng.u8(..4) {
                        0 => removed.extend(sender.remove(&key)),
                        1 => _ = sender.reset(&key, ms(rng.u64(..3))),
                        _ => {}
                    }
                }
                removed
            })
        });
        drop(sender);
        // A blocking task keeps a paused clock from advancing to the test's time limit.
        let removed = tokio::task::spawn_blocking(|| threads.map(|it| it.join().unwrap()).concat());
        let mut seen: Vec<_> = receiver.collect().await;
        seen.extend(removed.await.unwrap());
        seen.sort();
        assert!(seen.into_iter().eq(0..4 * EACH));
    }
}

#[tokio::test(start_paused = true)]
async fn random_programs_agree_with_a_sorted_model() {
    for seed in 0..50 {
        let (mut rng, task) = (fastrand::Rng::with_seed(seed), Task::new());
        let (sender, mut receiver) = channel();
        // The model maps a deadline, and the step that set it, to a value. A value indexes `keys`.
        let (mut model, mut keys) = (BTreeMap::new(), Vec::new());
        for step in 0..300 {
            let (now, delay) = (Instant::now(), ms(rng.u64(..8)));
            let (past, value) = (now - delay, rng.usize(..keys.len().max(1)));
            let mut take = || {
                let len = model.len();
                model.retain(|_, it| *it != value);
                model.len() < len
            };
            match (rng.u8(..9), keys.get(value)) {
                (0, Some(key)) => assert_eq!(sender.remove(key), take().then_some(value)),
                (kind @ (1 | 2), Some(key)) => {
                    let (was_there, deadline) = match kind {
                        1 => (sender.reset(key, delay), now + delay),
                        _ => (sender.reset_at(key, past), past),
                    };
                    assert_eq!(was_there, take());
                    model.extend(was_there.then_some(((deadline, step), value)));
                }
                (3, _) => advance(delay / 2_000_000 * 1_000_000).await,
                (4 | 5, _) => {
                    let due = model.first_entry().filter(|it| it.key().0 <= now);
                    let expected = due.map_or(Poll::Pending, |it| Poll::Ready(Some(it.remove())));
                    assert_eq!(poll(&task, &mut receiver), expected, "seed {seed}");
                }
                _ => {
                    model.insert((now + delay, step), keys.len());
                    keys.push(sender.insert(keys.len(), delay).unwrap());
                }
            }
            assert_eq!([sender.len(), receiver.len()], [model.len(); 2]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_that_leaves_the_earliest_deadline_alone_wakes_nobody() {
    let ((sender, mut receiver), task) = (channel(), Task::new());
    sender.insert(0, ms(10)).unwrap();
    assert!(poll(&task, &mut receiver).is_pending());
    let [equal, later] = [10, 20].map(|n| sender.clone().insert(n, ms(n)).unwrap());
    assert!(sender.reset(&later, ms(15)) && sender.remove(&equal).is_some());
    advance(ms(9)).await;
    assert_eq!(task.wakes(), 0);
    advance(ms(1)).await;
    task.woken().await;
    assert_eq!(poll(&task, &mut receiver), Poll::Ready(Some(0)));
}

#[tokio::test(start_paused = true)]
async fn the_latest_waker_is_woken_by_an_insert_and_by_the_last_senders_drop() {
    let ((sender, mut receiver), old, new) = (channel(), Task::new(), Task::new());
    assert!(poll(&old, &mut receiver).is_pending() && poll(&new, &mut receiver).is_pending());
    let (key, last) = (sender.insert((), HOUR).unwrap(), sender.clone());
    assert_eq!((old.wakes(), new.wakes()), (0, 1));
    sender.remove(&key);
    assert!(poll(&new, &mut receiver).is_pending());
    drop(sender);
    assert_eq!(new.wakes(), 1);
    drop(last);
    assert_eq!(
        (new.wakes(), poll(&new, &mut receiver)),
        (2, Poll::Ready(None))
    );
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_recv_loses_nothing() {
    let ((sender, mut receiver), start) = (channel(), Instant::now());
    sender.insert("job", ms(10)).unwrap();
    for _ in 0..3 {
        assert!(tokio::time::timeout(ms(3), receiver.recv()).await.is_err());
    }
    assert_eq!(
        (receiver.recv().await, start.elapsed()),
        (Some("job"), ms(10))
    );
}

#[tokio::test(start_paused = true)]
async fn a_removed_item_does_not_move_a_paused_clock() {
    let ((sender, mut receiver), start) = (channel(), Instant::now());
    let key = sender.insert((), ms(10_000)).unwrap();
    tokio::spawn(async move { receiver.recv().await });
    tokio::task::yield_now().await;
    sender.remove(&key);
    let (done, finished) = tokio::sync::oneshot::channel();
    thread::spawn(|| {
        thread::sleep(ms(20));
        done.send(())
    });
    finished.await.unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[test]
fn a_key_from_elsewhere_names_nothing() {
    let [(sender, _receiver), (other, _other_receiver)] = [channel(), channel()];
    sender.insert('a', HOUR).unwrap();
    for key in [
        other.insert('b', HOUR).unwrap(),
        DelayQueue::new().insert('c', HOUR),
    ] {
        assert!(sender.remove(&key).is_none() && !sender.reset(&key, HOUR));
    }
    assert_eq!(sender.len(), 1);
}

#[test]
fn dropping_the_receiver_drops_the_items_and_refuses_more() {
    let ((sender, receiver), value) = (channel(), Arc::new(7));
    let key = sender.insert(Arc::clone(&value), HOUR).unwrap();
    drop(receiver);
    assert_eq!((Arc::strong_count(&value), sender.len()), (1, 0));
    assert!(sender.remove(&key).is_none() && !sender.reset(&key, HOUR));
    assert_eq!(
        sender.insert(value.clone(), HOUR),
        Err(SendError(value.clone()))
    );
    assert_eq!(
        sender.insert_at(value.clone(), Instant::now()),
        Err(SendError(value))
    );
}

/// A value or a waker that takes its channel's lock when it is woken or dropped, and counts that.
struct UsesChannel(Sender<UsesChannel>, Arc<AtomicUsize>);

impl UsesChannel {
    fn use_channel(&self) {
        self.0.len();
        self.1.fetch_add(1, SeqCst);
    }
}

impl Wake for UsesChannel {
    fn wake(self: Arc<Self>) {
        self.use_channel();
    }
}

impl Drop for UsesChannel {
    fn drop(&mut self) {
        self.use_channel();
    }
}

#[test]
fn values_and_wakers_may_use_the_channel() {
    or_deadlock(|| {
        let ((sender, mut receiver), uses) = (channel(), Arc::new(AtomicUsize::new(0)));
        let new = || UsesChannel(sender.clone(), Arc::clone(&uses));
        let mut wait = || {
            let waker = Waker::from(Arc::new(new()));
            assert!(
                receiver
                    .poll_recv(&mut Context::from_waker(&waker))
                    .is_pending()
            );
        };
        wait();
        wait();
        assert_eq!(uses.swap(0, SeqCst), 1, "a waker was replaced");
        let key = sender.insert(new(), HOUR).unwrap();
        assert_eq!(uses.swap(0, SeqCst), 2, "a waker was woken and dropped");
        wait();
        sender.reset(&key, HOUR / 2);
        wait();
        sender.remove(&key);
        sender.insert(new(), HOUR).unwrap();
        wait();
        drop(receiver);
        assert!(sender.insert(new(), HOUR).is_err());
        assert_eq!(Arc::strong_count(&uses), 1);
    });
}

#[test]
fn a_delay_counts_on_the_receivers_paused_clock_wherever_the_sender_is() {
    let (own, other) = (runtime(true), runtime(true));
    own.block_on(async { advance(HOUR).await });
    other.block_on(async { advance(YEAR).await });
    let made_inside = own.block_on(async { channel() });
    let mut moved = other.block_on(async { channel() });
    own.block_on(async { assert!(moved.1.recv().now_or_never().is_none()) });
    for (sender, mut receiver) in [made_inside, moved] {
        sender.insert(10, ms(10)).unwrap();
        other.block_on(async { sender.insert(20, ms(20)).unwrap() });
        own.block_on(or_hang(async {
            let start = Instant::now();
            for millis in [10, 20] {
                assert_eq!(
                    (receiver.recv().await, start.elapsed()),
                    (Some(millis), ms(millis))
                );
            }
        }));
    }
}

#[test]
fn a_paused_sender_does_not_delay_a_receiver_on_the_real_clock() {
    let (own, paused) = (workers(), runtime(true));
    let (sender, mut receiver) = own.block_on(async { channel() });
    paused.block_on(async {
        advance(YEAR).await;
        sender.insert((), ms(1)).unwrap();
    });
    assert_eq!(own.block_on(or_hang(receiver.recv())), Some(()));
}

#[test]
fn no_item_is_early_after_a_move_to_a_clock_that_is_behind() {
    let (sender, mut receiver) = channel();
    runtime(true).block_on(async {
        sender.insert("first", YEAR).unwrap();
        receiver.recv().await;
    });
    runtime(true).block_on(async {
        let deadline = Instant::now() + HOUR;
        sender.insert_at("second", deadline).unwrap();
        assert_eq!(receiver.recv().await, Some("second"));
        assert!(Instant::now() >= deadline);
    });
}

struct InsertOnDrop(Sender<()>);

impl Drop for InsertOnDrop {
    fn drop(&mut self) {
        self.0.insert((), ms(1)).unwrap();
    }
}

#[test]
fn a_threads_last_destructor_can_insert() {
    thread_local!(static LAST: std::cell::OnceCell<InsertOnDrop> = const { std::cell::OnceCell::new() });
    runtime(false).block_on(async {
        let (sender, receiver) = channel();
        on_another_thread(|| {
            // tokio's thread-local is first used after this one, and so destroyed before it.
            LAST.with(|last| _ = last.set(InsertOnDrop(sender.clone())));
            sender.insert((), ms(1)).unwrap();
        });
        drop(sender);
        assert_eq!(or_hang(receiver.count()).await, 2);
    });
}

#[test]
fn a_task_that_another_runtime_refuses_can_insert_as_it_is_dropped() {
    let (own, ended) = (runtime(false), workers().handle().clone());
    let (sender, receiver) = own.block_on(async { channel() });
    let (guard, entered) = (InsertOnDrop(sender), ended.enter());
    tokio::spawn(async move { drop(guard) });
    drop(entered);
    assert_eq!(own.block_on(or_hang(receiver.count())), 1);
}

#[test]
fn a_loop_of_zero_delays_lets_other_tasks_run() {
    async fn test() {
        let ((sender, mut receiver), has_run) = (channel(), AtomicBool::new(false));
        let busy = async {
            for _ in 0..10_000 {
                sender.insert((), Duration::ZERO).unwrap();
                receiver.recv().await;
            }
            assert!(has_run.load(SeqCst));
        };
        futures::join!(busy, async { has_run.store(true, SeqCst) });
    }
    runtime(false).block_on(test());
    futures::executor::block_on(test());
}

#[test]
fn a_loop_of_zero_delays_lets_a_socket_be_read_within_a_budget() {
    async fn steps_before_a_read(timer: pairing_timer::Timer) -> usize {
        let ((sender, mut receiver), mut socket) = (timer.delay_channel(), a_byte_in_a_socket());
        let reader = tokio::spawn(async move { socket.read_u8().await.unwrap() });
        let mut steps = 0;
        while !reader.is_finished() && steps < 1000 {
            sender.insert((), Duration::ZERO).unwrap();
            // Waking the task keeps tokio's own yield from leading to an I/O poll.
            let restless = std::future::poll_fn(|cx| {
                cx.waker().wake_by_ref();
                receiver.poll_recv(cx)
            });
            restless.await;
            steps += 1;
        }
        steps
    }
    for timer in timers() {
        let (runtime, test) = (runtime(false), or_hang(steps_before_a_read(timer.clone())));
        let steps = runtime.block_on(runtime.spawn(test)).unwrap();
        // The turn that wakes the reader may put it behind one more poll of the loop.
        assert!(steps <= 2 * 128 + 2, "{steps} steps on {timer:?}");
    }
}

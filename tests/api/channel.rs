//! The delay queue that many tasks fill.

use std::collections::BTreeMap;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

use futures::{FutureExt, StreamExt};
use pairing_timer::delay_queue::{Receiver, SendError, Sender, WeakSender, channel};
use pairing_timer::{DelayQueue, Duration, Instant};
use tokio::io::AsyncReadExt;
use tokio::time::advance;

use crate::support::*;

const _: () = {
    const fn half<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + std::fmt::Debug>() {}
    const fn error<T: std::error::Error>() {}
    /// `Send`, and none of the others.
    type Item = Box<dyn FnMut() + Send>;
    half::<(Sender<Item>, WeakSender<Item>, Receiver<Item>)>();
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

    async fn an_overdue_item_goes_ahead_of_those_that_are_already_due(timer) {
        let ((sender, mut receiver), start) = (timer.delay_channel(), timer.now());
        for name in ["a", "b", "c"] {
            sender.insert_at(name, start).unwrap();
        }
        assert_eq!(receiver.recv().await, Some("a"));
        sender.insert_at("equal", start).unwrap();
        sender.insert_at("overdue", start - ms(5)).unwrap();
        assert_eq!(receiver.take(4).collect::<Vec<_>>().await, ["overdue", "b", "c", "equal"]);
    }

    async fn a_closed_channel_gives_each_item_when_it_is_due_and_then_ends(timer) {
        let ((sender, mut receiver), start) = (timer.delay_channel(), timer.now());
        let [removed, reset] = [1, 5].map(|n| sender.insert(n, HOUR).unwrap());
        sender.insert_at(3, start + ms(3)).unwrap();
        receiver.close();
        assert_eq!(sender.insert(0, ms(1)), Err(SendError(0)));
        assert_eq!(sender.insert_at(0, start), Err(SendError(0)));
        assert!(sender.remove(&removed) == Some(1) && sender.reset_at(&reset, start + ms(5)));
        for millis in [3, 5] {
            assert_eq!(receiver.recv().await, Some(millis));
            assert!(timer.now() >= start + ms(millis));
        }
        assert_eq!(receiver.recv().await, None);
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
            match (rng.u8(..10), keys.get(value)) {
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
                (6, _) => {
                    model.insert((past, step), keys.len());
                    keys.push(sender.insert_at(keys.len(), past).unwrap());
                }
                _ => {
                    model.insert((now + delay, step), keys.len());
                    keys.push(sender.insert(keys.len(), delay).unwrap());
                }
            }
            assert_eq!([sender.len(), receiver.len()], [model.len(); 2]);
        }
        assert!((receiver.drain().map(|it| it.into_inner())).eq(model.into_values()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_zero_delay_is_ready_at_once_on_a_paused_clock() {
    let (sender, mut receiver) = channel();
    sender.insert((), Duration::ZERO).unwrap();
    assert_eq!(receiver.recv().now_or_never(), Some(Some(())));
}

#[test]
fn draining_gives_every_item_in_order_and_keeps_those_that_it_has_not_given() {
    let ((sender, mut receiver), now) = (channel(), Instant::now());
    let insert = |n: u64| {
        let when = now + HOUR + ms(n * 7 % 10);
        (when, n, sender.insert_at(n, when).unwrap())
    };
    let mut expected: Vec<_> = (0..100).map(insert).collect();
    expected.sort_by_key(|&(when, n, _)| (when, n));
    receiver.close();
    for part in expected.chunks(60) {
        let drained = receiver.drain().take(60);
        let drained = drained.map(|it| (it.deadline(), *it.get_ref(), it.key()));
        assert_eq!(drained.collect::<Vec<_>>(), part);
    }
    assert_eq!(sender.remove(&expected[0].2), None);
    assert_eq!(receiver.recv().now_or_never(), Some(None));
}

#[test]
fn draining_an_open_channel_ends_though_each_item_is_put_back() {
    let (sender, mut receiver) = channel();
    (0..3).for_each(|n| _ = sender.insert(n, HOUR).unwrap());
    let put_back = (receiver.drain().take(10)).map(|it| sender.insert(it.into_inner(), HOUR));
    assert_eq!((put_back.count(), sender.len()), (3, 3));
}

#[tokio::test(start_paused = true)]
async fn a_task_that_was_waiting_is_woken_after_a_close_or_a_drain() {
    let ((sender, mut receiver), task) = (channel(), Task::new());
    (0..2).for_each(|n| _ = sender.insert(n, ms(10)).unwrap());
    assert!(poll(&task, &mut receiver).is_pending());
    assert_eq!(receiver.drain().next().unwrap().into_inner(), 0);
    or_hang(task.woken()).await;
    assert_eq!(receiver.recv().await, Some(1));

    assert!(poll(&task, &mut receiver).is_pending());
    receiver.close();
    or_hang(task.woken()).await;
    assert_eq!(poll(&task, &mut receiver), Poll::Ready(None));
}

#[test]
fn an_insert_that_races_with_a_close_is_refused_or_kept() {
    for round in 0..20 {
        let (sender, mut receiver) = channel();
        thread::scope(|scope| {
            let fill = || {
                (0..5000)
                    .take_while(|_| sender.insert((), HOUR).is_ok())
                    .count()
            };
            let threads = [scope.spawn(fill), scope.spawn(fill)];
            while receiver.len() < round {
                thread::yield_now();
            }
            receiver.close();
            let drained = receiver.drain().count();
            let accepted = threads.map(|it| it.join().unwrap());
            assert_eq!(drained, accepted.iter().sum::<usize>());
        });
    }
}

#[test]
fn a_weak_sender_upgrades_when_tokios_does() {
    macro_rules! observe {
        ($channel:expr) => {{
            let (sender, mut receiver) = $channel;
            let weak = sender.downgrade().clone();
            let upgraded = weak.upgrade().unwrap();
            drop(sender);
            let while_upgraded = (weak.upgrade().is_some(), receiver.recv().now_or_never());
            receiver.close();
            let after_close = weak.upgrade().is_some();
            drop(upgraded);
            (while_upgraded, after_close, weak.upgrade().is_some())
        }};
    }
    assert_eq!(
        observe!(channel::<()>()),
        observe!(tokio::sync::mpsc::unbounded_channel::<()>())
    );
}

#[tokio::test(start_paused = true)]
async fn a_worker_that_puts_jobs_back_through_a_weak_sender_sees_the_end() {
    let (sender, mut receiver) = channel();
    let retries = sender.downgrade();
    sender.insert(1, ms(10)).unwrap();
    let worker = tokio::spawn(async move {
        let mut attempts = Vec::new();
        while let Some(attempt) = receiver.recv().await {
            attempts.push(attempt);
            if let Some(sender) = retries.upgrade() {
                sender.insert(attempt + 1, ms(10)).unwrap();
            }
        }
        attempts
    });
    tokio::time::sleep(ms(25)).await;
    drop(sender);
    assert_eq!(or_hang(worker).await.unwrap(), [1, 2, 3]);
}

/// The channel frees the memory of each burst, which moves the items that outlast it.
#[tokio::test(start_paused = true)]
async fn keys_and_order_outlast_bursts() {
    let ((sender, mut receiver), end) = (channel(), Instant::now() + HOUR);
    let (mut stale, mut lasting) = (Vec::new(), Vec::new());
    for size in [20_000, 5000, 5000] {
        for _ in 0..size / 100 {
            stale.extend((0..100).map(|_| sender.insert(None, ms(1)).unwrap()));
            lasting.push(sender.insert_at(Some(lasting.len()), end).unwrap());
        }
        for _ in 0..size {
            assert_eq!(receiver.recv().await, Some(None));
        }
        for _ in 0..2 {
            assert!(
                tokio::time::timeout(ms(60_000), receiver.recv())
                    .await
                    .is_err()
            );
        }
    }
    assert!(stale.iter().all(|key| sender.remove(key).is_none()));
    assert_eq!(sender.remove(&lasting[299]), Some(Some(299)));
    assert!(sender.reset_at(&lasting[100], end));
    receiver.close();
    let order: Vec<_> = receiver.by_ref().map(Option::unwrap).collect().await;
    assert!(order.into_iter().eq((0..100).chain(101..299).chain([100])));
    assert!(lasting.iter().all(|key| !sender.reset(key, HOUR)));
}

/// The clock moves so fast that the receiver frees memory while the thread inserts and removes.
#[tokio::test(start_paused = true)]
async fn freeing_memory_loses_no_item_that_is_inserted_meanwhile() {
    let ((sender, mut receiver), never) = (channel(), Instant::now() + 1000 * YEAR);
    let bursts = thread::spawn(move || {
        for _ in 0..20 {
            let insert = |n| sender.insert_at([n; 1000], never).unwrap();
            let mut keys = Vec::from_iter((0..1000).map(|n| (n, insert(n))));
            while let Some((n, key)) = keys.pop() {
                let extra = insert(-n);
                assert_eq!(sender.remove(&key).unwrap()[0], n);
                assert_eq!(sender.remove(&extra).unwrap()[0], -n);
            }
        }
    });
    while !bursts.is_finished() {
        assert!(receiver.recv().now_or_never().flatten().is_none());
        advance(HOUR).await;
    }
    bursts.join().unwrap();
}

#[test]
fn a_backlog_lets_other_tasks_run_in_any_executor() {
    async fn test() {
        let (now, has_run) = (Instant::now(), AtomicBool::new(false));
        let (sender, receiver) = channel();
        (0..1000).for_each(|n| _ = sender.insert_at(n, now).unwrap());
        let busy = async {
            assert_eq!(receiver.take(1000).count().await, 1000);
            assert!(has_run.load(SeqCst));
        };
        futures::join!(busy, async { has_run.store(true, SeqCst) });
    }
    runtime(false).block_on(test());
    futures::executor::block_on(test());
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
async fn items_that_have_left_do_not_move_a_paused_clock() {
    let start = Instant::now();
    for count in [1, 5000] {
        let (sender, mut receiver) = channel();
        let keys: Vec<_> = (0..count).map(|n| sender.insert(n, HOUR)).collect();
        tokio::spawn(async move { receiver.recv().await });
        tokio::task::yield_now().await;
        assert!(keys.iter().flatten().all(|it| sender.remove(it).is_some()));

        let (other, mut drained) = channel();
        other.insert((), HOUR).unwrap();
        assert!(drained.recv().now_or_never().is_none());
        assert_eq!(drained.drain().count(), 1);

        let (done, finished) = tokio::sync::oneshot::channel();
        thread::spawn(|| {
            thread::sleep(ms(20));
            done.send(())
        });
        finished.await.unwrap();
        assert_eq!(start.elapsed(), Duration::ZERO);
    }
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
            for _ in 0..300 {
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

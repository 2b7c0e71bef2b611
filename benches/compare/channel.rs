//! Tasks on two workers fill a delay queue, and one task takes the items as they fall due.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use pairing_timer::delay_queue;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::case::{Case, Contender, OURS};
use crate::harness::{self, K};

/// Delays are spread evenly up to this.
const LONGEST_DELAY: Duration = Duration::from_millis(20);
/// A sender yields after this many inserts, as it would on running out of tokio's budget.
const INSERTS_BETWEEN_YIELDS: usize = 128;

trait Insert: Fn(u64, Duration) + Clone + Send + 'static {}

impl<F: Fn(u64, Duration) + Clone + Send + 'static> Insert for F {}

trait Receive: Send + 'static {
    fn recv(&mut self) -> impl Future<Output = u64> + Send;
}

fn ours() -> (impl Insert, impl Receive) {
    let (sender, receiver) = delay_queue::channel();
    let insert = move |item, delay| _ = sender.insert(item, delay).unwrap();
    (insert, receiver)
}

impl Receive for delay_queue::Receiver<u64> {
    async fn recv(&mut self) -> u64 {
        self.recv().await.unwrap()
    }
}

/// An mpsc channel feeds tokio-util's queue, which the receiving task owns, so an item crosses only
/// one channel. It gives less than the others: a sender gets no key to remove or reset an item with.
struct FedQueue {
    inserts: mpsc::UnboundedReceiver<(u64, Instant)>,
    batch: Vec<(u64, Instant)>,
    queue: tokio_util::time::DelayQueue<u64>,
}

fn fed_queue() -> (impl Insert, impl Receive) {
    let (sender, inserts) = mpsc::unbounded_channel();
    let insert = move |item, delay| sender.send((item, Instant::now() + delay)).unwrap();
    let receiver = FedQueue {
        inserts,
        batch: Vec::new(),
        queue: Default::default(),
    };
    (insert, receiver)
}

impl Receive for FedQueue {
    async fn recv(&mut self) -> u64 {
        loop {
            tokio::select! {
                biased;
                Some(item) = self.queue.next() => return item.into_inner(),
                1.. = self.inserts.recv_many(&mut self.batch, K) => {
                    for (item, deadline) in self.batch.drain(..) {
                        self.queue.insert_at(item, deadline);
                    }
                }
            }
        }
    }
}

/// futures-delay-queue's receiver, as a function, because its type names a crate that it does not export.
struct TaskPerItem<R>(R);

fn task_per_item() -> (impl Insert, impl Receive) {
    let (queue, receiver) = futures_delay_queue::delay_queue();
    let queue = Arc::new(queue);
    let insert = move |item, delay| _ = queue.insert(item, delay);
    (insert, TaskPerItem(move || receiver.receive()))
}

impl<F: Future<Output = Option<u64>> + Send + 'static, R: Fn() -> F + Send + 'static> Receive
    for TaskPerItem<R>
{
    async fn recv(&mut self) -> u64 {
        self.0().await.unwrap()
    }
}

pub fn cases() -> Vec<Case> {
    let case = |senders: usize| {
        let contenders = vec![
            Contender::new(OURS, move |size| run(ours, senders, size)),
            Contender::new("mpsc + tokio-util", move |size| {
                run(fed_queue, senders, size)
            }),
            Contender::new("futures-delay-queue", move |size| {
                run(task_per_item, senders, size)
            }),
        ];
        Case::new(
            format!("channel/senders-{senders}"),
            &[K, 100 * K],
            contenders,
        )
        .metrics(&["processor ns", "ms a batch"])
        .rounds(5)
    };
    [1, 2, 8].map(case).into()
}

/// The senders insert a batch of `size` items between them, and the next batch starts when all have
/// been received. Returns the processor time for an item, and the time that a batch takes.
fn run<S: Insert, R: Receive>(open: fn() -> (S, R), senders: usize, size: usize) -> [f64; 2] {
    let runtime = harness::warm(harness::two_workers());
    let batches = (10 * K).div_ceil(size).clamp(2, 10);
    let program = async move {
        let (insert, mut receiver) = open();
        let mut rng = harness::rng();
        for _ in 0..batches {
            for first in 0..senders {
                let items = (first as u64..size as u64).step_by(senders);
                tokio::spawn(send(insert.clone(), items, rng.fork()));
            }
            let mut sum = 0;
            for _ in 0..size {
                sum += receiver.recv().await;
            }
            assert_eq!(sum, (0..size as u64).sum::<u64>());
        }
    };
    let start = Instant::now();
    let processor = harness::cpu_time(|| runtime.block_on(runtime.spawn(program)).unwrap());
    [
        processor / (batches * size) as f64,
        start.elapsed().as_secs_f64() * 1e3 / batches as f64,
    ]
}

async fn send(insert: impl Insert, items: impl Iterator<Item = u64>, mut rng: fastrand::Rng) {
    for (count, item) in (1..).zip(items) {
        insert(
            item,
            Duration::from_nanos(rng.u64(..LONGEST_DELAY.as_nanos() as u64)),
        );
        if count % INSERTS_BETWEEN_YIELDS == 0 {
            tokio::task::yield_now().await;
        }
    }
}

//! The heap alone: against the other pairing heaps, and against heaps in arrays.

use std::cell::Cell;
use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::hint::black_box;

use orx_priority_queue::{
    PriorityQueue, PriorityQueueDecKey, QuaternaryHeap, QuaternaryHeapOfIndices,
};
#[cfg(feature = "variants")]
use pairing_timer::heap::Variant;
use pairing_timer::heap::{Arena, Handle, Heap};

use crate::case::{Case, Contender};
use crate::harness::{self, time_each};

#[derive(Clone, Copy, PartialEq)]
enum Load {
    /// Insert n random keys, then delete the minimum n times.
    Sort,
    /// Delete the minimum, and insert it again a random amount later.
    Hold,
    /// Delete the minimum, and insert a key above all others.
    Fifo,
    /// As `Hold`, with eight keys lowered in between.
    Decrease,
}

pub fn cases() -> Vec<Case> {
    let loads = [
        ("sort", Load::Sort),
        ("hold", Load::Hold),
        ("fifo", Load::Fifo),
        ("decrease-key", Load::Decrease),
    ];
    let sizes: Vec<_> = (10..=22).step_by(2).map(|power| 1 << power).collect();
    let case = |(name, load)| {
        // A round is timed with plain keys, then run again with keys that count.
        macro_rules! contender {
            ($name:expr, $new:expr) => {
                Contender::new($name, move |size| {
                    let [time, ..] = run::<u64>($new(size), load, size);
                    let [_, comparisons, links] = run::<Counted>($new(size), load, size);
                    [time, comparisons, links]
                        .into_iter()
                        .flatten()
                        .collect::<Vec<_>>()
                })
            };
        }
        let mut all = vec![contender!("pure", |_| Pairing::new(Heap::new()))];
        #[cfg(feature = "variants")]
        for (name, variant) in [
            ("standard", Variant::Standard),
            ("multipass", Variant::Multipass),
            ("lazy", Variant::Lazy),
        ] {
            all.push(contender!(name, |_| Pairing::new(Heap::with_variant(
                variant
            ))));
        }
        all.push(contender!("BinaryHeap", |_| BinaryHeap::new()));
        all.push(match load {
            Load::Decrease => contender!("4-ary", QuaternaryHeapOfIndices::with_index_bound),
            _ => contender!("4-ary", |_| QuaternaryHeap::new()),
        });
        Case::new(format!("heap/{name}"), &sizes, all)
            .metrics(&["ns", "comparisons", "links"])
            .rounds(3)
    };
    loads.map(case).into()
}

thread_local!(static COMPARISONS: Cell<u64> = const { Cell::new(0) });

trait Key: Copy + Ord + From<u64> + Into<u64> {}
impl<K: Copy + Ord + From<u64> + Into<u64>> Key for K {}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Counted(u64);

impl Ord for Counted {
    fn cmp(&self, other: &Self) -> Ordering {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Counted {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<u64> for Counted {
    fn from(key: u64) -> Self {
        Self(key)
    }
}

impl From<Counted> for u64 {
    fn from(key: Counted) -> Self {
        key.0
    }
}

trait Subject<K> {
    type Handle: Copy;

    fn push(&mut self, item: usize, key: K) -> Self::Handle;
    fn pop(&mut self) -> Option<(K, usize)>;
    /// A heap with no decrease-key pushes the item again, and the load skips the stale copy.
    fn decrease(&mut self, _: Self::Handle, item: usize, key: K) {
        self.push(item, key);
    }
    fn links(&self) -> Option<u64> {
        None
    }
}

struct Pairing<K>(Arena<K, usize>, Heap);

impl<K> Pairing<K> {
    fn new(heap: Heap) -> Self {
        Self(Arena::new(), heap)
    }
}

impl<K: Key> Subject<K> for Pairing<K> {
    type Handle = Handle;

    fn push(&mut self, item: usize, key: K) -> Handle {
        self.1.insert(&mut self.0, key, item)
    }

    fn pop(&mut self) -> Option<(K, usize)> {
        self.1.delete_min(&mut self.0)
    }

    fn decrease(&mut self, handle: Handle, _: usize, key: K) {
        self.1.decrease_key(&mut self.0, handle, key).unwrap();
    }

    #[cfg(feature = "variants")]
    fn links(&self) -> Option<u64> {
        Some(self.0.links())
    }
}

impl<K: Key> Subject<K> for BinaryHeap<Reverse<(K, usize)>> {
    type Handle = ();

    fn push(&mut self, item: usize, key: K) {
        self.push(Reverse((key, item)));
    }

    fn pop(&mut self) -> Option<(K, usize)> {
        self.pop().map(|Reverse(entry)| entry)
    }
}

impl<K: Key> Subject<K> for QuaternaryHeap<usize, K> {
    type Handle = ();

    fn push(&mut self, item: usize, key: K) {
        PriorityQueue::push(self, item, key);
    }

    fn pop(&mut self) -> Option<(K, usize)> {
        PriorityQueue::pop(self).map(|(item, key)| (key, item))
    }
}

impl<K: Key> Subject<K> for QuaternaryHeapOfIndices<usize, K> {
    type Handle = ();

    fn push(&mut self, item: usize, key: K) {
        PriorityQueue::push(self, item, key);
    }

    fn pop(&mut self) -> Option<(K, usize)> {
        PriorityQueue::pop(self).map(|(item, key)| (key, item))
    }

    fn decrease(&mut self, (): (), item: usize, key: K) {
        self.decrease_key(&item, key);
    }
}

/// Returns the time, comparisons and links of one heap operation, over the heap's whole life.
fn run<K: Key>(mut heap: impl Subject<K>, load: Load, size: usize) -> [Option<f64>; 3] {
    const RANGE: u64 = 1 << 40;
    let (mut rng, mut operations) = (harness::rng(), 0_u64);
    // Only a load that lowers keys keeps track of them.
    let mut items = Vec::with_capacity(size);
    let steps = match load {
        Load::Sort => 0,
        Load::Hold | Load::Fifo => size,
        Load::Decrease => size / 4,
    };
    let lives = (1_usize << 18).div_ceil(size);
    COMPARISONS.set(0);
    let time = time_each(lives, |_| {
        items.clear();
        for item in 0..size {
            let key = if load == Load::Fifo {
                item as u64
            } else {
                rng.u64(..RANGE)
            };
            let handle = heap.push(item, key.into());
            items.extend((load == Load::Decrease).then_some((handle, key)));
        }
        for step in 0..steps + size {
            let (min, item) = loop {
                let (key, item) = heap.pop().unwrap();
                if load != Load::Decrease || items[item].1 == key.into() {
                    break black_box((key.into(), item));
                }
            };
            if step >= steps {
                continue;
            }
            let key = min
                + if load == Load::Fifo {
                    size as u64
                } else {
                    1 + rng.u64(..RANGE)
                };
            let handle = heap.push(item, key.into());
            if load == Load::Decrease {
                items[item] = (handle, key);
                for _ in 0..8 {
                    let item = rng.usize(..size);
                    let (handle, key) = &mut items[item];
                    *key -= rng.u64(..=(*key - min) / 4);
                    heap.decrease(*handle, item, (*key).into());
                }
                operations += 8;
            }
        }
        while heap.pop().is_some() {}
        operations += 2 * (steps + size) as u64;
    });
    let totals = [
        Some(time * lives as f64),
        Some(COMPARISONS.get() as f64),
        heap.links().map(|links| links as f64),
    ];
    totals.map(|total| Some(total? / operations as f64))
}

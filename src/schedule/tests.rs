use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::heap::slab::Slab;

/// A schedule beside a sorted map from `(deadline, turn)` to node.
struct Pair {
    slab: Slab<PackedRank, (Tick, u64)>,
    schedule: Schedule<Index>,
    model: BTreeMap<(Tick, u64), Index>,
    turn: u64,
}

impl Pair {
    fn insert(&mut self, deadline: Tick) {
        let node = self.slab.insert(PackedRank::default(), (deadline, 0)).index;
        self.schedule.insert(&mut self.slab.nodes(), node, deadline);
        self.record(node, deadline);
    }

    fn reschedule(&mut self, node: Index, deadline: Tick) {
        self.model.remove(self.slab.value(node));
        self.schedule
            .reschedule(&mut self.slab.nodes(), node, deadline);
        self.record(node, deadline);
    }

    fn record(&mut self, node: Index, deadline: Tick) {
        self.turn += 1;
        *self.slab.value_mut(node) = (deadline, self.turn);
        self.model.insert((deadline, self.turn), node);
    }

    fn remove(&mut self, node: Index) {
        self.schedule.remove(&mut self.slab.nodes(), node);
        self.model.remove(&self.slab.remove(node).2);
    }

    fn first(&self) -> Option<(Index, Tick)> {
        let first = self.schedule.first(|node| self.slab.key(node).0);
        let expected = self.model.first_key_value();
        assert_eq!(
            first,
            expected.map(|(&(deadline, _), &node)| (node, deadline))
        );
        first
    }

    /// Checks every heap, and returns how many windows are in use.
    fn check(&mut self) -> usize {
        let store = self.slab.nodes();
        let windows = self.schedule.windows.check();
        let own = self.schedule.root.map(|root| (0, root, store.rank(root)));
        let mut nodes = 0;
        for (window, first, bound) in windows
            .iter()
            .map(|&(id, first, bound)| (id.get(), first, bound))
            .chain(own)
        {
            let roots =
                std::iter::successors(Some(first), |&root| store.get(root, tree::Link::Next));
            for node in roots.flat_map(|root| tree::check(&store, root)) {
                assert_eq!(store.rank(node).window(), window);
                assert!(bound <= store.rank(node));
                nodes += 1;
            }
        }
        assert_eq!([nodes, self.schedule.len()], [self.model.len(); 2]);
        windows.len()
    }
}

/// Grows past the point where windows open and drains again, twice, while time moves on. Returns
/// the most windows that were in use.
fn rise_and_fall(mut delay: impl FnMut(&mut Rng) -> u64) -> usize {
    let mut rng = Rng::with_seed(7);
    let mut pair = Pair {
        slab: Slab::new(),
        schedule: Schedule::new(),
        model: BTreeMap::new(),
        turn: 0,
    };
    let (mut now, mut most_windows) = (1_u64 << 62, 0);
    for target in [3 * WINDOWS_FROM, 0, 2 * WINDOWS_FROM, 0] {
        while pair.model.len() != target {
            let deadline = Tick(now.saturating_add(delay(&mut rng))).min(Tick::NEVER);
            let near = pair
                .model
                .range((Tick(now.saturating_add(delay(&mut rng))), 0)..)
                .next();
            let inserts = if target == 0 { 1 } else { 6 };
            match (rng.u8(..10), near.map(|(_, &node)| node), pair.first()) {
                (roll, ..) if roll < inserts => pair.insert(deadline),
                (6 | 7, Some(node), _) => pair.reschedule(node, deadline),
                (8, Some(node), _) => pair.remove(node),
                (.., Some((node, deadline))) => {
                    now = now.max(deadline.0);
                    pair.remove(node);
                }
                _ => {}
            }
            if rng.u16(..500) == 0 {
                pair.schedule.wake(
                    &pair.slab.nodes(),
                    Tick(now.saturating_add(delay(&mut rng))),
                );
                most_windows = most_windows.max(pair.check());
            }
        }
        pair.check();
    }
    most_windows
}

#[test]
fn scattered_deadlines_leave_in_order_and_spread_over_windows() {
    for span in [1_000_000_000, 3_600_000_000_000, 2_592_000_000_000_000] {
        assert!(rise_and_fall(|rng| rng.u64(..span)) >= 16);
    }
}

#[test]
fn near_and_far_deadlines_leave_in_order() {
    assert!(rise_and_fall(|rng| rng.u64(..) >> rng.u32(..64)) >= 16);
}

#[test]
fn equal_deadlines_leave_in_the_order_scheduled() {
    assert!(rise_and_fall(|_| 1000) > 0);
    assert!(rise_and_fall(|rng| rng.u64(..3) << 30) > 0);
}

#[test]
fn runs_of_rising_and_falling_deadlines_leave_in_order() {
    let mut step = 0_u64;
    let saw_tooth = |_: &mut Rng| {
        step += 1;
        (step % 400).abs_diff(100) * 1_000_000
    };
    assert!(rise_and_fall(saw_tooth) > 0);
}

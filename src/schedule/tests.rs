use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;

use super::*;
use crate::heap::slab::Slab;

/// A schedule, and as its model a sorted map from `(deadline, sequence)` to node.
struct Modelled {
    slab: Slab<PackedRank, (Tick, u64)>,
    schedule: Schedule<Index>,
    model: BTreeMap<(Tick, u64), Index>,
    sequence: u64,
}

impl Modelled {
    fn new() -> Self {
        Self {
            slab: Slab::new(),
            schedule: Schedule::new(),
            model: BTreeMap::new(),
            sequence: 0,
        }
    }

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
        self.sequence += 1;
        *self.slab.value_mut(node) = (deadline, self.sequence);
        self.model.insert((deadline, self.sequence), node);
    }

    fn remove(&mut self, node: Index) {
        self.schedule.remove(&mut self.slab.nodes(), node);
        self.model.remove(&self.slab.remove(node).2);
    }

    fn first(&mut self) -> Option<(Index, Tick)> {
        let first = self.schedule.first(&mut self.slab.nodes());
        let expected = self.model.first_key_value();
        assert_eq!(
            first,
            expected.map(|(&(deadline, _), &node)| (node, deadline))
        );
        first
    }

    /// Checks every heap, and returns how many windows are in use.
    fn check(&mut self) -> usize {
        let (store, windows) = (self.slab.nodes(), &self.schedule.windows);
        let ids = windows.check();
        let in_table = ids.iter().map(|&id| (id.get(), &windows.table[id]));
        let mut nodes = 0;
        for (number, window) in in_table.chain([(0, &self.schedule.base)]) {
            let next = |&root: &Index| store.get(root, tree::Link::Next);
            let roots: Vec<_> = std::iter::successors(window.heap.0, next).collect();
            if window.is_paired {
                assert!(roots.iter().all(|&root| store.rank(root) == window.bound));
            }
            let all = roots.iter().flat_map(|&root| tree::check(&store, root));
            let ranks: Vec<_> = all.map(|node| store.rank(node)).collect();
            assert!((ranks.iter()).all(|&rank| rank.window() == number && window.bound <= rank));
            if number > 0 {
                let in_slice = |rank: &Rank| window.covers(rank.deadline());
                assert!(ranks.iter().any(in_slice));
                assert!(window.has_several_slices || ranks.iter().all(in_slice));
            }
            nodes += ranks.len();
        }
        assert_eq!([nodes, self.schedule.len()], [self.model.len(); 2]);
        ids.len()
    }

    fn paired_windows(&self) -> usize {
        let windows = self.schedule.windows.table.iter_from(WindowId::MIN);
        windows.filter(|(_, window)| window.is_paired).count()
    }
}

/// Grows a schedule until it has windows and drains it again, twice, while time moves on. Returns
/// the most windows that were in use.
fn rise_and_fall(mut delay: impl FnMut(&mut Rng) -> u64) -> usize {
    let mut rng = Rng::with_seed(7);
    let mut both = Modelled::new();
    let (mut now, mut most_windows) = (1_u64 << 62, 0);
    for target in [3 * WINDOWS_FROM, 0, 2 * WINDOWS_FROM, 0] {
        while both.model.len() != target {
            let deadline = Tick(now.saturating_add(delay(&mut rng))).min(Tick::NEVER);
            let near = both
                .model
                .range((Tick(now.saturating_add(delay(&mut rng))), 0)..)
                .next();
            let inserts = if target == 0 { 1 } else { 6 };
            match (rng.u8(..10), near.map(|(_, &node)| node)) {
                (roll, _) if roll < inserts => both.insert(deadline),
                (6 | 7, Some(node)) => both.reschedule(node, deadline),
                (8, Some(node)) => both.remove(node),
                _ => {
                    if let Some((node, deadline)) = both.first() {
                        now = now.max(deadline.0);
                        both.remove(node);
                    }
                }
            }
            if rng.u16(..500) == 0 {
                both.schedule.prefetch_due(
                    &both.slab.nodes(),
                    Tick(now.saturating_add(delay(&mut rng))),
                );
                most_windows = most_windows.max(both.check());
            }
        }
        both.check();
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

const SECOND: u64 = 1_000_000_000;

#[test]
fn short_moves_to_earlier_keep_the_order_and_the_window() {
    let (mut both, mut rng) = (Modelled::new(), Rng::with_seed(7));
    (0..3 * WINDOWS_FROM).for_each(|_| both.insert(Tick(SECOND + rng.u64(..60 * SECOND))));
    let nodes: Vec<_> = both.slab.indices().collect();
    let mut stayed = 0;
    for &node in &nodes {
        let old = both.slab.key(node).0;
        both.reschedule(node, Tick(old.deadline().0 - 5_000_000));
        stayed += usize::from(both.slab.key(node).0.window() == old.window());
        both.first();
    }
    assert!(stayed > nodes.len() * 9 / 10, "{stayed}");
    both.check();
}

#[test]
fn nodes_that_leave_before_the_minimum_is_needed_are_never_paired() {
    let (mut both, mut rng) = (Modelled::new(), Rng::with_seed(7));
    (0..1000).for_each(|_| both.insert(Tick(rng.u64(..SECOND))));
    for _ in 0..500 {
        let (_, &earliest) = both.model.first_key_value().unwrap();
        both.remove(earliest);
    }
    let nodes: Vec<_> = both.slab.indices().collect();
    let store = both.slab.nodes();
    let has_child = |&node: &Index| store.get(node, tree::Link::Child).is_some();
    assert!(!nodes.iter().any(has_child));
    both.first();
}

#[test]
fn finding_the_minimum_pairs_few_windows_after_nodes_were_brought_forward_and_removed() {
    let (mut both, mut rng) = (Modelled::new(), Rng::with_seed(7));
    (0..30_000).for_each(|_| both.insert(Tick(3600 * SECOND + rng.u64(..60 * SECOND))));
    let nodes: Vec<_> = both.slab.indices().step_by(10).collect();
    for (&node, millis) in nodes.iter().zip(1..) {
        both.reschedule(node, Tick(millis * 1_000_000));
    }
    nodes.iter().rev().for_each(|&node| both.remove(node));
    let before = both.paired_windows();
    both.first();
    assert!(both.check() > 200);
    assert!(both.paired_windows() - before <= 16);
}

/// A schedule whose nodes are postponed without its being told, as sleeps are.
struct Lagging {
    slab: Slab<PackedRank, ()>,
    schedule: Schedule<Index>,
    /// Each node's deadline, whether it was postponed, and its sequence number: the order to leave in.
    current_deadline: HashMap<Index, (Tick, bool, usize)>,
    sweep: Sweep,
}

impl Lagging {
    /// Schedules `count` nodes, each with a deadline and perhaps one that it is postponed to.
    fn new(count: usize, mut deadlines: impl FnMut(&mut Rng) -> (u64, Option<u64>)) -> Self {
        let (mut slab, mut schedule, mut rng) = (Slab::new(), Schedule::new(), Rng::with_seed(7));
        let insert = |sequence| {
            let (scheduled, later) = deadlines(&mut rng);
            let node = slab.insert(PackedRank::default(), ()).index;
            schedule.insert(&mut slab.nodes(), node, Tick(scheduled));
            (
                node,
                (Tick(later.unwrap_or(scheduled)), later.is_some(), sequence),
            )
        };
        let current_deadline = (0..count).map(insert).collect();
        let mut sweep = Sweep::IDLE;
        sweep.request(count, Tick::MIN);
        Self {
            slab,
            schedule,
            current_deadline,
            sweep,
        }
    }

    /// Returns how many nodes it reinserted.
    fn reinsert_ahead(&mut self, now: Tick) -> usize {
        let before = self.lagging();
        let current_deadline = |node| self.current_deadline[&node].0;
        (self.schedule).reinsert_ahead(
            &mut self.slab.nodes(),
            &mut self.sweep,
            now,
            current_deadline,
        );
        before - self.lagging()
    }

    fn lagging(&self) -> usize {
        let lags = |(node, current_deadline): &(&Index, &(Tick, _, _))| {
            self.slab.key(**node).0.deadline() != current_deadline.0
        };
        self.current_deadline.iter().filter(lags).count()
    }

    fn assert_leave_in_order(mut self) {
        let mut expected: Vec<_> = self.current_deadline.keys().copied().collect();
        expected.sort_by_key(|node| self.current_deadline[node]);
        let (store, current_deadline) = (&mut self.slab.nodes(), |node| {
            self.current_deadline[&node].0
        });
        for (left, node) in expected.into_iter().rev().enumerate().rev() {
            while self
                .schedule
                .reinsert_first_if_postponed(store, current_deadline)
                .is_some()
            {}
            assert_eq!(
                self.schedule.first(store),
                Some((node, current_deadline(node)))
            );
            self.schedule.remove(store, node);
            assert_eq!(self.schedule.len(), left);
        }
        assert_eq!(self.schedule.windows.check().len(), 0);
    }
}

#[test]
fn postponed_nodes_leave_in_order_whenever_they_are_reinserted() {
    for (count, step, looks) in [
        (500, 1, 2),
        (6000, 1, 0),
        (6000, SECOND / 4, 1),
        (17_000, 1, 4),
    ] {
        let mut lagging = Lagging::new(count, |rng| {
            let scheduled = SECOND + rng.u64(..SECOND) / step * step;
            let later = scheduled + (1 + rng.u64(..2 * SECOND) / step) * step;
            (scheduled, rng.bool().then_some(later))
        });
        for look in 0..looks {
            lagging.reinsert_ahead(Tick(SECOND - 1000 + look * SECOND / 8));
        }
        lagging.assert_leave_in_order();
    }
}

#[test]
fn reinserting_ahead_goes_as_far_as_a_node_that_will_fire_or_would_gain_little() {
    let mut scheduled = 0;
    let mut lagging = Lagging::new(100, |_| {
        scheduled += SECOND;
        (
            scheduled,
            (scheduled != 11 * SECOND).then_some(scheduled + 1000 * SECOND),
        )
    });
    assert_eq!(lagging.reinsert_ahead(Tick::MIN), 10);
    assert_eq!(lagging.reinsert_ahead(Tick::MIN), 0);

    let mut lagging = Lagging::new(100, |_| (30 * SECOND, Some(31 * SECOND)));
    assert_eq!(lagging.reinsert_ahead(Tick::MIN), 0);
    assert_eq!(lagging.reinsert_ahead(Tick(30 * SECOND)), 100);
}

#[test]
fn a_sweep_clears_a_burst_in_short_steps_before_it_is_due_and_then_rests() {
    const COUNT: usize = 30_000;
    for spread in [1, 1_000_000] {
        // One node that will fire comes first, so that only the sweep gets at the others.
        let mut first = Some((10 * SECOND - 1, None));
        let mut lagging = Lagging::new(COUNT, |rng| {
            let postponed = (
                10 * SECOND + rng.u64(..spread),
                Some(40 * SECOND + rng.u64(..SECOND)),
            );
            first.take().unwrap_or(postponed)
        });
        let mut steps = 0;
        while lagging.sweep.next_step() != Tick::NEVER {
            assert!(lagging.sweep.next_step() < Tick(10 * SECOND) && steps < 12);
            assert!(lagging.reinsert_ahead(lagging.sweep.next_step()) < COUNT / 3);
            steps += 1;
        }
        assert_eq!(lagging.lagging(), WINDOWS_FROM - 1);
        lagging.assert_leave_in_order();
    }
}

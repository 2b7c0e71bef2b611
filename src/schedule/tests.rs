use std::collections::{BTreeMap, HashMap};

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

const SECOND: u64 = 1_000_000_000;

/// A schedule whose nodes are postponed behind its back, as sleeps are.
struct Lagging {
    slab: Slab<PackedRank, ()>,
    schedule: Schedule<Index>,
    /// Each node's deadline, whether it was postponed, and its turn: the order to leave in.
    wanted: HashMap<Index, (Tick, bool, usize)>,
    sweep: Sweep,
}

impl Lagging {
    /// Schedules `count` nodes, each with a deadline and perhaps one that it is postponed to.
    fn new(count: usize, mut deadlines: impl FnMut(&mut Rng) -> (u64, Option<u64>)) -> Self {
        let (mut slab, mut schedule, mut rng) = (Slab::new(), Schedule::new(), Rng::with_seed(7));
        let insert = |turn| {
            let (filed, later) = deadlines(&mut rng);
            let node = slab.insert(PackedRank::default(), ()).index;
            schedule.insert(&mut slab.nodes(), node, Tick(filed));
            (node, (Tick(later.unwrap_or(filed)), later.is_some(), turn))
        };
        let wanted = (0..count).map(insert).collect();
        let mut sweep = Sweep::IDLE;
        sweep.ask(count, Tick::MIN);
        Self {
            slab,
            schedule,
            wanted,
            sweep,
        }
    }

    /// Returns how many nodes it refiled.
    fn look_ahead(&mut self, now: Tick) -> usize {
        let before = self.lagging();
        let wanted = |node| self.wanted[&node].0;
        (self.schedule).look_ahead(&mut self.slab.nodes(), &mut self.sweep, now, wanted);
        before - self.lagging()
    }

    fn lagging(&self) -> usize {
        let lags = |(node, wanted): &(&Index, &(Tick, _, _))| {
            self.slab.key(**node).0.deadline() != wanted.0
        };
        self.wanted.iter().filter(lags).count()
    }

    fn assert_leave_in_order(mut self) {
        let mut expected: Vec<_> = self.wanted.keys().copied().collect();
        expected.sort_by_key(|node| self.wanted[node]);
        let (store, wanted) = (&mut self.slab.nodes(), |node| self.wanted[&node].0);
        for (left, node) in expected.into_iter().rev().enumerate().rev() {
            while self.schedule.refile_first(store, wanted).is_some() {}
            assert_eq!(
                self.schedule.first(|it| store.rank(it)),
                Some((node, wanted(node)))
            );
            self.schedule.remove(store, node);
            assert_eq!(self.schedule.len(), left);
        }
        assert_eq!(self.schedule.windows.check().len(), 0);
    }
}

#[test]
fn postponed_nodes_leave_in_order_whenever_they_are_refiled() {
    for (count, step, looks) in [
        (500, 1, 2),
        (6000, 1, 0),
        (6000, SECOND / 4, 1),
        (17_000, 1, 4),
    ] {
        let mut lagging = Lagging::new(count, |rng| {
            let filed = SECOND + rng.u64(..SECOND) / step * step;
            let later = filed + (1 + rng.u64(..2 * SECOND) / step) * step;
            (filed, rng.bool().then_some(later))
        });
        for look in 0..looks {
            lagging.look_ahead(Tick(SECOND - 1000 + look * SECOND / 8));
        }
        lagging.assert_leave_in_order();
    }
}

#[test]
fn looking_ahead_goes_as_far_as_a_node_that_will_fire_or_would_gain_little() {
    let mut filed = 0;
    let mut lagging = Lagging::new(100, |_| {
        filed += SECOND;
        (
            filed,
            (filed != 11 * SECOND).then_some(filed + 1000 * SECOND),
        )
    });
    assert_eq!(lagging.look_ahead(Tick::MIN), 10);
    assert_eq!(lagging.look_ahead(Tick::MIN), 0);

    let mut lagging = Lagging::new(100, |_| (30 * SECOND, Some(31 * SECOND)));
    assert_eq!(lagging.look_ahead(Tick::MIN), 0);
    assert_eq!(lagging.look_ahead(Tick(30 * SECOND)), 100);
}

#[test]
fn a_sweep_clears_a_burst_in_short_slices_before_it_comes_up_and_then_rests() {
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
        let mut slices = 0;
        while lagging.sweep.due() != Tick::NEVER {
            assert!(lagging.sweep.due() < Tick(10 * SECOND) && slices < 12);
            assert!(lagging.look_ahead(lagging.sweep.due()) < COUNT / 3);
            slices += 1;
        }
        assert_eq!(lagging.lagging(), WINDOWS_FROM - 1);
        lagging.assert_leave_in_order();
    }
}

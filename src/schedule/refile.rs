//! Filing postponed nodes under their new deadlines.
//!
//! A node's owner may put its deadline off without telling the schedule. The caller's `wanted`
//! gives the deadline that a node has now. A window is *sifted* for such nodes in one walk, so that
//! none pays for a place in an order that it is about to leave.

use std::time::Duration;

use smallvec::SmallVec;

use super::fetch::{LANES, fetch};
use super::rank::POSTPONED;
use super::windows::WindowId;
use super::{Ranked, Schedule};
use crate::clock::Tick;

/// How many nodes are walked before other work has a turn.
const SLICE: usize = 4096;
/// The pause between the slices of a sweep.
const BREATH: Duration = Duration::from_micros(250);

/// Passes over the table of windows, which sift them shortly before they come up.
///
/// A window is judged by one node. So the chance that it is sifted is the share of its nodes that
/// were postponed, and what is missed is on average less than what will really fire.
#[derive(Clone, Copy)]
pub(crate) struct Sweep {
    /// Where the pass that is under way goes on.
    place: Option<WindowId>,
    next_pass: Tick,
    not_before: Tick,
}

impl Sweep {
    pub(crate) const IDLE: Self = Self {
        place: None,
        next_pass: Tick::NEVER,
        not_before: Tick::MIN,
    };

    /// Asks for a pass over a schedule of `len` nodes, unless a few slices would do for them all.
    pub(crate) fn ask(&mut self, len: usize, now: Tick) {
        if len > 4 * SLICE {
            self.next_pass = self.next_pass.min(now.after(BREATH));
        }
    }

    /// When its next slice should be made.
    #[inline]
    pub(crate) fn due(&self) -> Tick {
        match self.place {
            Some(_) => self.not_before,
            None => self.next_pass.max(self.not_before),
        }
    }
}

impl<Id: Copy + Eq> Schedule<Id> {
    /// Files the first node anew if it was postponed, with the others of its window that were.
    /// Returns how many nodes that looked at, or `None` if the first is in its place.
    #[inline]
    pub(crate) fn refile_first<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        wanted: impl Fn(Id) -> Tick,
    ) -> Option<usize> {
        let (node, filed) = self.first(|node| s.rank(node))?;
        let deadline = Some(wanted(node)).filter(|&deadline| deadline != filed)?;
        Some(match WindowId::new(s.rank(node).window()) {
            Some(window) => self.sift(s, window, &wanted),
            None => {
                self.remove(s, node);
                self.refile(s, node, deadline);
                1
            }
        })
    }

    /// Does one slice of the work that would otherwise need wake-ups of its own, or hold up a node
    /// that is due.
    pub(crate) fn look_ahead<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        sweep: &mut Sweep,
        now: Tick,
        wanted: impl Fn(Id) -> Tick,
    ) {
        let mut work = 0;
        if sweep.due() <= now {
            work = self.sweep(s, sweep, now, &wanted);
        }
        // A node that keeps being put off would move at every call, so a move must double its wait.
        while work < SLICE
            && let Some((node, filed)) = self.first(|node| s.rank(node))
            && filed < now.midpoint(wanted(node))
            && let Some(walked) = self.refile_first(s, &wanted)
        {
            work += walked;
        }
    }

    #[cold]
    fn sweep<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        sweep: &mut Sweep,
        now: Tick,
        wanted: &impl Fn(Id) -> Tick,
    ) -> usize {
        // Time enough to get through every node, at a slice for each of tokio's milliseconds or two.
        let lead = Duration::from_millis(128 + 2 * (self.len / SLICE) as u64);
        if sweep.place.is_none() {
            (sweep.place, sweep.next_pass) = (Some(WindowId::MIN), Tick::NEVER);
        }
        let (reach, mut work) = (now.after(lead), 0);
        let mut chosen = SmallVec::<[_; LANES]>::new();
        while let Some(from) = sweep.place.filter(|_| work < SLICE) {
            let until = reach.max(sweep.next_pass.after(lead));
            let found = self.windows.search(from, until, |node, bound| {
                let filed = s.rank(node).deadline();
                // A node of a far slice that shares the window says nothing of the others.
                wanted(node) != filed || (bound <= reach && filed > reach.after(lead))
            });
            sweep.place = found.map(|found| found.id.saturating_add(1));
            match found {
                Some(found) if found.bound > reach => sweep.next_pass = found.bound.minus(lead),
                Some(found) => {
                    work += found.load;
                    chosen.push(found);
                }
                None => {}
            }
            if chosen.len() == LANES || work >= SLICE || sweep.place.is_none() {
                let firsts: SmallVec<[_; LANES]> = chosen.iter().map(|it| it.first).collect();
                fetch(s, &firsts, Tick::NEVER);
                for found in chosen.drain(..) {
                    self.sift(s, found.id, wanted);
                }
            }
        }
        sweep.not_before = now.after(sweep.place.map_or(lead / 2, |_| BREATH));
        work
    }

    /// Returns how many nodes the window had.
    fn sift<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        window: WindowId,
        wanted: &impl Fn(Id) -> Tick,
    ) -> usize {
        let mut walked = 0;
        let mut leavers = self.windows.sift(s, window, |s, node| {
            walked += 1;
            wanted(node) != s.rank(node).deadline()
        });
        while let Some(node) = leavers.0 {
            leavers.delete(s, node);
            self.count_out(node);
            self.refile(s, node, wanted(node));
        }
        walked
    }

    /// Schedules a node that has no links, at the deadline that it was postponed to.
    fn refile<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, deadline: Tick) {
        let sequence = s.rank(node).sequence() | POSTPONED;
        let rank = self.admit(s, node, deadline, sequence);
        self.meld(s, node, rank);
    }
}

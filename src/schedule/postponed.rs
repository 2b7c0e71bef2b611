//! Reinserting postponed nodes at their new deadlines.
//!
//! A node's owner may move its deadline to later without telling the schedule. The caller's `current_deadline`
//! gives the deadline that a node has now. All postponed nodes of a window are taken out in one
//! walk, so that none is put in order at a deadline that it no longer has.

use std::time::Duration;

use smallvec::SmallVec;

use super::prefetch::{WINDOWS_AT_ONCE, prefetch_lists};
use super::rank::POSTPONED;
use super::window::WindowId;
use super::{Ranked, Schedule};
use crate::clock::Tick;

/// How many nodes one step walks, before other work may run. Miri can afford only a few nodes.
const NODES_PER_STEP: usize = if cfg!(miri) { 8 } else { 4096 };
/// The pause between the steps of a sweep.
const STEP_PAUSE: Duration = Duration::from_micros(250);

/// The state of the sweep: passes over the table of windows, which reinsert the postponed nodes of
/// each window shortly before its bound is due.
///
/// A window is walked if one sample node of it was postponed. So a window is skipped with a
/// probability equal to its share of nodes that were not postponed. On average, the postponed nodes
/// that the sweep skips are therefore fewer than the nodes that will really fire.
#[derive(Clone, Copy)]
pub(crate) struct Sweep {
    /// Where the pass that is under way resumes.
    resume_at: Option<WindowId>,
    /// When the next pass should start.
    next_pass: Tick,
    /// The end of the pause after the last step.
    not_before: Tick,
}

impl Sweep {
    pub(crate) const IDLE: Self = Self {
        resume_at: None,
        next_pass: Tick::NEVER,
        not_before: Tick::MIN,
    };

    /// Requests a pass over a schedule of `len` nodes, unless a few steps would walk them all.
    pub(crate) fn request(&mut self, len: usize, now: Tick) {
        if len > 4 * NODES_PER_STEP {
            self.next_pass = self.next_pass.min(now.after(STEP_PAUSE));
        }
    }

    /// When the next step should be made.
    #[inline]
    pub(crate) fn next_step(&self) -> Tick {
        match self.resume_at {
            Some(_) => self.not_before,
            None => self.next_pass.max(self.not_before),
        }
    }
}

impl<Id: Copy + Eq> Schedule<Id> {
    /// Reinserts the first node if it was postponed, with the others of its window that were.
    /// Returns how many nodes that walked, or `None` if the first node was not postponed.
    #[inline]
    pub(crate) fn reinsert_first_if_postponed<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        current_deadline: impl Fn(Id) -> Tick,
    ) -> Option<usize> {
        let (node, scheduled) = self.first(s)?;
        let deadline = Some(current_deadline(node)).filter(|&deadline| deadline != scheduled)?;
        Some(match WindowId::new(s.rank(node).window()) {
            Some(window) => self.reinsert_window(s, window, &current_deadline),
            None => {
                self.remove(s, node);
                self.reinsert(s, node, deadline);
                1
            }
        })
    }

    /// Reinserts postponed nodes before their old deadlines, one step's worth at most. Otherwise
    /// they would need wake-ups of their own, or hold up a node that is due.
    pub(crate) fn reinsert_ahead<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        sweep: &mut Sweep,
        now: Tick,
        current_deadline: impl Fn(Id) -> Tick,
    ) {
        let mut walked = 0;
        if sweep.next_step() <= now {
            walked = self.sweep_step(s, sweep, now, &current_deadline);
        }
        // A node that is postponed again and again would move at every call, so it is moved only if
        // its new deadline is at least twice as far from now as its old one.
        while walked < NODES_PER_STEP
            && let Some((node, scheduled)) = self.first(s)
            && scheduled < now.midpoint(current_deadline(node))
            && let Some(count) = self.reinsert_first_if_postponed(s, &current_deadline)
        {
            walked += count;
        }
    }

    /// Returns how many nodes it walked.
    #[cold]
    fn sweep_step<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        sweep: &mut Sweep,
        now: Tick,
        current_deadline: &impl Fn(Id) -> Tick,
    ) -> usize {
        // How long before its bound a window is swept: long enough to walk every node, if tokio's
        // timer allows only one step in two milliseconds.
        let lead = Duration::from_millis(128 + 2 * (self.len / NODES_PER_STEP) as u64);
        if sweep.resume_at.is_none() {
            (sweep.resume_at, sweep.next_pass) = (Some(WindowId::MIN), Tick::NEVER);
        }
        let (horizon, mut walked) = (now.after(lead), 0);
        let mut chosen = SmallVec::<[_; WINDOWS_AT_ONCE]>::new();
        while let Some(from) = sweep.resume_at.filter(|_| walked < NODES_PER_STEP) {
            // A window whose bound is later than this is no reason to start the next pass sooner.
            let until = horizon.max(sweep.next_pass.after(lead));
            let found = self.windows.table.iter_from(from).find(|(_, window)| {
                let bound = window.bound.deadline();
                let sample = window.heap.0.filter(|_| bound <= until);
                sample.is_some_and(|node| {
                    let scheduled = s.rank(node).deadline();
                    // A sample from a much later slice says nothing of the nodes that are near.
                    current_deadline(node) != scheduled
                        || (bound <= horizon && scheduled > horizon.after(lead))
                })
            });
            sweep.resume_at = found.map(|(id, _)| id.saturating_add(1));
            match found {
                Some((_, window)) if window.bound.deadline() > horizon => {
                    sweep.next_pass = window.bound.deadline().minus(lead);
                }
                Some((id, window)) => {
                    walked += usize::from(window.load);
                    chosen.push(id);
                }
                None => {}
            }
            let is_last = walked >= NODES_PER_STEP || sweep.resume_at.is_none();
            if chosen.len() == WINDOWS_AT_ONCE || is_last {
                let list = |&id| self.windows.table[id].heap.0;
                let lists: SmallVec<[_; WINDOWS_AT_ONCE]> = chosen.iter().flat_map(list).collect();
                prefetch_lists(s, &lists, Tick::NEVER);
                for id in chosen.drain(..) {
                    self.reinsert_window(s, id, current_deadline);
                }
            }
        }
        sweep.not_before = now.after(sweep.resume_at.map_or(lead / 2, |_| STEP_PAUSE));
        walked
    }

    /// Reinserts every postponed node of a window. Returns how many nodes the window had.
    fn reinsert_window<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        window: WindowId,
        current_deadline: &impl Fn(Id) -> Tick,
    ) -> usize {
        let mut walked = 0;
        let mut postponed = self.windows.extract_if(s, window, |s, node| {
            walked += 1;
            current_deadline(node) != s.rank(node).deadline()
        });
        while let Some(node) = postponed.0 {
            postponed.delete(s, node);
            self.len -= 1;
            self.reinsert(s, node, current_deadline(node));
        }
        walked
    }

    /// Schedules a node that has no links, at the deadline that it was postponed to.
    fn reinsert<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, deadline: Tick) {
        let sequence = s.rank(node).sequence() | POSTPONED;
        let (id, rank) = self.assign_rank(s, node, deadline, sequence);
        self.link(s, id, node, rank);
    }
}

//! The table of windows, and the choice of a window for a new node.
//!
//! The choice affects only speed. Every heap compares whole ranks and every node records its
//! window, so any choice gives the right order, and the rule can change without moving a node.

use std::ops::{Index, IndexMut};

use super::rank::WINDOW_BITS;
use super::widths::Widths;
use super::window::{Window, WindowId};
use crate::clock::Tick;
use crate::heap::tree::{Link, Store};

const MAX_WINDOWS: usize = 1 << (WINDOW_BITS - 1);
/// The table grows with the population, so that it costs two or three bytes a node at most.
const NODES_PER_WINDOW: usize = 16;
/// A window with more nodes than this is crowded and takes no more, so that none takes long to
/// walk. Only a schedule of over a million nodes allows more.
const CROWDED: usize = 4096;
/// Equal deadlines form a path, which can only be read one cache miss after another. So a window takes
/// only this many of them, or more in a large schedule, and several windows are prefetched at once.
const CROWDED_BY_EQUALS: usize = 64;
/// How many positions are tried for a slice before it has to share a window.
const PROBES: usize = 3;

pub(super) struct WindowTable<Id> {
    /// Its length is zero or a power of two.
    windows: Vec<Window<Id>>,
    widths: Widths,
    /// A cache of choices: for each slice of the typical width, modulo the length, the window that a
    /// deadline in it went to last. An entry may be out of date, so it is checked before use.
    cache: Vec<WindowId>,
    /// The typical width, as of the last choice.
    cache_width: u32,
    /// The highest load at which a window takes another node.
    max_load: u16,
    /// The highest load at which it takes one with the deadline of its bound.
    max_load_for_equal: u16,
    /// The population at which the table grows.
    grow_at: usize,
    /// Added to the positions of the narrowest slices. It changes when one of them is crowded.
    overflow_offset: usize,
}

impl<Id: Copy + Eq> WindowTable<Id> {
    pub(super) const fn new() -> Self {
        Self {
            windows: Vec::new(),
            widths: Widths::new(),
            cache: Vec::new(),
            cache_width: 0,
            max_load: 0,
            max_load_for_equal: 0,
            grow_at: 0,
            overflow_offset: 0,
        }
    }

    /// The windows from `from` on, empty ones too, in order of position.
    pub(super) fn iter_from(
        &self,
        from: WindowId,
    ) -> impl Iterator<Item = (WindowId, &Window<Id>)> {
        let ids = (from.get()..=self.windows.len() as u16).filter_map(WindowId::new);
        ids.map(|id| (id, &self[id]))
    }

    /// Chooses the window for a new node, and adds the node to its load.
    ///
    /// `first` is the window with the lowest bound, and `population` the number of nodes in the
    /// schedule. While deadlines are rising, those that miss the cache are a fair sample of them all,
    /// so only they count towards the typical width.
    #[inline(always)]
    pub(super) fn choose(
        &mut self,
        deadline: Tick,
        first: Option<WindowId>,
        population: usize,
        is_rising: bool,
    ) -> WindowId {
        if let Some(&id) = self.cache.get(self.cache_position(deadline))
            && self[id].covers(deadline)
            && self.has_room(id, deadline)
            && population < self.grow_at
        {
            self[id].load += 1;
            if !is_rising {
                self.widths.observe(deadline);
            }
            return id;
        }
        self.choose_anew(deadline, first, population)
    }

    #[inline(always)]
    fn has_room(&self, id: WindowId, deadline: Tick) -> bool {
        let Window { load, bound, .. } = self[id];
        load <= self.max_load_for_equal || (load <= self.max_load && deadline != bound.deadline())
    }

    #[inline(never)]
    fn choose_anew(
        &mut self,
        deadline: Tick,
        first: Option<WindowId>,
        population: usize,
    ) -> WindowId {
        if population >= self.grow_at {
            self.grow();
        }
        let size_bits = self.windows.len().ilog2();
        self.max_load = (population / 256).clamp(CROWDED, 1 << 15) as u16;
        self.max_load_for_equal = (population / 2048).clamp(CROWDED_BY_EQUALS, CROWDED) as u16;
        let earliest = first.map_or(deadline, |id| self[id].bound.deadline());
        self.widths.update(earliest);
        self.widths.observe(deadline);
        let mut width = self.widths.suggest(deadline, size_bits);
        let id = loop {
            let narrower = Widths::narrower(width);
            let offset = narrower.map_or(self.overflow_offset, |_| 0);
            let id = self.probe(deadline, width, offset);
            if self.has_room(id, deadline) {
                break id;
            }
            let Some(narrower) = narrower else {
                // Any odd step reaches every position.
                self.overflow_offset = (offset + 1237) % MAX_WINDOWS;
                break id;
            };
            width = narrower;
        };
        if self[id].is_empty() {
            self[id].width = width as u8;
        } else if !self[id].covers(deadline) {
            self[id].has_several_slices = true;
        }
        self[id].load = self[id].load.wrapping_add(1);
        self.cache_width = self.widths.typical(size_bits);
        let position = self.cache_position(deadline);
        self.cache[position] = id;
        id
    }

    #[inline(always)]
    fn cache_position(&self, deadline: Tick) -> usize {
        (deadline.0 >> self.cache_width) as usize & self.cache.len().wrapping_sub(1)
    }

    /// The window for the slice, 2^`width` ns wide, that `deadline` is in: one that covers the
    /// deadline, or an empty one, or failing both one that has another slice.
    #[inline(always)]
    fn probe(&self, deadline: Tick, width: u32, offset: usize) -> WindowId {
        let (slice, size) = (deadline.0 >> width, self.windows.len());
        // Slices of one width take consecutive positions, and wrap around.
        let start = width as usize * (size / 8 * 3 + 1) + offset;
        let mut position = (slice as usize).wrapping_add(start) & (size - 1);
        for _ in 0..PROBES {
            let window = &self.windows[position];
            if window.covers(deadline) || window.is_empty() {
                break;
            }
            position = (position + size / 16 * 7 + 1) & (size - 1);
        }
        WindowId::MIN.saturating_add(position as u16)
    }

    #[cold]
    fn grow(&mut self) {
        let size = (2 * self.windows.len()).max(64);
        self.windows.resize(size, Window::EMPTY);
        self.cache.clear();
        self.cache.resize(size / 2, WindowId::MIN);
        self.grow_at = match size {
            MAX_WINDOWS => usize::MAX,
            _ => 2 * size * NODES_PER_WINDOW,
        };
    }
}

impl<Id> Index<WindowId> for WindowTable<Id> {
    type Output = Window<Id>;

    #[inline]
    fn index(&self, id: WindowId) -> &Window<Id> {
        &self.windows[usize::from(id.get()) - 1]
    }
}

impl<Id> IndexMut<WindowId> for WindowTable<Id> {
    #[inline]
    fn index_mut(&mut self, id: WindowId) -> &mut Window<Id> {
        &mut self.windows[usize::from(id.get()) - 1]
    }
}

/// Windows are themselves the nodes of a heap, with their bounds as keys.
impl<Id> Store for WindowTable<Id> {
    type Id = WindowId;

    #[inline]
    fn less(&self, a: WindowId, b: WindowId) -> bool {
        self[a].bound < self[b].bound
    }

    #[inline]
    fn get(&self, node: WindowId, link: Link) -> Option<WindowId> {
        self[node].links[link as usize]
    }

    #[inline]
    fn set(&mut self, node: WindowId, link: Link, to: Option<WindowId>) {
        self[node].links[link as usize] = to;
    }
}

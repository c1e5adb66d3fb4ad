//! Storage that is indexed by slot, and wastes little room.

use alloc::vec::Vec;
use core::num::NonZeroU32;

use slab::Slab;

/// A slab index. It is stored plus one, so that `Option<Id>` is four bytes too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id(NonZeroU32);

impl Id {
    #[inline]
    pub(super) fn at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Doubling would leave up to half of a large cache's memory unused.
fn headroom(len: usize) -> usize {
    len / 16 + 4
}

pub(super) fn insert<T>(slab: &mut Slab<T>, item: T) -> Id {
    if slab.len() == slab.capacity() {
        slab.reserve_exact(headroom(slab.len()));
    }
    Id::at(slab.insert(item))
}

/// The cell at `index`. If there is none yet, the vector grows with copies of `blank`.
#[inline]
pub(super) fn cell<T: Clone>(cells: &mut Vec<T>, index: usize, blank: T) -> &mut T {
    if index >= cells.capacity() {
        cells.reserve_exact(index - cells.len() + headroom(index));
    }
    if index >= cells.len() {
        cells.resize(index + 1, blank);
    }
    &mut cells[index]
}

/// A field that takes no room until some entry has a value other than the usual one.
pub(super) struct Column<T> {
    usual: T,
    cells: Vec<T>,
}

impl<T: Copy + PartialEq> Column<T> {
    pub(super) fn new(usual: T) -> Self {
        Self { usual, cells: Vec::new() }
    }

    pub(super) fn get(&self, id: Id) -> T {
        self.cells.get(id.index()).copied().unwrap_or(self.usual)
    }

    pub(super) fn set(&mut self, id: Id, value: T) {
        if value != self.get(id) {
            *cell(&mut self.cells, id.index(), self.usual) = value;
        }
    }
}

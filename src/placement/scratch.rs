//! The memory for a walk along a key's candidates. Each thread reuses its own, so a walk allocates nothing.

use std::cell::RefCell;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::{Deref, DerefMut};

use super::rendezvous::Score;

/// A pick has at most this many walks under way at once.
const MAX_SPARE: usize = 4;

thread_local! {
    static SPARE: RefCell<Vec<Buffers>> = const { RefCell::new(Vec::new()) };
}

/// Goes back to the thread's spares when it is dropped.
pub(super) struct Scratch(Buffers);

#[derive(Default)]
pub(super) struct Buffers {
    /// A bit for each member.
    seen: Vec<u64>,
    pub ranking: BinaryHeap<Score>,
    pub zones_seen: Vec<usize>,
    /// Members that were passed over because their zone already had a candidate.
    pub deferred: VecDeque<usize>,
}

impl Scratch {
    pub fn for_members(count: usize) -> Self {
        // The spares are gone while a thread is ending.
        let spare = SPARE.try_with(|spare| spare.borrow_mut().pop());
        let mut buffers = spare.ok().flatten().unwrap_or_default();
        buffers.seen.clear();
        buffers.seen.resize(count.div_ceil(u64::BITS as usize), 0);
        buffers.zones_seen.clear();
        buffers.deferred.clear();
        Self(buffers)
    }

    /// Says whether this is the first time.
    #[inline]
    pub fn see(&mut self, member: usize) -> bool {
        let word = &mut self.0.seen[member / u64::BITS as usize];
        let bit = 1 << (member % u64::BITS as usize);
        let is_new = *word & bit == 0;
        *word |= bit;
        is_new
    }
}

impl Deref for Scratch {
    type Target = Buffers;

    fn deref(&self) -> &Buffers {
        &self.0
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut Buffers {
        &mut self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if spare.len() < MAX_SPARE {
                spare.push(std::mem::take(&mut self.0));
            }
        });
    }
}

//! A key's members in the order of their rendezvous scores, which is how candidates follow a home
//! that has no ring.
//!
//! Working that order out reads every member. But most walks are for a few hot keys, so each thread
//! remembers how the orders that it has lately needed begin.

use std::cell::RefCell;
use std::collections::BinaryHeap;

use super::member::Index;
use super::rendezvous::{Rendezvous, Score};

/// The orders that a thread remembers, and how much of each. That is about 130 KiB.
const ORDERS: usize = 256;
const REMEMBERED: usize = 256;

thread_local! {
    static MEMORY: RefCell<Vec<Beginning>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone)]
struct Beginning {
    /// The identity of the members, and the key's hash.
    of: (u64, u64),
    length: usize,
    members: [Index; REMEMBERED],
}

/// How far one walk has got.
#[derive(Default)]
pub(super) struct Ranking {
    given: usize,
    /// Whether the walk's heap holds the members that are still to be given.
    is_worked_out: bool,
}

impl Ranking {
    /// `heap` is the walk's own, and is only written here.
    pub fn next(
        &mut self,
        scores: &Rendezvous,
        hash: u64,
        heap: &mut BinaryHeap<Score>,
    ) -> Option<Index> {
        let (of, place) = ((scores.identity, hash), self.given);
        self.given += 1;
        let mut first_to_pop = place;
        if !self.is_worked_out {
            let recall = |known: &mut Beginning| known.members[..known.length].get(place).copied();
            if let Some(member) = with_beginning(of, recall).flatten() {
                return Some(member);
            }
            scores.rank(hash, heap);
            self.is_worked_out = true;
            first_to_pop = 0;
        }
        let mut last = None;
        for place in first_to_pop..=place {
            let member = heap.pop()?.member;
            with_beginning(of, |known| known.learn(place, member));
            last = Some(member);
        }
        last
    }
}

impl Beginning {
    fn learn(&mut self, place: usize, member: Index) {
        if place == self.length && place < REMEMBERED {
            self.members[place] = member;
            self.length += 1;
        }
    }
}

/// An order takes over its slot from any other. `None` while the thread is ending.
fn with_beginning<R>(of: (u64, u64), with: impl FnOnce(&mut Beginning) -> R) -> Option<R> {
    let in_memory = |memory: &RefCell<Vec<Beginning>>| {
        let mut memory = memory.borrow_mut();
        if memory.is_empty() {
            memory.resize(ORDERS, Beginning { of, length: 0, members: [0; REMEMBERED] });
        }
        let known = &mut memory[(of.0 ^ of.1) as usize % ORDERS];
        if known.of != of {
            known.of = of;
            known.length = 0;
        }
        with(known)
    };
    MEMORY.try_with(in_memory).ok()
}

#[cfg(test)]
mod tests {
    use super::super::Member;
    use super::super::member::Active;
    use super::*;

    #[test]
    fn an_order_is_the_same_whatever_was_remembered_of_it_or_of_others() {
        let scores = [300, 7].map(|count| {
            let members: Vec<_> =
                (0..count).map(|n| Member::new(format!("m{n}"), 1 + n % 2)).collect();
            Rendezvous::new(&Active::list(&members))
        });
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..200 {
            // Walks that take turns, for hashes of which many share a slot.
            let mut walks = [(); 3].map(|()| {
                let (scores, hash) =
                    (&scores[rng.usize(..2)], rng.u64(..3) * ORDERS as u64 + rng.u64(..2));
                let mut expected = BinaryHeap::new();
                scores.rank(hash, &mut expected);
                (scores, hash, expected, Ranking::default(), BinaryHeap::new())
            });
            let mut turn = 0;
            for _ in 0..rng.usize(..1200) {
                if rng.usize(..40) == 0 {
                    turn = rng.usize(..3);
                }
                let (scores, hash, expected, ranking, heap) = &mut walks[turn];
                assert_eq!(
                    ranking.next(scores, *hash, heap),
                    expected.pop().map(|score| score.member)
                );
            }
        }
    }
}

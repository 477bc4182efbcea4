//! What a warm-up needs to know of placements that follow one another.
//!
//! Placements that share a ring give each key one order of *owners*, the backends with points on that
//! ring, and differ only in whom they leave out. In any other placement the owners are the members.

use super::Placement;
use super::shared_ring::SharedRing;

impl Placement {
    /// Whether the two give every key the same order of the same owners.
    pub(crate) fn shares_owners_with(&self, other: &Self) -> bool {
        self.shared().zip(other.shared()).is_some_and(|(own, other)| own.has_the_points_of(other))
    }

    /// Whether its owners may include backends that it leaves out.
    pub(crate) fn can_share_owners(&self) -> bool {
        self.shared().is_some()
    }

    pub(crate) fn owner_count(&self) -> usize {
        self.shared().map_or(self.shares.len(), SharedRing::owner_count)
    }

    /// The owner that stands for a member that has a weight.
    pub(crate) fn owner_of(&self, member: usize) -> Option<usize> {
        self.shared().map_or(Some(member), |ring| ring.owner_of(member))
    }

    /// Offers the owners in the key's order until one is accepted. One may be offered repeatedly.
    pub(crate) fn find_owner<R>(
        &self,
        key: &[u8],
        accept: impl FnMut(usize) -> Option<R>,
    ) -> Option<R> {
        match self.shared() {
            Some(ring) => ring.find_owner(key, accept),
            None => self.candidates(key).find_map(accept),
        }
    }

    /// Of two placements with one fingerprint, members with one digest have the same keys.
    pub(crate) fn digest(&self, member: usize) -> u64 {
        self.digests[member]
    }

    /// With spread zones, the order of the others depends on who is left out.
    fn shared(&self) -> Option<&SharedRing> {
        self.ring.as_ref().filter(|_| self.zones.is_none())
    }
}

//! The schemes, their limits, and the algorithm behind each.

use std::sync::Arc;

use super::compat::{envoy, haproxy, ketama, nginx, varnish};
use super::jump::Jump;
use super::member::Active;
use super::rendezvous::Rendezvous;
use super::shared_ring::SharedRing;
use super::slots::Slots;
use super::{Algorithm, Member, maglev, ring, slots};

/// A way to map keys to members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// A ring of XXH3 points.
    Ring {
        /// Points for each unit of weight.
        vnodes: u32,
    },
    /// A Maglev look-up table.
    Maglev {
        /// The number of slots, a prime.
        table_size: u32,
    },
    /// Weighted highest-random-weight hashing.
    Rendezvous,
    /// Jump consistent hash. Depends on the order of the members.
    Jump,
    /// Redis Cluster's 16,384 slots, split by weight in the order of the names.
    HashSlots,
    /// nginx's `hash ... consistent`. Names are `host:port` as nginx has them.
    Nginx,
    /// HAProxy's `hash-type consistent`. Depends on the order of the members, not their names.
    Haproxy,
    /// Varnish's shard director.
    Varnish,
    /// The ketama ring of memcached clients.
    Ketama,
    /// Envoy's `RING_HASH`. Names are `ip:port`. Depends on the order of the members.
    EnvoyRing {
        /// Envoy's `minimum_ring_size`.
        min_size: u32,
    },
    /// Envoy's `MAGLEV`. Names are `ip:port`.
    EnvoyMaglev {
        /// The number of slots, a prime.
        table_size: u32,
    },
}

/// Why a scheme cannot place these members. Its text names the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct PlacementError {
    message: String,
    /// The position of the member at fault; otherwise the scheme's parameter is.
    pub(crate) member: Option<usize>,
}

impl PlacementError {
    pub(super) fn new(message: String) -> Self {
        Self { message, member: None }
    }

    pub(super) fn about(self, member: usize) -> Self {
        Self { member: Some(member), ..self }
    }
}

impl Scheme {
    pub(super) fn check(self, members: &[Member]) -> Result<(), PlacementError> {
        let active = Active::list(members);
        match self {
            Self::Ring { vnodes } => ring::check_size(&active, vnodes),
            Self::Nginx => ring::check_size(&active, nginx::POINTS),
            Self::Varnish => ring::check_size(&active, varnish::POINTS),
            Self::Haproxy => {
                haproxy::check(members)?;
                ring::check_size(&active, haproxy::POINTS)
            }
            Self::EnvoyRing { min_size } => envoy::check_ring(min_size),
            Self::Maglev { table_size } | Self::EnvoyMaglev { table_size } => {
                maglev::check(&active, table_size)
            }
            Self::HashSlots => slots::check(members),
            Self::Rendezvous | Self::Jump | Self::Ketama => Ok(()),
        }
    }

    /// `check` has passed. There is no algorithm when no member has a weight.
    pub(super) fn build(
        self,
        members: &[Member],
        active: &[Active],
        earlier: Option<&SharedRing>,
    ) -> (Option<Arc<dyn Algorithm>>, Option<SharedRing>) {
        let algorithm: Arc<dyn Algorithm> = match self {
            Self::Ring { vnodes } => {
                let ring = SharedRing::new(vnodes, members, earlier);
                return (ring.as_ref().and_then(SharedRing::algorithm), ring);
            }
            _ if active.is_empty() => return (None, None),
            Self::Maglev { table_size } => Arc::new(maglev::build(active, table_size)),
            Self::Rendezvous => Arc::new(Rendezvous::new(active)),
            Self::Jump => Arc::new(Jump::new(active)),
            Self::HashSlots => Arc::new(Slots::new(members, active)),
            Self::Nginx => Arc::new(nginx::build(active)),
            Self::Haproxy => Arc::new(haproxy::build(members, active)),
            Self::Varnish => Arc::new(varnish::build(active)),
            Self::Ketama => Arc::new(ketama::build(active)),
            Self::EnvoyRing { min_size } => Arc::new(envoy::ring(active, min_size)),
            Self::EnvoyMaglev { table_size } => Arc::new(envoy::maglev(active, table_size)),
        };
        (Some(algorithm), None)
    }

    /// Fixed numbers for the fingerprint, which must agree between releases.
    pub(super) fn identity(self) -> [u64; 2] {
        match self {
            Self::Ring { vnodes } => [1, vnodes.into()],
            Self::Maglev { table_size } => [2, table_size.into()],
            Self::Rendezvous => [3, 0],
            Self::Jump => [4, 0],
            Self::HashSlots => [5, 0],
            Self::Nginx => [6, 0],
            Self::Haproxy => [7, 0],
            Self::Varnish => [8, 0],
            Self::Ketama => [9, 0],
            Self::EnvoyRing { min_size } => [10, min_size.into()],
            Self::EnvoyMaglev { table_size } => [11, table_size.into()],
        }
    }
}

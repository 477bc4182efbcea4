//! What a pool's settings mean to placement and balancing.

use serde_json::Value::{self, Null};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::key_part::KeyPart;
use super::pool::{Backend, Compat, Overflow, Policy, Pool, WhenAllDown};
use super::values::{FieldName, Name};
use crate::balance::{self, Rules};
use crate::placement::{Member, Placement, PlacementError, Scheme, TableBytes};

// These three decide where keys go for every file that leaves them out. They can never change.
pub const VNODES: u32 = 2048;
pub const TABLE_SIZE: u32 = 65537;
const ENVOY_MIN_RING_SIZE: u32 = 1024;

const BOUNDED_LOAD_FACTOR: u32 = 150;

impl Pool {
    pub fn scheme(&self) -> Scheme {
        let table_size = self.table_size.map_or(TABLE_SIZE, |size| size.0);
        match (self.policy, self.compat) {
            (Policy::Maglev, Compat::Envoy) => Scheme::EnvoyMaglev { table_size },
            (Policy::Maglev, _) => Scheme::Maglev { table_size },
            (Policy::Rendezvous, _) => Scheme::Rendezvous,
            (Policy::Jump, _) => Scheme::Jump,
            (Policy::HashSlots, _) => Scheme::HashSlots,
            (_, Compat::None) => {
                Scheme::Ring { vnodes: self.vnodes.map_or(VNODES, |count| count.0) }
            }
            (_, Compat::Nginx) => Scheme::Nginx,
            (_, Compat::Haproxy) => Scheme::Haproxy,
            (_, Compat::Varnish) => Scheme::Varnish,
            (_, Compat::Ketama) => Scheme::Ketama,
            (_, Compat::Envoy) => Scheme::EnvoyRing {
                min_size: self.min_ring_size.map_or(ENVOY_MIN_RING_SIZE, |size| size.0),
            },
        }
    }

    pub fn members(&self, backends: &[Backend]) -> Vec<Member> {
        let member = |backend: &Backend| Member {
            name: self.hashed_name(backend),
            weight: *backend.weight,
            zone: backend.zone.as_ref().map(ToString::to_string),
            id: backend.id.map(|id| id.0),
            slots: backend.slots.iter().map(|range| range.0.clone()).collect(),
        };
        backends.iter().map(member).collect()
    }

    /// Places these backends, which are the pool's own and any that DNS gave.
    pub fn place(&self, backends: &[Backend]) -> Result<Placement, PlacementError> {
        self.place_after(None, &self.members(backends))
    }

    /// The same for these members, with the ring of an earlier placement if that will do.
    pub fn place_after(
        &self,
        earlier: Option<&Placement>,
        members: &[Member],
    ) -> Result<Placement, PlacementError> {
        let placement = Placement::after(earlier, self.scheme(), members)?;
        Ok(if self.spread_zones { placement.spread_zones(members) } else { placement })
    }

    /// The memory that [`Pool::place`] needs for these backends, without building anything.
    pub(crate) fn table_bytes(&self, backends: &[Backend]) -> TableBytes {
        self.scheme().table_bytes(&self.members(backends))
    }

    pub fn rules(&self) -> Rules {
        let implied = if self.policy == Policy::BoundedLoad { BOUNDED_LOAD_FACTOR } else { 0 };
        let factor = self.hash_balance_factor.map_or(implied, |factor| factor.0);
        let overflow = match self.overflow.unwrap_or(self.default_overflow()) {
            Overflow::Sparing if factor > 0 => {
                balance::Overflow::Sparing { max_wait: self.overflow_wait.0 }
            }
            _ => balance::Overflow::Immediate,
        };
        Rules {
            factor,
            overflow,
            floor: *self.hash_balance_floor,
            replicas: *self.replicas,
            fail_open: self.when_all_down == WhenAllDown::FailOpen && self.fallback_pool.is_none(),
            warm_up: self.warm_up.0,
        }
    }

    /// A floor of 1 asks for the published rule, so it keeps that rule's overflow too.
    fn default_overflow(&self) -> Overflow {
        if *self.hash_balance_floor == 1 { Overflow::Immediate } else { Overflow::Sparing }
    }

    /// The rule in force, which is none without a bound.
    pub fn overflow_in_force(&self) -> Option<Overflow> {
        (self.rules().factor > 0).then(|| self.overflow.unwrap_or(self.default_overflow()))
    }

    /// Equal on two proxies that send every request to the same home.
    pub fn fingerprint(&self, placement: &Placement) -> String {
        let parts = |parts: &[KeyPart]| parts.iter().map(fingerprinted).collect::<Vec<_>>();
        let key = json!([
            parts(&self.hash_key),
            parts(&self.hash_key_fallback),
            self.ignore_query,
            self.path_depth
        ]);
        format!("{:016x}", xxh3_64_with_seed(key.to_string().as_bytes(), placement.fingerprint()))
    }

    /// Under jump, whether going from `old` to `new` changes the list anywhere but at its end.
    pub fn upsets_jump(&self, old: &[Backend], new: &[Backend]) -> bool {
        fn buckets(backends: &[Backend]) -> impl Iterator<Item = &str> {
            backends
                .iter()
                .flat_map(|backend| std::iter::repeat_n(backend.name(), *backend.weight as usize))
        }
        self.policy == Policy::Jump && buckets(old).zip(buckets(new)).any(|(old, new)| old != new)
    }

    /// nginx and Envoy know a backend by its address, whatever it is called here.
    fn hashed_name(&self, backend: &Backend) -> String {
        match (&backend.hash_as, self.compat, backend.address.socket()) {
            (Some(text), ..) => text.to_string(),
            (None, Compat::Envoy, Some(socket)) => socket.to_string(),
            (None, Compat::Envoy | Compat::Nginx, _) => backend.address.written.clone(),
            _ => backend.name().to_owned(),
        }
    }
}

/// What the fingerprint hashes for a part of a key. Replicas of different releases compare the
/// result, so it is spelled out here, where a new setting cannot change it by accident. A new
/// setting may add to it only when that setting is used.
fn fingerprinted(part: &KeyPart) -> Value {
    let named = |header: Value, cookie: Value, ttl: Value, query: Value| json!({"header": header, "cookie": cookie, "ttl": ttl, "query": query});
    match part {
        KeyPart::Path => json!("path"),
        KeyPart::Uri => json!("uri"),
        KeyPart::Host => json!("host"),
        KeyPart::ClientIp => json!("client-ip"),
        KeyPart::Header(name) => named(json!(FieldName(name.clone())), Null, Null, Null),
        KeyPart::Cookie { name, ttl } => named(Null, json!(Name(name.clone())), json!(ttl), Null),
        KeyPart::Query(name) => named(Null, Null, Null, json!(Name(name.clone()))),
    }
}

impl Overflow {
    pub fn label(self) -> &'static str {
        match self {
            Self::Sparing => "sparing",
            Self::Immediate => "immediate",
        }
    }
}

impl Policy {
    pub fn label(self) -> &'static str {
        match self {
            Self::RingHash => "ring-hash",
            Self::Maglev => "maglev",
            Self::BoundedLoad => "bounded-load",
            Self::Rendezvous => "rendezvous",
            Self::Jump => "jump",
            Self::HashSlots => "hash-slots",
        }
    }
}

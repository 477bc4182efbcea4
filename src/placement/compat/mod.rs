//! The placements of other proxies, so that a site can switch with its caches warm.
//!
//! Where two points are equal the peers let the earlier backend in the list win, and so do these.

pub(super) mod envoy;
pub(super) mod haproxy;
pub(super) mod ketama;
pub(super) mod nginx;
pub(super) mod varnish;

/// Puts a 32-bit hash on the 64-bit ring, keeping its order and the lengths of the arcs.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32
}

/// The `n`th group of four bytes of a digest, read little-endian.
fn word(digest: &[u8], n: usize) -> u32 {
    u32::from_le_bytes(digest.as_chunks().0[n])
}

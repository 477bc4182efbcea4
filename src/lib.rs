//! An HTTP load balancer that keeps each key on the cache that holds it.

pub mod placement;

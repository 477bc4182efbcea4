//! An HTTP load balancer that keeps each key on the cache that holds it.

mod admin;
mod balance;
mod clock;
mod config;
mod fleet;
mod key;
mod net;
pub mod placement;
mod proxy;
mod server;
mod telemetry;
mod upstream;

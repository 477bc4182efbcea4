//! Tests of the real binary over real sockets.

mod harness;

mod admin;
mod analysis;
mod bodies;
mod config;
mod discovery;
mod docs;
mod failures;
mod fields;
mod health;
mod keys;
mod large;
mod lifecycle;
mod load;
mod reload;
mod telemetry;
mod timeouts;
mod transports;
mod vectors;

//! TLS settings from PEM files. Errors name the file and never quote it.

mod certificate;
mod client;
mod pem;
mod server;
mod unverified;
mod verifier;
mod warnings;

pub use client::{Trust, TrustCache, client};
pub use server::server;
pub use warnings::{ca_warnings, chain_warning};

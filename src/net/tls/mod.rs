//! TLS settings from PEM files. Errors name the file and never quote it.

mod certificate;
mod client;
mod pem;
mod server;
mod verifier;
mod warnings;

pub use client::{Roots, client, roots};
pub use server::server;
pub use warnings::{ca_warnings, chain_warning};

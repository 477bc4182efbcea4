//! Requests to HTTP/2 backends, as streams of the `h2` crate.

mod connection;
mod connections;
mod request;
mod stream;

pub use connections::Connections;
pub use request::send;

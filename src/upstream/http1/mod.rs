//! Requests to HTTP/1.1 backends. The codec decides what the bytes mean; the rest moves them.

mod body;
mod buffers;
mod codec;
mod header_case;
mod idle;
mod link;
mod request;
#[cfg(test)]
mod tests;

pub use body::{Body, DirectBody};
pub use idle::IdleConnections;
pub use request::send;

//! HTTP/1.1 towards backends, without I/O: requests become bytes, and bytes become responses.
//!
//! A mistake about where a response ends would give its rest to another client. So framing follows
//! RFC 9112, sections 6 and 7, strictly, and any doubt about it ends the connection's reuse.
//!
//! For each request, call [`write_head`] and feed the body to the [`BodyEncoder`] that it returns.
//! Give what the backend sends to a [`HeadParser`] until that returns a [`Head`], and from then on
//! to the head's [`BodyDecoder`]. Both take what they use from the front of the input, and expect
//! the rest again, with more after it.

mod body;
mod error;
mod head;
mod request;
mod shape;
#[cfg(test)]
mod tests;

pub use body::{BodyDecoder, Decoded};
pub use error::{Error, Limits};
pub use head::{Head, HeadParser, Reuse};
pub use request::{BodyEncoder, Framing, RequestHead, write_head};

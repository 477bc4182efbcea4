//! Talks to backends: connections and their reuse, probes and DNS.

mod connections;
pub mod dns;
mod download;
mod failure;
mod fields;
mod http1;
mod http2;
pub mod probe;
mod shelf;
mod target;
mod upload;

pub use connections::{Call, Connections, Waits};
pub use download::Download;
pub use failure::{Delivery, Failure, FailureKind};
pub use fields::HeaderFields;
pub use target::{Target, Transport};
pub use upload::{ClientFault, Upload, Uploader};

//! What the requests of one connection know about their client.

use std::net::IpAddr;
use std::rc::Rc;

use http::HeaderValue;

use crate::upstream::PrivateConnections;

pub struct Client {
    /// The other end of the connection, or what a trusted PROXY header gave for it.
    pub peer: IpAddr,
    /// `peer`, ready for X-Forwarded-For.
    pub(super) peer_text: HeaderValue,
    pub(super) uses_tls: bool,
    /// The backend connections on which this client has signed in.
    pub(super) signed_in: PrivateConnections,
}

impl Client {
    pub fn new(peer: IpAddr, uses_tls: bool) -> Rc<Self> {
        let peer_text =
            HeaderValue::try_from(peer.to_string()).unwrap_or(HeaderValue::from_static("unknown"));
        Rc::new(Self { peer, peer_text, uses_tls, signed_in: PrivateConnections::default() })
    }
}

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
        let peer_text = text_of(peer).unwrap_or(HeaderValue::from_static("unknown"));
        Rc::new(Self { peer, peer_text, uses_tls, signed_in: PrivateConnections::default() })
    }
}

/// `Display` would cost an IPv4 connection as much as setting up all the rest of it.
fn text_of(address: IpAddr) -> Option<HeaderValue> {
    let IpAddr::V4(address) = address else { return address.to_string().try_into().ok() };
    let mut text = [b'.'; "255.255.255.255".len()];
    let mut length = 0;
    for octet in address.octets() {
        for digit in itoa::Buffer::new().format(octet).bytes() {
            text[length] = digit;
            length += 1;
        }
        length += ".".len();
    }
    HeaderValue::from_bytes(&text[..length - ".".len()]).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_written_as_usual() {
        for text in ["0.0.0.0", "10.200.3.45", "255.255.255.255", "2001:db8::1"] {
            assert_eq!(text_of(text.parse().unwrap()).unwrap(), text);
        }
    }
}

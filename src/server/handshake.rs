//! What comes before HTTP on a connection: a PROXY header, then TLS.

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;

use bytes::Buf;
use ppp::{v1, v2};
use tokio_rustls::TlsAcceptor;

use crate::config::Cidr;
use crate::fleet::State;
use crate::net::Stream;

/// The longest line of version 1.
const MAX_V1: usize = 107;

pub fn is_needed(state: &State, listener: usize) -> bool {
    state.config.listen[listener].proxy_protocol || state.tls[listener].is_some()
}

/// Gives the stream that HTTP runs on, and the address of the client.
pub async fn run(
    mut stream: Stream,
    mut peer: IpAddr,
    state: &State,
    listener: usize,
) -> io::Result<(Stream, IpAddr)> {
    if state.config.listen[listener].proxy_protocol {
        let (length, source) = loop {
            if let Some(header) = parse(&stream.ahead)? {
                break header;
            }
            if poll_fn(|cx| stream.poll_read_ahead(cx)).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        };
        stream.ahead.advance(length);
        if let Some(source) =
            source.filter(|_| Cidr::any_contains(&state.config.trusted_proxies, peer))
        {
            peer = source.to_canonical();
        }
    }
    if let Some(tls) = &state.tls[listener] {
        // A client may send a purge with its last handshake message, and be gone before the session ticket.
        stream.socket().ignore_write_errors(true);
        stream = Stream::tls(TlsAcceptor::from(tls.clone()).accept(stream).await?);
        stream.socket().ignore_write_errors(false);
    }
    Ok((stream, peer))
}

/// The header's length and the source that it names; `None` while it is incomplete.
fn parse(bytes: &[u8]) -> io::Result<Option<(usize, Option<IpAddr>)>> {
    let invalid = || io::Error::new(io::ErrorKind::InvalidData, "no valid PROXY header");
    let may_be = |prefix: &[u8]| bytes.iter().zip(prefix).all(|(a, b)| a == b);
    if may_be(b"PROXY ") {
        let Some(end) = bytes.iter().take(MAX_V1).position(|&byte| byte == b'\n') else {
            return if bytes.len() < MAX_V1 { Ok(None) } else { Err(invalid()) };
        };
        let source = match v1::Header::try_from(&bytes[..=end]).map_err(|_| invalid())?.addresses {
            v1::Addresses::Tcp4(ends) => Some(ends.source_address.into()),
            v1::Addresses::Tcp6(ends) => Some(ends.source_address.into()),
            v1::Addresses::Unknown => None,
        };
        return Ok(Some((end + 1, source)));
    }
    match v2::Header::try_from(bytes) {
        Ok(header) => {
            let source = match header.addresses {
                // The sender's own health check.
                _ if header.command == v2::Command::Local => None,
                v2::Addresses::IPv4(ends) => Some(ends.source_address.into()),
                v2::Addresses::IPv6(ends) => Some(ends.source_address.into()),
                _ => None,
            };
            Ok(Some((header.len(), source)))
        }
        Err(v2::ParseError::Incomplete(_) | v2::ParseError::Partial(..))
            if may_be(v2::PROTOCOL_PREFIX) =>
        {
            Ok(None)
        }
        Err(_) => Err(invalid()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_may_come_in_pieces_and_damage_never_reads_past_it() {
        let binary =
            [v2::PROTOCOL_PREFIX, &[0x21, 0x11, 0, 12, 192, 0, 2, 1, 10, 0, 0, 1, 0, 1, 0, 80]]
                .concat();
        let mut rng = fastrand::Rng::with_seed(9);
        for header in [&b"PROXY TCP4 192.0.2.1 10.0.0.1 1 80\r\n"[..], &binary] {
            assert!((0..header.len()).all(|cut| parse(&header[..cut]).unwrap().is_none()));
            let whole = [header, b"GET /"].concat();
            assert_eq!(parse(&whole).unwrap(), Some((header.len(), Some([192, 0, 2, 1].into()))));
            for _ in 0..20_000 {
                let mut damaged = whole.clone();
                (0..2).for_each(|_| damaged[rng.usize(..whole.len())] = rng.u8(..));
                assert!(
                    parse(&damaged)
                        .ok()
                        .flatten()
                        .is_none_or(|(length, _)| length <= damaged.len())
                );
            }
        }
    }
}

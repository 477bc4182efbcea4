//! `preserve-header-case`: carries the case of field names between hyper's server and the codec.
//!
//! hyper keeps that case in an extension whose type is private, and which only its own client can
//! read from a request or make for a response. So that client is run here over memory, on nothing
//! but the names. Framing and reuse stay with the codec, the same as without the setting.

use std::convert::Infallible;
use std::io::{self, Cursor};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use http::{Extensions, HeaderName, HeaderValue, Method, Request};
use http_body::Frame;
use http_body_util::StreamBody;
use hyper::client::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;

/// Respells the names in a head that the codec wrote, as the client spelled them.
pub fn apply_to_request(head: &mut [u8], extensions: &Extensions) {
    let mut request = Request::new(());
    *request.extensions_mut() = extensions.clone();
    for name in lines(head).filter_map(|line| HeaderName::from_bytes(name_of(line)?).ok()) {
        // Any value will do that hyper accepts as a length or a coding.
        let value = if name == http::header::TRANSFER_ENCODING { "chunked" } else { "1" };
        let _ = request.headers_mut().try_append(name, HeaderValue::from_static(value));
    }
    let (spelled, _) = converse(request, Vec::new());
    // hyper keeps the order, since lines of one name already stand together.
    let ours = head.split_mut(|&byte| byte == b'\n').skip(1);
    for (line, name) in ours.zip(lines(&spelled).filter_map(name_of)) {
        if let Some(own) = line.get_mut(..name.len()).filter(|own| own.eq_ignore_ascii_case(name)) {
            own.copy_from_slice(name);
        }
    }
}

/// The extension with which hyper's server spells the names as this response head did.
pub fn of_response(head: &[u8]) -> Extensions {
    // After a 204, hyper does not look at the values of the framing fields.
    let mut names_only = b"HTTP/1.1 204 No Content\r\n".to_vec();
    for name in lines(head).filter_map(name_of) {
        names_only.extend_from_slice(name);
        names_only.extend_from_slice(b":\r\n");
    }
    names_only.extend_from_slice(b"\r\n");
    converse(Request::new(()), names_only).1.unwrap_or_default()
}

/// The lines of a head after its first.
fn lines(head: &[u8]) -> impl Iterator<Item = &[u8]> {
    head.trim_ascii_start().split(|&byte| byte == b'\n').skip(1)
}

/// `None` for the empty line, and for one that continues a folded value.
fn name_of(line: &[u8]) -> Option<&[u8]> {
    let name = &line[..line.iter().position(|&byte| byte == b':')?];
    (!name.first()?.is_ascii_whitespace()).then(|| name.trim_ascii_end())
}

/// Gives the head that hyper writes for the request, and the extensions that it makes of `answer`.
fn converse(mut request: Request<()>, answer: Vec<u8>) -> (Vec<u8>, Option<Extensions>) {
    let mut builder = Builder::new();
    let fields = answer.iter().filter(|&&byte| byte == b'\n').count();
    builder.preserve_header_case(true).max_headers(fields).max_buf_size(usize::MAX);
    let mut memory = Memory { written: Vec::new(), answer: Cursor::new(answer) };
    // With no body, hyper would leave the framing fields out.
    let body = futures_util::stream::pending::<Result<Frame<Bytes>, Infallible>>();
    *request.method_mut() = Method::POST;

    let talk = async {
        let (mut sender, connection) = builder.handshake(TokioIo::new(&mut memory)).await.ok()?;
        let response = sender.send_request(request.map(|()| StreamBody::new(body)));
        let response = match select(connection, pin!(response)).await {
            Either::Left((_, response)) => response.await,
            Either::Right((response, _)) => response,
        };
        Some(response.ok()?.into_parts().0.extensions)
    };
    // Memory never has to be waited for: one poll writes the request, and the next reads the answer.
    let extensions = {
        let mut talk = pin!(unconstrained(talk));
        (0..2).find_map(|_| talk.as_mut().now_or_never()).flatten()
    };
    (memory.written, extensions)
}

/// A backend that gives its answer once something has been written to it, and never closes.
struct Memory {
    written: Vec<u8>,
    answer: Cursor<Vec<u8>>,
}

impl AsyncRead for Memory {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.written.is_empty() || !bytes::Buf::has_remaining(&self.answer) {
            return Poll::Pending;
        }
        Pin::new(&mut self.answer).poll_read(cx, buf)
    }
}

impl AsyncWrite for Memory {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.written).poll_write(cx, buf)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

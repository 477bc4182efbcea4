//! Reads a response with hyper's client over in-memory I/O, as a second opinion.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::ext::ReasonPhrase;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::sleep;

use super::codec::Limits;
use super::reading::Response;

/// On a paused clock, a sleep of any length lasts until every other task has done all that it can.
const SETTLE: Duration = Duration::from_millis(1);

/// Longer than all the pauses between the pieces of a response.
const ALL_IS_SENT: Duration = Duration::from_secs(60);

/// The part of a reading that both hyper and the codec can show.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub status: StatusCode,
    pub reason: Option<Bytes>,
    pub fields: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Reusable,
    NotReusable,
    BrokenBody,
}

impl From<Response> for Seen {
    fn from(response: Response) -> Self {
        let verdict = match response.end {
            Ok(()) if response.is_reusable() => Verdict::Reusable,
            Ok(()) => Verdict::NotReusable,
            Err(_) => Verdict::BrokenBody,
        };
        let Response { status, reason, fields, body, trailers, .. } = response;
        Self { status, reason, fields, body: body.into(), trailers, verdict }
    }
}

/// `None` if there is no acceptable head. The clock must be paused.
pub async fn read(method: &Method, limits: Limits, pieces: &[&[u8]]) -> Option<Seen> {
    let (near, far) = tokio::io::duplex(1 << 20);
    // By default hyper refuses these two, which RFC 9112 (5.1 and 5.2) lets a proxy mend. It has no
    // such option for the third thing that the codec mends, extra spaces in the status line.
    let (sender, connection) = Builder::new()
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .max_header_size(limits.bytes)
        .max_headers(limits.fields)
        .handshake(TokioIo::new(near))
        .await
        .unwrap();
    let pieces = pieces.iter().copied().map(Vec::from).collect();
    let backend = tokio::spawn(answer(far, pieces));
    let connection = tokio::spawn(connection);
    let seen = ask(sender, method).await;
    backend.abort();
    connection.abort();
    seen
}

/// It closes only after a client that has a whole response has judged the connection.
async fn answer(mut stream: DuplexStream, pieces: Vec<Vec<u8>>) {
    // hyper takes an answer that comes before its request for an error.
    stream.read_u8().await.unwrap();
    for piece in pieces {
        if stream.write_all(&piece).await.is_err() {
            return;
        }
        sleep(SETTLE).await;
    }
    sleep(2 * ALL_IS_SENT).await;
}

async fn ask(mut sender: SendRequest<Empty<Bytes>>, method: &Method) -> Option<Seen> {
    let request = Request::builder().method(method).body(Empty::new()).unwrap();
    let (head, mut incoming) = sender.send_request(request).await.ok()?.into_parts();
    let mut body = Vec::new();
    let mut trailers = HeaderMap::new();
    let verdict = loop {
        match incoming.frame().await {
            Some(Ok(frame)) => match frame.into_data() {
                Ok(data) => body.extend_from_slice(&data),
                Err(frame) => trailers = frame.into_trailers().unwrap(),
            },
            Some(Err(_)) => break Verdict::BrokenBody,
            None => {
                sleep(ALL_IS_SENT).await;
                let is_reusable = sender.is_ready() && !sender.is_closed();
                break if is_reusable { Verdict::Reusable } else { Verdict::NotReusable };
            }
        }
    };
    let reason = head.extensions.get::<ReasonPhrase>().cloned().map(Bytes::from);
    let body = body.into();
    Some(Seen { status: head.status, reason, fields: head.headers, body, trailers, verdict })
}

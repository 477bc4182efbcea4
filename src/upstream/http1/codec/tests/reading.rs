//! Feeds a response to the codec as a connection would, and records all that comes out.
//!
//! The fuzz target includes this file, so it may use only the crates that the codec uses.

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, StatusCode};

use super::codec::{BodyDecoder, Decoded, Error, HeadParser, Limits, Reuse};

#[derive(Clone, Debug, PartialEq)]
pub enum NoResponse {
    Refused(Error),
    /// The input ran out while the parser was still waiting for a head.
    Closed,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub status: StatusCode,
    pub reason: Option<Bytes>,
    pub fields: HeaderMap,
    pub reuse: Reuse,
    /// What the decoder said that the body's length would be, before it had seen any of it.
    pub announced: Option<u64>,
    /// Where in the input the body begins.
    pub body_start: usize,
    pub body: Vec<u8>,
    pub trailers: HeaderMap,
    pub end: Result<(), Error>,
    /// The bytes that the codec did not take, whether or not they had arrived when it stopped.
    pub rest: Bytes,
}

impl Response {
    /// Whether the connection would be given to another request.
    pub fn is_reusable(&self) -> bool {
        self.end.is_ok() && self.reuse != Reuse::Never && self.rest.is_empty()
    }
}

/// The backend sends the `pieces`, one for each read, and then closes the connection.
pub fn read(method: &Method, limits: Limits, pieces: &[&[u8]]) -> Result<Response, NoResponse> {
    let mut connection = Connection { input: Bytes::new(), to_come: pieces, received: 0 };
    let mut parser = HeadParser::new(method, limits);
    let mut head = loop {
        if !connection.fill() {
            return Err(NoResponse::Closed);
        }
        if let Some(head) = parser.parse(&mut connection.input).map_err(NoResponse::Refused)? {
            break head;
        }
    };
    let mut response = Response {
        status: head.status,
        reason: head.reason,
        fields: head.fields,
        reuse: head.reuse,
        announced: head.body.remaining(),
        body_start: connection.received - connection.input.len(),
        body: Vec::new(),
        trailers: HeaderMap::new(),
        end: Ok(()),
        rest: Bytes::new(),
    };
    response.end = read_body(&mut head.body, &mut connection, &mut response);
    while connection.fill() {}
    response.rest = connection.input;
    Ok(response)
}

/// Cuts `bytes` into pieces of the given lengths. What is left when those run out is the last one.
pub fn split(mut bytes: &[u8], lengths: impl IntoIterator<Item = usize>) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    for length in lengths {
        if length >= bytes.len() {
            break;
        }
        pieces.extend(bytes.split_off(..length));
    }
    pieces.push(bytes);
    pieces
}

fn read_body(
    decoder: &mut BodyDecoder,
    connection: &mut Connection<'_>,
    response: &mut Response,
) -> Result<(), Error> {
    loop {
        let had_ended = decoder.has_ended();
        let decoded = decoder.decode(&mut connection.input)?;
        assert!(!had_ended || decoded == Decoded::End, "{decoded:?} came after the end");
        match decoded {
            Decoded::Data(data) => {
                assert!(!data.is_empty(), "a piece of data is empty");
                response.body.extend_from_slice(&data);
                let taken = response.body.len() as u64;
                assert_eq!(decoder.remaining().map(|left| left + taken), response.announced);
            }
            Decoded::Trailers(trailers) => {
                assert!(!trailers.is_empty(), "the trailers are empty");
                assert!(decoder.has_ended(), "the body goes on after its trailers");
                response.trailers = *trailers;
            }
            Decoded::End => {
                assert!(decoder.has_ended(), "the decoder denies the end that it reported");
                return Ok(());
            }
            Decoded::NeedMore if connection.fill() => {}
            Decoded::NeedMore => {
                let verdict = decoder.at_close();
                assert!(verdict.is_err() || response.reuse == Reuse::Never, "reuse after a close");
                return verdict;
            }
        }
    }
}

struct Connection<'a> {
    input: Bytes,
    to_come: &'a [&'a [u8]],
    received: usize,
}

impl Connection<'_> {
    /// Adds the next piece to the input, and says whether there was one.
    fn fill(&mut self) -> bool {
        let Some(piece) = self.to_come.split_off_first() else { return false };
        let mut joined = BytesMut::from(std::mem::take(&mut self.input));
        joined.extend_from_slice(piece);
        self.input = joined.freeze();
        self.received += piece.len();
        true
    }
}

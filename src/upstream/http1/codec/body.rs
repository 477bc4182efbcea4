//! Finds the end of a response body: by its length, its chunks, or the close of the connection.

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::error::{Error, Limits, MAX_CHUNK_LINE};
use crate::fields;

const CRLF: &[u8] = b"\r\n";

pub struct BodyDecoder(Framing);

enum Framing {
    Length { left: u64 },
    Chunked(Box<Chunks>),
    UntilClose,
}

#[derive(Debug, PartialEq)]
pub enum Decoded {
    /// Never empty.
    Data(Bytes),
    /// Never empty. The body has ended with them.
    Trailers(Box<HeaderMap>),
    End,
    NeedMore,
}

struct Chunks {
    next: Part,
    limits: Limits,
    named_by_connection: Vec<HeaderName>,
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    SizeLine,
    Data {
        left: u64,
    },
    EndOfData,
    /// The first `checked` bytes of the input are whole lines of trailers.
    Trailers {
        checked: usize,
    },
    Nothing,
}

impl BodyDecoder {
    pub(super) fn with_length(length: u64) -> Self {
        Self(Framing::Length { left: length })
    }

    pub(super) fn chunked(limits: Limits, named_by_connection: Vec<HeaderName>) -> Self {
        Self(Framing::Chunked(Chunks { next: Part::SizeLine, limits, named_by_connection }.into()))
    }

    pub(super) fn until_close() -> Self {
        Self(Framing::UntilClose)
    }

    /// The bytes that are still to come, if the head gave a length.
    pub fn remaining(&self) -> Option<u64> {
        match self.0 {
            Framing::Length { left } => Some(left),
            Framing::Chunked(_) | Framing::UntilClose => None,
        }
    }

    /// Whether the last byte of the response has been taken from the input.
    pub fn has_ended(&self) -> bool {
        match &self.0 {
            Framing::Length { left } => *left == 0,
            Framing::Chunked(chunks) => chunks.next == Part::Nothing,
            Framing::UntilClose => false,
        }
    }

    #[inline]
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Decoded, Error> {
        match &mut self.0 {
            Framing::Length { left: 0 } => Ok(Decoded::End),
            Framing::Chunked(chunks) => chunks.decode(input),
            _ if input.is_empty() => Ok(Decoded::NeedMore),
            Framing::Length { left } => Ok(Decoded::Data(take(input, left))),
            Framing::UntilClose => Ok(Decoded::Data(std::mem::take(input))),
        }
    }

    /// Counts off bytes of a body with a length that did not pass through `decode`.
    pub fn skip(&mut self, count: u64) {
        if let Framing::Length { left } = &mut self.0 {
            *left = left.saturating_sub(count);
        }
    }

    /// The verdict when the backend closes the connection in an orderly way after `NeedMore`.
    pub fn at_close(&self) -> Result<(), Error> {
        if matches!(self.0, Framing::UntilClose) { Ok(()) } else { Err(Error::Incomplete) }
    }
}

/// Takes up to `left` bytes, and counts them off.
#[inline]
fn take(input: &mut Bytes, left: &mut u64) -> Bytes {
    let data = match usize::try_from(*left) {
        Ok(wanted) if wanted < input.len() => input.split_to(wanted),
        _ => std::mem::take(input),
    };
    *left -= data.len() as u64;
    data
}

impl Chunks {
    fn decode(&mut self, input: &mut Bytes) -> Result<Decoded, Error> {
        loop {
            match self.next {
                Part::Nothing => return Ok(Decoded::End),
                _ if input.is_empty() => return Ok(Decoded::NeedMore),
                Part::SizeLine => {
                    let Some(end) = line_end(&input[..input.len().min(MAX_CHUNK_LINE)]) else {
                        let has_room = input.len() < MAX_CHUNK_LINE;
                        return has_room
                            .then_some(Decoded::NeedMore)
                            .ok_or(Error::ChunkLineTooLong);
                    };
                    self.next = match chunk_size(&input[..end]).ok_or(Error::BadChunkLine)? {
                        0 => Part::Trailers { checked: 0 },
                        left => Part::Data { left },
                    };
                    input.advance(end);
                }
                Part::Data { mut left } => {
                    let data = take(input, &mut left);
                    self.next = if left == 0 { Part::EndOfData } else { Part::Data { left } };
                    return Ok(Decoded::Data(data));
                }
                Part::EndOfData if input.starts_with(CRLF) => {
                    input.advance(CRLF.len());
                    self.next = Part::SizeLine;
                }
                Part::EndOfData if CRLF.starts_with(input) => return Ok(Decoded::NeedMore),
                Part::EndOfData => return Err(Error::BadChunkEnd),
                Part::Trailers { checked } => {
                    let allowed = &input[..input.len().min(self.limits.bytes)];
                    let Some(length) = line_end(&allowed[checked..]) else {
                        let has_room = input.len() < self.limits.bytes;
                        return has_room
                            .then_some(Decoded::NeedMore)
                            .ok_or(Error::TrailersTooLarge);
                    };
                    let end = checked + length;
                    match input[checked..end].strip_suffix(CRLF) {
                        None => return Err(Error::BadTrailers),
                        Some([]) => return self.finish(&input.split_to(end)),
                        Some(_) => self.next = Part::Trailers { checked: end },
                    }
                }
            }
        }
    }

    /// `section` is the trailers, if any, with the empty line after them.
    fn finish(&mut self, section: &[u8]) -> Result<Decoded, Error> {
        let mut trailers = HeaderMap::new();
        if section != CRLF {
            let mut slots = vec![httparse::EMPTY_HEADER; self.limits.fields];
            let parsed = match httparse::parse_headers(section, &mut slots) {
                Ok(httparse::Status::Complete((_, parsed))) => parsed,
                Err(httparse::Error::TooManyHeaders) => return Err(Error::TrailersTooLarge),
                _ => return Err(Error::BadTrailers),
            };
            for field in parsed {
                let name = HeaderName::try_from(field.name).map_err(|_| Error::BadTrailers)?;
                let value = HeaderValue::try_from(field.value).map_err(|_| Error::BadTrailers)?;
                trailers.try_append(name, value).map_err(|_| Error::TrailersTooLarge)?;
            }
            fields::clean_trailers(&mut trailers, &self.named_by_connection);
        }
        self.next = Part::Nothing;
        Ok(if trailers.is_empty() { Decoded::End } else { Decoded::Trailers(trailers.into()) })
    }
}

/// The length of the first line, with its line feed.
fn line_end(text: &[u8]) -> Option<usize> {
    text.iter().position(|&byte| byte == b'\n').map(|at| at + 1)
}

/// RFC 9112, section 7.1. Extensions are dropped, but a control character in one is refused:
/// parsers disagree on whether a lone CR or LF ends the line, and so on where the chunk begins.
fn chunk_size(line: &[u8]) -> Option<u64> {
    let line = line.strip_suffix(CRLF)?;
    let (digits, rest) = line.split_at(line.iter().take_while(|b| b.is_ascii_hexdigit()).count());
    let is_clean = !rest.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t');
    if !is_clean || !matches!(rest.trim_ascii_start(), [] | [b';', ..]) {
        return None;
    }
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

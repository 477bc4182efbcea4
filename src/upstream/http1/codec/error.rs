//! The limits on a response, and the ways in which one can be wrong.

/// The most that a head may hold. The trailers may hold as much again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub bytes: usize,
    pub fields: usize,
}

/// A chunk's size with its extensions. The longest in real use, signatures, are about 150 bytes.
pub const MAX_CHUNK_LINE: usize = 16 << 10;

/// Enough for a 102 every few seconds for an hour.
pub const MAX_INTERIM_RESPONSES: u32 = 1024;

/// No message quotes the response, which may hold a cookie.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("the answer is not HTTP")]
    NotHttp,
    #[error("the response head is malformed: {0}")]
    Malformed(httparse::Error),
    #[error("the response head is larger than limits.header-bytes")]
    HeadTooLarge,
    #[error("the response head has more fields than limits.header-fields")]
    TooManyFields,
    #[error("there are more than {MAX_INTERIM_RESPONSES} interim responses")]
    TooManyInterim,
    #[error("the response's Content-Length is not one number")]
    BadLength,
    #[error("the response has a transfer coding other than chunked")]
    UnknownCoding,
    #[error("an HTTP/1.0 response has a transfer coding")]
    CodingInHttp10,
    #[error("a chunk's size line is malformed")]
    BadChunkLine,
    #[error("a chunk's size line, with its extensions, is longer than {MAX_CHUNK_LINE} bytes")]
    ChunkLineTooLong,
    #[error("a chunk does not end where its size says")]
    BadChunkEnd,
    #[error("the trailers are malformed")]
    BadTrailers,
    #[error("the trailers are past limits.header-bytes or limits.header-fields")]
    TrailersTooLarge,
    #[error("the connection closed before the end of the body")]
    Incomplete,
}

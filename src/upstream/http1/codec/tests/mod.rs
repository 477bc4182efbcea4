//! Holds the codec against RFC 9112, against hyper, and against its own stated limits.

mod differences;
mod differential;
mod framing;
mod fuzz_inputs;
mod generator;
mod hyper_client;
mod limits;
mod oracle;
mod reading;
mod request;
mod sent_head;
mod shapes;

use http::Method;

// The files that the fuzz target shares find the codec under this name in either crate.
use crate::upstream::http1::codec;
use codec::Limits;
use reading::{NoResponse, Response};

const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

/// Reads `text` in one piece, after checking that several other ways to split it change nothing.
fn read_checked(method: &Method, limits: Limits, text: &str) -> Result<Response, NoResponse> {
    let bytes = text.as_bytes();
    // An unfinished line is searched again after each read, so tiny reads of a long one are slow.
    let short = bytes.len() / 200 + 1;
    for length in [short, short + 1, bytes.len() - 1] {
        oracle::check(method, limits, bytes, &[length]);
    }
    reading::read(method, limits, &[bytes])
}

fn get(text: &str) -> Result<Response, NoResponse> {
    read_checked(&Method::GET, oracle::DEFAULT_LIMITS, text)
}

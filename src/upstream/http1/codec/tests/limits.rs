//! Each limit admits exactly what it states, and refuses one more.

use http::Method;

use super::codec::error::{MAX_CHUNK_LINE, MAX_INTERIM_RESPONSES};
use super::codec::{Error, Limits};
use super::oracle::DEFAULT_LIMITS;
use super::reading::NoResponse;
use super::{CHUNKED, read_checked};

const NO_CONTENT: &str = "HTTP/1.1 204 No Content\r\n";

/// The least that the configuration allows, both sides of the number of fields that is parsed
/// without an allocation, and the most that the configuration allows.
const FIELD_LIMITS: [usize; 5] = [8, 63, 64, 65, 8192];

fn verdict(limits: Limits, text: &str) -> Result<(), Error> {
    match read_checked(&Method::GET, limits, text) {
        Ok(response) => response.end,
        Err(NoResponse::Refused(error)) => Err(error),
        Err(NoResponse::Closed) => Err(Error::Incomplete),
    }
}

#[track_caller]
fn assert_edge(limits: Limits, most: usize, error: Error, text: impl Fn(usize) -> String) {
    assert_eq!(verdict(limits, &text(most)), Ok(()), "at {most}");
    assert_eq!(verdict(limits, &text(most + 1)), Err(error), "past {most}");
}

fn padded(start: &str, end: &str, length: usize) -> String {
    format!("{start}{}{end}", "a".repeat(length - start.len() - end.len()))
}

fn head_of(start: &str, length: usize) -> String {
    padded(&format!("{start}X: "), "\r\n\r\n", length)
}

fn fields(count: usize) -> String {
    (0..count).map(|number| format!("x{number}:\r\n")).collect()
}

fn of_bytes(bytes: usize) -> Limits {
    Limits { bytes, ..DEFAULT_LIMITS }
}

#[test]
fn a_head_may_fill_its_bytes() {
    for bytes in [1 << 10, 64 << 10] {
        assert_edge(of_bytes(bytes), bytes, Error::HeadTooLarge, |n| head_of(NO_CONTENT, n));
    }
}

#[test]
fn empty_lines_before_a_head_count_towards_its_bytes() {
    assert_edge(of_bytes(1024), 1024, Error::HeadTooLarge, |length| {
        format!("{}{NO_CONTENT}\r\n", "\n".repeat(length - NO_CONTENT.len() - 2))
    });
}

#[test]
fn the_body_does_not_count_towards_the_head() {
    assert_edge(of_bytes(1024), 1024, Error::HeadTooLarge, |length| {
        head_of("HTTP/1.1 200 OK\r\n", length) + &"b".repeat(2048)
    });
}

#[test]
fn each_interim_head_has_the_bytes_to_itself() {
    assert_edge(of_bytes(1024), 1024, Error::HeadTooLarge, |length| {
        head_of("HTTP/1.1 103 Early Hints\r\n", length).repeat(2) + &head_of(NO_CONTENT, 1024)
    });
}

#[test]
fn a_head_may_fill_its_fields() {
    for most in FIELD_LIMITS {
        let limits = Limits { bytes: 1 << 20, fields: most };
        assert_edge(limits, most, Error::TooManyFields, |count| {
            format!("{NO_CONTENT}{}\r\n", fields(count))
        });
    }
}

#[test]
fn fields_that_are_not_passed_on_count_too() {
    assert_edge(DEFAULT_LIMITS, DEFAULT_LIMITS.fields, Error::TooManyFields, |count| {
        format!("{NO_CONTENT}{}\r\n", "Connection: keep-alive\r\n".repeat(count))
    });
}

#[test]
fn interim_responses_are_counted() {
    assert_edge(DEFAULT_LIMITS, MAX_INTERIM_RESPONSES as usize, Error::TooManyInterim, |count| {
        format!("{}{NO_CONTENT}\r\n", "HTTP/1.1 102 Processing\r\n\r\n".repeat(count))
    });
}

#[test]
fn a_chunks_size_line_may_fill_its_bytes() {
    assert_edge(DEFAULT_LIMITS, MAX_CHUNK_LINE, Error::ChunkLineTooLong, |length| {
        format!("{CHUNKED}{}b\r\n0\r\n\r\n", padded("1;", "\r\n", length))
    });
    assert_edge(DEFAULT_LIMITS, MAX_CHUNK_LINE, Error::ChunkLineTooLong, |length| {
        format!("{CHUNKED}{}\r\n\r\n", "0".repeat(length - 2))
    });
}

#[test]
fn trailers_may_fill_their_bytes() {
    for earlier in [String::new(), fields(100)] {
        assert_edge(of_bytes(1024), 1024, Error::TrailersTooLarge, |length| {
            format!("{CHUNKED}0\r\n{}", head_of(&earlier, length))
        });
    }
}

#[test]
fn trailers_may_fill_their_fields() {
    for most in FIELD_LIMITS {
        let limits = Limits { bytes: 1 << 20, fields: most };
        assert_edge(limits, most, Error::TrailersTooLarge, |count| {
            format!("{CHUNKED}0\r\n{}\r\n", fields(count))
        });
    }
}

#[test]
fn an_unfinished_part_is_refused_as_soon_as_it_cannot_fit() {
    for (before, start, most, error) in [
        (String::new(), "HTTP/1.1 200 OK\r\nX: ", 1024, Error::HeadTooLarge),
        (CHUNKED.to_owned(), "1;", MAX_CHUNK_LINE, Error::ChunkLineTooLong),
        (format!("{CHUNKED}0\r\n"), "X: ", 1024, Error::TrailersTooLarge),
    ] {
        let at = |length| verdict(of_bytes(1024), &(before.clone() + &padded(start, "", length)));
        assert_eq!(at(most - 1), Err(Error::Incomplete));
        assert_eq!(at(most), Err(error));
    }
}

#[test]
fn lengths_and_chunk_sizes_end_at_64_bits() {
    let most = u128::from(u64::MAX);
    let length = |n| format!("HTTP/1.1 200 OK\r\nContent-Length: {n}\r\n\r\n");
    assert_eq!(verdict(DEFAULT_LIMITS, &length(most)), Err(Error::Incomplete));
    assert_eq!(verdict(DEFAULT_LIMITS, &length(most + 1)), Err(Error::BadLength));
    assert_eq!(verdict(DEFAULT_LIMITS, &length(most * 10)), Err(Error::BadLength));
    let chunk = |n| format!("{CHUNKED}{n:x}\r\n\r\n");
    assert_eq!(verdict(DEFAULT_LIMITS, &chunk(most)), Err(Error::Incomplete));
    assert_eq!(verdict(DEFAULT_LIMITS, &chunk(most + 1)), Err(Error::BadChunkLine));
}

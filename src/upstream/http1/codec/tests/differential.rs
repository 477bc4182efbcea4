//! Generated responses mean the same to the codec as to hyper's client, however they are split.

use std::collections::BTreeMap;

use http::Method;

use super::codec::Error;
use super::generator::generate;
use super::hyper_client::{self, Seen, Verdict};
use super::oracle::{self, DEFAULT_LIMITS, TIGHT_LIMITS};
use super::reading::{NoResponse, read, split};
use super::{CHUNKED, differences, get};

const CASES: u64 = 10_000;

/// With fewer cases than this, a verdict or a difference has hardly been tested.
const ENOUGH: usize = 5;

#[tokio::test(start_paused = true)]
async fn the_codec_agrees_with_hyper_apart_from_the_listed_differences() {
    let mut verdicts = BTreeMap::new();
    let mut used = BTreeMap::new();
    for seed in 0..CASES {
        let case = generate(seed);
        let pieces = split(&case.bytes, case.lengths.iter().copied().cycle());
        let ours = read(&case.method, DEFAULT_LIMITS, &pieces).ok();
        let (expected, differences) = differences::expected(&case, ours.as_ref()).await;
        let ours = ours.map(Seen::from);
        assert_eq!(ours, expected, "seed {seed}: {} {}", case.method, case.bytes.escape_ascii());
        *verdicts.entry(ours.map(|seen| seen.verdict)).or_insert(0) += 1;
        for difference in differences {
            *used.entry(difference).or_insert(0) += 1;
        }
    }
    println!("{verdicts:#?}\n{used:#?}");
    let whole = [Verdict::Reusable, Verdict::NotReusable].map(Some);
    for verdict in whole.iter().chain(&[Some(Verdict::BrokenBody), None]) {
        assert!(verdicts.get(verdict) >= Some(&(CASES / 10)), "{verdict:?} is too rare");
    }
    for difference in differences::ALL {
        assert!(used.get(difference) >= Some(&ENOUGH), "{difference:?} is too rare");
    }
}

#[test]
fn generated_responses_satisfy_the_oracle_and_reach_each_error() {
    let mut errors = Vec::new();
    for seed in 0..CASES {
        let case = generate(seed);
        let limits = if seed % 4 == 0 { TIGHT_LIMITS } else { DEFAULT_LIMITS };
        oracle::check(&case.method, limits, &case.bytes, &case.lengths);
        match read(&case.method, limits, &[&case.bytes]) {
            Ok(response) => errors.extend(response.end.err()),
            Err(NoResponse::Refused(error)) => errors.push(error),
            Err(NoResponse::Closed) => {}
        }
    }
    // The errors that take a long input, or many trailers, are in the tests of the limits.
    for error in [
        Error::NotHttp,
        Error::Malformed(httparse::Error::HeaderName),
        Error::HeadTooLarge,
        Error::TooManyFields,
        Error::BadLength,
        Error::UnknownCoding,
        Error::CodingInHttp10,
        Error::BadChunkLine,
        Error::BadChunkEnd,
        Error::BadTrailers,
        Error::Incomplete,
    ] {
        let count = errors.iter().filter(|&&other| other == error).count();
        assert!(count >= ENOUGH, "{error:?} came {count} times");
    }
}

#[test]
fn a_split_at_any_byte_changes_nothing() {
    for case in (0..CASES / 20).map(generate) {
        let whole = read(&case.method, DEFAULT_LIMITS, &[&case.bytes]);
        for at in 1..case.bytes.len() {
            let halves = read(&case.method, DEFAULT_LIMITS, &split(&case.bytes, [at]));
            oracle::assert_same(&whole, &halves, &case.bytes);
        }
    }
}

/// These inputs are too long to generate by the thousand.
#[tokio::test(start_paused = true)]
async fn the_limits_differ_from_hypers_in_four_ways() {
    let interim = "HTTP/1.1 102 Processing\r\n\r\n".repeat(2000);
    let signed_chunks = format!("1;signature={}\r\na\r\n", "f".repeat(100)).repeat(200);
    let zeros = "0".repeat(20_000);
    let filling = "a".repeat(DEFAULT_LIMITS.bytes - "X: \r\n\r\n".len());
    for (text, is_whole_for_us) in [
        // hyper lets interim responses go on for ever.
        (format!("{interim}{CHUNKED}0\r\n\r\n"), false),
        // hyper's limit on extensions is for the whole body, which a long signed one would pass.
        (format!("{CHUNKED}{signed_chunks}0\r\n\r\n"), true),
        // The codec holds a size line in memory until it ends, and hyper does not.
        (format!("{CHUNKED}{zeros}\r\n\r\n"), false),
        // hyper wants trailers to stay a byte below the limit, although a head may reach it.
        (format!("{CHUNKED}0\r\nX: {filling}\r\n\r\n"), true),
    ] {
        let theirs = hyper_client::read(&Method::GET, DEFAULT_LIMITS, &[text.as_bytes()]).await;
        assert_eq!(theirs.unwrap().verdict == Verdict::Reusable, !is_whole_for_us);
        assert_eq!(get(&text).is_ok_and(|ours| ours.is_reusable()), is_whole_for_us);
    }
}

//! Reads requests from a list of targets or from an access log.

use std::borrow::Cow;
use std::io;

use serde::{Deserialize, Serialize};

use super::Lines;
use crate::config::{KeyPart, Pool};
use crate::key;

#[derive(Default)]
pub struct Request<'a> {
    /// A target, a URL or a bare key.
    pub target: Cow<'a, [u8]>,
    /// What limpet's own log gives for a key that is not in the target.
    pub key: Option<String>,
    pub pool: Option<String>,
    pub client: Option<Cow<'a, [u8]>>,
}

#[derive(Default, Serialize)]
pub struct Summary {
    pub requests: u64,
    pub unreadable: u64,
    pub first_unreadable: Option<String>,
}

/// Fails if nothing at all can be read.
pub fn replay(mut lines: Lines, mut each: impl FnMut(&Request<'_>)) -> io::Result<Summary> {
    let mut summary = Summary::default();
    while let Some(line) = lines.read()? {
        if line.text.starts_with(b"#") {
            continue;
        }
        if let Some(request) = parse(line.text).filter(|_| !line.cut) {
            summary.requests += 1;
            each(&request);
        } else {
            summary.unreadable += 1;
            let start = || String::from_utf8_lossy(&line.text[..line.text.len().min(160)]);
            summary
                .first_unreadable
                .get_or_insert_with(|| format!("line {}: {:?}", line.number, start()));
        }
    }
    if summary.requests == 0 {
        let first = summary
            .first_unreadable
            .map_or("it is empty".into(), |line| format!("cannot read {line}"));
        return Err(io::Error::other(format!(
            "no requests found: {first}; give one target a line, or a common, combined or JSON log"
        )));
    }
    Ok(summary)
}

impl Request<'_> {
    pub fn key(&self, pool: &Pool) -> Cow<'_, [u8]> {
        match (&self.key, &self.client) {
            (Some(key), _) if key::is_secret(pool) => key.as_bytes().into(),
            (_, Some(client)) if pool.hash_key == [KeyPart::ClientIp] => Cow::Borrowed(client),
            _ => key::of_text(pool, &self.target),
        }
    }
}

fn parse(line: &[u8]) -> Option<Request<'_>> {
    if line.starts_with(b"{\"") {
        return parse_json(line);
    }
    let is_word = |text: &[u8]| {
        !text.is_empty() && text != b"-" && text.iter().all(|&byte| byte > b' ' && byte != 0x7f)
    };
    if is_word(line) {
        let quoted = line.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\""));
        return Some(Request { target: quoted.unwrap_or(line).into(), ..Request::default() });
    }
    // `CLIENT - USER [TIME] "METHOD TARGET PROTOCOL" ...`, or just the part in quotes.
    let quote = line.windows(2).position(|pair| pair == b" \"");
    let mut words = line[quote.map_or(0, |at| at + 2)..].split(|&byte| byte == b' ');
    let (method, target) = (words.next()?, words.next()?);
    let has_protocol = words.next().map_or(quote.is_none(), |word| word.starts_with(b"HTTP/"));
    let target = if has_protocol { target } else { target.strip_suffix(b"\"")? };
    let is_request = is_word(method)
        && method.iter().all(u8::is_ascii_uppercase)
        && is_word(target)
        && target.contains(&b'/');
    let client = quote.and_then(|_| line.split(|&byte| byte == b' ').next()).map(Cow::from);
    is_request.then(|| Request { target: unescape(target), client, ..Request::default() })
}

fn parse_json(line: &[u8]) -> Option<Request<'_>> {
    #[derive(Deserialize)]
    struct Entry {
        target: String,
        host: Option<String>,
        key: Option<String>,
        pool: Option<String>,
        client: Option<String>,
    }
    let Entry { target, host, key, pool, client } = serde_json::from_slice(line).ok()?;
    // limpet logs this for a head that it could not parse.
    if target == "-" {
        return None;
    }
    let url = host.map(|host| format!("http://{host}{target}")).unwrap_or(target);
    Some(Request {
        target: url.into_bytes().into(),
        key,
        pool,
        client: client.map(|client| client.into_bytes().into()),
    })
}

/// Undoes the `\xHH` of nginx and the `\"` of Apache.
fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let mut plain = Vec::with_capacity(text.len());
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while !text.is_empty() {
        let (byte, used) = match text {
            [b'\\', b'x', high, low, ..]
                if let (Some(high), Some(low)) = (digit(high), digit(low)) =>
            {
                ((high * 16 + low) as u8, 4)
            }
            [b'\\', byte @ (b'"' | b'\\'), ..] => (*byte, 2),
            _ => (text[0], 1),
        };
        plain.push(byte);
        text = &text[used..];
    }
    plain.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINES: [(&str, Option<&str>); 10] = [
        ("/a?b=1", Some("/a?b=1")),
        ("{tag}key", Some("{tag}key")),
        ("GET /a HTTP/1.1", Some("/a")),
        (r#"::1 - bo [01/Aug/1995:00:00:01 -0400] "GET /old" 200 1"#, Some("/old")),
        (
            r#"::1 - - [1/Jan/2026:00:00:01 +0000] "GET /caf\xC3\xa9\"x HTTP/2.0" 200 1 "-" "a \"b\"""#,
            Some("/café\"x"),
        ),
        (
            r#"::1 - - [1/Jan/2026:00:00:01 +0000] "GET http://h/a HTTP/1.1" 200 1"#,
            Some("http://h/a"),
        ),
        (r#"{"host":"h","target":"/a"}"#, Some("http://h/a")),
        (r#"{"host":null,"target":"-","status":400}"#, None),
        (r#"::1 - - [1/Jan/2026:00:00:01 +0000] "-" 400 0 "-" "-""#, None),
        ("not a request", None),
    ];

    #[test]
    fn each_log_format_gives_its_target() {
        for (line, target) in LINES {
            assert_eq!(
                parse(line.as_bytes()).map(|request| request.target),
                target.map(|t| t.as_bytes().into()),
                "{line}"
            );
        }
    }

    #[test]
    fn every_damaged_line_is_counted_as_one_or_the_other() {
        let (mut rng, mut text) = (fastrand::Rng::with_seed(10), Vec::new());
        for (line, _) in LINES.repeat(500) {
            let mut line = line.as_bytes().to_vec();
            let at = rng.usize(1..line.len());
            line[at] = rng.u8(14..);
            line.truncate(rng.usize(at..=line.len()));
            text.extend([&line, *rng.choice(&[&b"\n"[..], b"\r\n", b"\r"]).unwrap()].concat());
        }
        let summary = replay(Lines::new(Box::new(io::Cursor::new(text))).unwrap(), |_| ()).unwrap();
        assert_eq!(summary.requests + summary.unreadable, 5000);
    }
}

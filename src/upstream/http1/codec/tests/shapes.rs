//! A head that is recognised by its shape is read exactly as httparse would read it.

use super::codec::{HeadParser, shape};
use super::oracle::DEFAULT_LIMITS;

const HEAD: &[u8] = b"HTTP/1.1 200 Fine\r\nServer: a b\r\nX-Empty: \r\nContent-Length: 12\r\n\
    Set-Cookie: a=1; Path=/; Expires=Thu, 01 Jan 2099 00:00:00 GMT\r\nConnection: close\r\n\r\n";

#[test]
fn a_damaged_head_is_recognised_only_if_httparse_finds_the_same_names_and_values() {
    let mut slots = [httparse::EMPTY_HEADER; 16];
    let mut original = httparse::Response::new(&mut slots);
    original.parse(HEAD).unwrap();
    shape::learn(HEAD, &original, |_, _, _| ()).unwrap();

    let mut rng = fastrand::Rng::with_seed(11);
    let mut recognised = 0;
    for _ in 0..100_000 {
        let mut head = [HEAD, b"body\r\n\r\n"].concat();
        for _ in 0..rng.usize(1..=3) {
            let byte =
                if rng.bool() { rng.u8(..) } else { *rng.choice(b"\r\n\t :\0\x7f").unwrap() };
            let at = rng.usize(..head.len());
            head.splice(at..at + rng.usize(..=1), rng.bool().then_some(byte));
        }
        let seen =
            shape::recognise(&head, DEFAULT_LIMITS, |_, values, length| (values.to_vec(), length));
        let Some((values, length)) = seen else { continue };
        recognised += usize::from(!head.starts_with(HEAD));

        let mut slots = [httparse::EMPTY_HEADER; 16];
        let mut parsed = httparse::Response::new(&mut slots);
        assert_eq!(
            parsed.parse(&head),
            Ok(httparse::Status::Complete(length)),
            "{}",
            head.escape_ascii()
        );
        assert_eq!(
            (parsed.version, parsed.code, parsed.reason),
            (Some(1), Some(200), Some("Fine"))
        );
        let expected = original.headers.iter().map(|field| field.name).zip(values);
        assert!(
            parsed.headers.iter().map(|field| (field.name, field.value)).eq(expected),
            "{}",
            head.escape_ascii()
        );
    }
    assert!(recognised > 5000, "only {recognised} changed heads were recognised");
}

#[test]
fn each_of_many_shapes_keeps_its_own_status_and_fields() {
    // More than are remembered, with the same names under several statuses.
    let mut rng = fastrand::Rng::with_seed(12);
    for value in 0..5000 {
        let (status, name) = (rng.u16(200..203), format!("x-{}", rng.u8(..60)));
        let text = format!("HTTP/1.1 {status} Fine\r\nServer: {value}\r\n{name}: {value}\r\n\r\n");
        let parsed = HeadParser::new(&http::Method::GET, DEFAULT_LIMITS).parse(&mut text.into());
        let head = parsed.unwrap().unwrap();
        assert_eq!((head.status.as_u16(), head.fields.len()), (status, 2));
        assert_eq!([&head.fields["server"], &head.fields[&name]], [&value.to_string(); 2]);
    }
}

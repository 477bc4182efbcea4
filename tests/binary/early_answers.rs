//! An error that is answered while the request's body is still on its way.

use std::time::Instant;

use futures_util::future::join_all;

use crate::harness::frames::*;
use crate::harness::*;

/// Runs the test where a backend of each protocol refuses with 413, and where limpet itself answers
/// 502. The test gets the status to expect.
async fn for_each_refuser(test: impl AsyncFn(&Limpet, u16)) {
    let cases = [(Version::H1, 413), (Version::H2, 413), (Version::H1, 502)];
    join_all(cases.map(async |(back, status)| {
        let (limpet, mut backends) = tier(1, back.upstream()).await;
        backends[0].always("refuse");
        if status == 502 {
            backends[0].kill().await;
        }
        test(&limpet, status).await;
    }))
    .await;
}

#[tokio::test]
async fn an_http2_client_may_finish_its_upload_after_an_error() {
    const LENGTH: usize = 1 << 20;
    for_each_refuser(async |limpet, status| {
        let mut client = Peer::client(limpet.address, &[]).await;
        let head = Frame::request(1, "POST /", &[("content-length", &LENGTH.to_string())]);
        client.send([head, Frame::data(1, "x")]).await;
        client.next_of(HEADERS).await.unwrap();
        let (mut left, mut frames) = (LENGTH - 1, Vec::new());
        while left > 0 {
            let size = client.window(1).min(left).min(16 << 10);
            if size == 0 {
                let frame = client.next().await.unwrap();
                assert_ne!(frame.kind, RST_STREAM, "reset after a {status}, {left} bytes early");
                frames.push(frame);
                continue;
            }
            left -= size;
            let data = Frame::data(1, vec![0; size]);
            client.send([if left == 0 { data.ending() } else { data }]).await;
        }
        frames.extend(client.round_trip().await.unwrap());
        assert!(frames.iter().all(|frame| frame.kind != RST_STREAM));
        assert!(frames.iter().any(Frame::ends_stream) || client.body(1).await.is_some());
    })
    .await;
}

#[tokio::test]
async fn an_http2_upload_that_falls_silent_after_an_error_is_reset_but_not_at_once() {
    for_each_refuser(async |limpet, status| {
        let mut client = Peer::client(limpet.address, &[]).await;
        let start = Instant::now();
        client.send([Frame::request(1, "POST /", &[]), Frame::data(1, "x")]).await;
        client.next_of(HEADERS).await.unwrap();
        client.next_of(RST_STREAM).await.unwrap();
        assert!(start.elapsed() >= ms(1500), "reset {:?} after a {status}", start.elapsed());
        limpet.reaches("backend_in_flight", 0).await;
    })
    .await;
}

#[tokio::test]
async fn an_http1_client_with_much_left_to_send_is_told_of_the_close() {
    for_each_refuser(async |limpet, status| {
        for rest in
            ["content-length: 1000000\r\n\r\nx", "transfer-encoding: chunked\r\n\r\n1\r\nx\r\n"]
        {
            let mut client =
                Raw::send(limpet.address, format!("POST / HTTP/1.1\r\nhost: a\r\n{rest}")).await;
            let head = client.next_head().await.unwrap();
            assert!(head.starts_with(&format!("http/1.1 {status}")), "{head}");
            assert!(head.contains("\r\nconnection: close\r\n"), "{rest:?}: {head}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_redirect_during_a_large_upload_tells_of_the_close_too() {
    let backend = raw_backend(async |mut raw, _| {
        raw.head().await;
        raw.write("HTTP/1.1 307 Elsewhere\r\nlocation: /b\r\ncontent-length: 0\r\n\r\n").await;
        raw.rest().await;
    });
    let limpet = before(backend, "").await;
    let post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 1000000\r\n\r\nx";
    let head = Raw::send(limpet.address, post).await.next_head().await.unwrap();
    assert!(
        head.starts_with("http/1.1 307") && head.contains("\r\nconnection: close\r\n"),
        "{head}"
    );
}

#[tokio::test]
async fn a_small_remainder_is_discarded_and_the_http1_connection_kept() {
    for_each_refuser(async |limpet, status| {
        // If this were read as requests, each would get a 405.
        let remainder = "CONNECT a:1 HTTP/1.1\r\nhost: a\r\n\r\n".repeat(1000);
        let length = remainder.len() + 1;
        let post = format!("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: {length}\r\n\r\nx");
        let mut client = Raw::send(limpet.address, post).await;
        // limpet may answer before or after the remainder, so the client does not wait for it.
        sleep(ms(300)).await;
        client.offer(remainder + "GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n").await;
        let head = client.next_head().await.unwrap();
        assert!(head.starts_with(&format!("http/1.1 {status}")), "{head}");
        assert!(!head.contains("connection: close"), "{head}");
        let rest = String::from_utf8(client.rest().await).unwrap();
        let statuses: Vec<_> = rest.split("HTTP/1.1 ").skip(1).map(|next| &next[..3]).collect();
        assert_eq!(statuses, [status.to_string()]);
    })
    .await;
}

#[tokio::test]
async fn an_error_after_the_whole_of_a_large_body_keeps_the_http1_connection() {
    for back in [Version::H1, Version::H2] {
        let (_limpet, _backend, mut client) = paired((Version::H1, back), "", "").await;
        let post = request("POST /", &[("x-do", "status 404")]).map(|_| full(vec![0; 1 << 20]));
        let answer = client.send(post).await;
        assert_eq!((answer.status, answer.field("connection")), (404, ""));
        assert_eq!(client.get("/").await.status, 200);
    }
}

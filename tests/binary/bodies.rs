//! Framing and streaming, over each pairing of protocols.

use std::sync::atomic::Ordering::SeqCst;

use http_body::Frame;
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

#[tokio::test]
async fn framing_is_kept_and_connections_are_reused() {
    for pairing in PAIRINGS {
        let (_limpet, backend, mut client) = paired(pairing, "", "").await;
        let head = client
            .send(
                request("HEAD /", &[("x-do", "bytes 9"), ("x-set", "content-length: 9")])
                    .map(|_| full("")),
            )
            .await;
        assert_eq!((head.field("content-length"), head.body.len()), ("9", 0));
        for status in [204, 304] {
            let answer =
                client.send(request("GET /", &[("x-do", &format!("empty {status}"))])).await;
            assert_eq!(
                (answer.status, answer.body.len(), answer.field("transfer-encoding")),
                (status, 0, "")
            );
            assert_eq!(
                backend.last().field("content-length") + &backend.last().field("transfer-encoding"),
                ""
            );
        }
        let part = client
            .send(request(
                "GET /",
                &[
                    ("range", "bytes=2-5"),
                    ("x-do", "status 206"),
                    ("x-set", "content-range: bytes 2-5/9"),
                ],
            ))
            .await;
        assert_eq!(
            (part.status, part.field("content-range"), part.field("content-length")),
            (206, "bytes 2-5/9", "4")
        );
        assert_eq!(backend.last().field("range"), "bytes=2-5");

        client.send(request("POST /", &[("content-length", "0")])).await;
        assert_eq!(
            (backend.last().field("content-length"), backend.last().field("transfer-encoding")),
            ("0".into(), String::new())
        );
        let (sender, body) = channel();
        sender.send(Ok(Frame::data("query".into()))).await.unwrap();
        drop(sender);
        client.send(request("GET /", &[("transfer-encoding", "chunked")]).map(|_| body)).await;
        assert_eq!(backend.last().body, "query");
        client.get("/").await;
        assert_eq!(backend.state.connections.load(SeqCst), 1);
    }
}

#[tokio::test]
async fn each_piece_of_a_stream_passes_both_ways_without_waiting_for_the_next() {
    for pairing in PAIRINGS {
        let (limpet, _backend, mut client) = paired(pairing, "", "").await;
        let (sender, body) = channel();
        let mut echo = client
            .open(request("POST /", &[("x-do", "echo")]).map(|_| body))
            .await
            .unwrap()
            .into_body();
        for piece in ["data: 1\n\n", "data: 2\n\n"] {
            sender.send(Ok(Frame::data(piece.into()))).await.unwrap();
            assert_eq!(soon(echo.frame()).await.unwrap().unwrap().into_data().unwrap(), piece);
        }
        drop(sender);
        assert!(soon(echo.collect()).await.unwrap().to_bytes().is_empty());
        let large: Vec<u8> = (0..5 << 20).map(|n| (n % 251) as u8).collect();
        assert!(
            client
                .send(request("POST /", &[("x-do", "echo")]).map(|_| full(large.clone())))
                .await
                .body
                == large
        );
        limpet.reaches("backend_in_flight", 0).await;
    }
}

#[tokio::test]
async fn a_body_that_the_backend_breaks_off_never_looks_complete() {
    for pairing in PAIRINGS {
        for fields in [&[("x-do", "die")][..], &[("x-do", "die"), ("x-set", "content-length: 100")]]
        {
            let (limpet, _backend, mut client) = paired(pairing, "", "retries: 0").await;
            assert!(
                !client
                    .try_send(request("GET /", fields))
                    .await
                    .is_ok_and(|answer| answer.status == 200)
            );
            limpet.reaches("backend_errors_total", 1).await;
        }
    }
    // HTTP/1.0 has no other way to say so than a reset.
    let (limpet, _backends) = tier(1, "").await;
    let mut client = Raw::send(limpet.address, "GET / HTTP/1.0\r\nx-do: die\r\n\r\n").await;
    assert!(soon(client.0.read_to_end(&mut Vec::new())).await.is_err());
}

#[tokio::test]
async fn a_body_that_the_client_breaks_off_never_looks_complete() {
    for pairing in PAIRINGS {
        let (limpet, backend, mut client) = paired(pairing, "", "").await;
        let (sender, body) = channel();
        sender.send(Ok(Frame::data("part".into()))).await.unwrap();
        let sending = tokio::spawn(async move {
            client.try_send(request("PUT /", &[]).map(|_| body)).await.is_ok()
        });
        limpet.reaches("backend_in_flight", 1).await;
        sender.send(Err(std::io::ErrorKind::Other.into())).await.unwrap();
        assert!(!sending.await.unwrap());
        limpet.reaches("backend_in_flight", 0).await;
        assert_eq!((backend.count(), limpet.total("backend_errors_total").await), (0, 0.0));
    }
}

#[tokio::test]
async fn declared_trailers_survive_both_ways() {
    for pairing in PAIRINGS {
        let (_limpet, backend, mut client) = paired(pairing, "", "").await;
        let (sender, body) = channel();
        sender.send(Ok(Frame::data("up".into()))).await.unwrap();
        sender
            .send(Ok(Frame::trailers([("x-up".parse().unwrap(), 3.into())].into_iter().collect())))
            .await
            .unwrap();
        drop(sender);
        let mut fields = vec![
            ("te", "trailers"),
            ("trailer", "x-up"),
            ("x-do", "trailers"),
            ("x-set", "trailer: x-sum"),
        ];
        // HTTP/2 allows a length beside trailers, and HTTP/1.1 does not.
        fields.extend((pairing.0 == Version::H2).then_some(("content-length", "2")));
        fields.extend((pairing.1 == Version::H2).then_some(("x-set", "content-length: 5")));
        let answer = client.send(request("POST /", &fields).map(|_| body)).await;
        assert_eq!(answer.trailers.unwrap()["x-sum"], "7");
        assert_eq!(backend.last().trailers.unwrap()["x-up"], "3");
    }
}

#[tokio::test]
async fn expect_is_answered_before_the_body_and_early_hints_do_not_hide_the_response() {
    for back in [Version::H1, Version::H2] {
        let (limpet, backends) = tier(1, back.upstream()).await;
        let mut client = Raw::send(
            limpet.address,
            "PUT / HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n",
        )
        .await;
        assert!(client.head().await.starts_with("HTTP/1.1 100"));
        client.write("hi").await;
        assert!(client.head().await.starts_with("HTTP/1.1 200"));
        assert_eq!(backends[0].last().body, "hi");
    }
    let backend = raw_backend(async |mut raw, _| {
        raw.head().await;
        raw.write(
            "HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\nHTTP/1.0 200 OK\r\n\r\nuntil the close",
        )
        .await;
    });
    let limpet = before(backend, "").await;
    for front in [Version::H1, Version::H2] {
        assert_eq!(
            Client::connect(limpet.address, front).await.get("/").await.text(),
            "until the close"
        );
    }
}

#[tokio::test]
async fn a_413_during_a_large_upload_reaches_the_client() {
    let rude = raw_backend(async |mut raw, _| {
        raw.head().await;
        raw.write("HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n").await;
    });
    let limpets =
        [before(rude, "").await, tier(1, "").await.0, tier(1, Version::H2.upstream()).await.0];
    for limpet in &limpets {
        // This client, like many, writes everything before it reads.
        let mut client = Raw::send(
            limpet.address,
            "POST / HTTP/1.1\r\nhost: a\r\nx-do: refuse\r\ncontent-length: 20000000\r\n\r\n",
        )
        .await;
        client.write(vec![0; 20_000_000]).await;
        assert!(client.head().await.starts_with("HTTP/1.1 413"));
        let upload = request("POST /", &[("x-do", "refuse")]).map(|_| full(vec![0; 20_000_000]));
        assert_eq!(
            Client::connect(limpet.address, Version::H2).await.send(upload).await.status,
            413
        );
        limpet.reaches("backend_in_flight", 0).await;
    }
}

#[tokio::test]
async fn a_large_body_before_a_close_reaches_a_slow_reader_whole() {
    for back in [Version::H1, Version::H2] {
        let (limpet, _backends) = tier(1, back.upstream()).await;
        let mut client = Raw::send(
            limpet.address,
            "GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\nx-do: bytes 15000000\r\n\r\n",
        )
        .await;
        client.head().await;
        let mut piece = vec![0; 100_000];
        for _ in 0..150 {
            soon(client.0.read_exact(&mut piece)).await.unwrap();
            // Bytes that limpet never reads would turn a plain close into a reset.
            let _ = client.0.write_all(b"\r\n").await;
            sleep(ms(2)).await;
        }
        assert!(client.rest().await.is_empty());
    }
}

#[tokio::test]
async fn stalled_downloads_do_not_hold_up_an_http2_backend() {
    let (limpet, _backend, _) = paired((Version::H1, Version::H2), "workers: 1", "").await;
    let mut stalled = Vec::new();
    // More than the streams that the backend allows on one connection.
    for _ in 0..30 {
        let mut client =
            Raw::send(limpet.address, "GET / HTTP/1.1\r\nhost: a\r\nx-do: flood 9999\r\n\r\n")
                .await;
        client.head().await;
        stalled.push(client);
        assert_eq!(limpet.send("GET /", &[("x-do", "bytes 500000")]).await.body.len(), 500_000);
    }
    assert!(
        limpet.total("bytes_total received").await < 1e8,
        "back-pressure does not reach the backend"
    );
}

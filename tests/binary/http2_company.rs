//! What the requests on one connection to an HTTP/2 backend may not do to each other.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;

use crate::harness::frames::*;
use crate::harness::*;

const HTTP2: &str = "upstream: {protocol: http2}";

/// limpet with one connection to the backend, on which a download is under way.
async fn beside_a_download() -> (Limpet, Backend, impl Sized) {
    let (limpet, backend, mut client) = paired(PAIRINGS[1], "workers: 1", "").await;
    let download = client.open(request("GET /", &[("x-do", "drip")])).await.unwrap();
    (limpet, backend, (client, download))
}

#[tokio::test]
async fn a_request_that_nginx_would_end_the_connection_over_gets_its_own() {
    let cases = [
        ("GET", format!("cookie: {}", "a".repeat(3000)), 1),
        ("GET", format!("cookie: {}", "a".repeat(9000)), 2),
        // These are short, and long in HPACK's code.
        ("GET", format!("cookie: {}", "я".repeat(1800)), 2),
        ("GET", format!("cookie: {}", "^".repeat(6000)), 2),
        (&"M".repeat(9000), "x: y".into(), 2),
        ("POST", "trailer: x-sum".into(), 2),
    ];
    for (method, field, connections) in cases {
        let (limpet, backend, _download) = beside_a_download().await;
        let head = format!("{method} / HTTP/1.1\r\nhost: a\r\n{field}\r\n\r\n");
        assert!(Raw::send(limpet.address, head).await.head().await.starts_with("HTTP/1.1 200"));
        assert_eq!(backend.state.connections.load(SeqCst), connections, "{field:.20}");
    }
}

#[tokio::test]
async fn undeclared_trailers_are_sent_only_when_no_other_stream_is_at_risk() {
    let post =
        "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n0\r\nx-sum: 1\r\n\r\n";
    let (limpet, backend, download) = beside_a_download().await;
    Raw::send(limpet.address, post).await.head().await;
    assert_eq!((backend.count(), backend.last().trailers), (2, None));
    drop(download);
    limpet.reaches("backend_in_flight", 0).await;
    Raw::send(limpet.address, post).await.head().await;
    assert_eq!(backend.last().trailers.unwrap()["x-sum"], "1");
}

#[tokio::test]
async fn the_connection_of_a_risky_request_that_was_given_up_is_not_used_again() {
    let (limpet, backend, mut client) = paired(PAIRINGS[1], "workers: 1", "").await;
    let head =
        format!("GET / HTTP/1.1\r\nhost: a\r\nx-do: hold\r\ncookie: {}\r\n\r\n", "a".repeat(9000));
    let risky = Raw::send(limpet.address, head).await;
    until("it has arrived", async || backend.count() == 1).await;
    drop(risky);
    limpet.reaches("backend_in_flight", 0).await;
    assert_eq!(client.get("/").await.status, 200);
    assert_eq!(backend.state.connections.load(SeqCst), 2);
}

#[tokio::test]
async fn one_failed_connection_is_one_mark_however_many_requests_waited_for_it() {
    let cue = Notes::new();
    let backend = raw_backend_with(&cue, |raw, _, cue: Notes<()>| async move {
        cue.reach(1, "the requests are waiting").await;
        drop(raw);
    });
    let settings = format!("{HTTP2}, timeouts: {{connect: 30s}}, ejection: {{max-percent: 100}}");
    let limpet = one_worker(&[backend], "", &settings).await;
    let fail_them = async {
        limpet.reaches("backend_in_flight", 16).await;
        cue.add(());
    };
    let (answers, ()) = tokio::join!(join_all([(); 16].map(|()| limpet.get("/"))), fail_them);
    assert!(answers.iter().all(|answer| answer.status == 502));
    assert_eq!(limpet.total("backend_ejected").await, 0.0);
}

#[tokio::test]
async fn a_body_after_a_304_is_not_taken_in() {
    let resets = Notes::new();
    let backend = raw_backend_with(&resets, |raw, _, resets: Notes<()>| async move {
        let mut peer = Peer::server(raw, &[]).await;
        let stream = peer.next_of(HEADERS).await.unwrap().stream;
        peer.send([Frame::response(stream, 304, &[])]).await;
        // Data that keeps coming would count as progress, and put every time-out off.
        loop {
            peer.send([Frame::data(stream, "surplus")]).await;
            let Some(frames) = peer.round_trip().await else { return };
            if frames.iter().any(|frame| frame.kind == RST_STREAM) {
                return resets.add(());
            }
            sleep(ms(20)).await;
        }
    });
    let limpet = one_worker(&[backend], "", HTTP2).await;
    assert_eq!(limpet.get("/").await.status, 304);
    resets.reach(1, "the stream is reset").await;
}

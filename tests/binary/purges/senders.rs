//! Senders that do not wait for the answer to a purge.

use tokio::io::AsyncWriteExt;

use crate::harness::frames::{Frame, Peer};
use crate::harness::*;

const ROUNDS: usize = 20;

async fn until_each_has(backends: &[Backend], count: usize) {
    let what = format!("each backend has {count} purges");
    let purges = |backend: &Backend| {
        backend.seen().iter().filter(|seen| seen.head.method == "PURGE").count()
    };
    until(&what, async || backends.iter().all(|backend| purges(backend) == count)).await;
}

#[tokio::test]
async fn a_whole_purge_is_carried_out_however_its_sender_leaves() {
    let (limpet, backends) = tier(3, "").await;
    let endings = [
        "\r\n",
        "content-length: 3\r\n\r\nwhy",
        "transfer-encoding: chunked\r\n\r\n3\r\nwhy\r\n0\r\n\r\n",
    ];
    for ending in endings.repeat(ROUNDS) {
        let send = || Raw::send(limpet.address, format!("PURGE / HTTP/1.1\r\nhost: a\r\n{ending}"));
        drop(send().await);
        send().await.reset();
        let mut half_closed = send().await;
        half_closed.0.shutdown().await.unwrap();
        half_closed.rest().await;
    }
    until_each_has(&backends, 9 * ROUNDS).await;
}

#[tokio::test]
async fn pipelined_purges_are_all_carried_out_and_in_order() {
    // With the longer ones, more has been sent than hyper reads at once.
    for padding in [0, 400] {
        let (limpet, backends) = tier(2, "").await;
        let pad = "x".repeat(padding);
        let message = |n| match n % 10 {
            0 => format!("POST /{n} HTTP/1.1\r\nhost: a\r\ncontent-length: 0\r\n\r\n"),
            1 => format!("PURGE /{n} HTTP/1.1\r\nhost: a\r\ncontent-length: 3\r\n\r\nwhy"),
            _ => format!("PURGE /{n} HTTP/1.1\r\nhost: a\r\nx-pad: {pad}\r\n\r\n"),
        };
        drop(Raw::send(limpet.address, (0..100).map(message).collect::<String>()).await);
        until_each_has(&backends, 90).await;
        let purges = backends[0].seen().into_iter().filter(|seen| seen.head.method == "PURGE");
        let numbers: Vec<u32> =
            purges.map(|seen| seen.head.uri.path()[1..].parse().unwrap()).collect();
        assert!(numbers.is_sorted(), "{numbers:?}");
    }
}

#[tokio::test]
async fn purges_behind_a_large_download_or_a_stop_are_carried_out() {
    let (mut limpet, backends) = tier(2, "").await;
    let purges = "PURGE / HTTP/1.1\r\nhost: a\r\n\r\n".repeat(3);
    let behind = |order| format!("GET / HTTP/1.1\r\nhost: a\r\nx-do: {order}\r\n\r\n{purges}");
    Raw::send(limpet.address, behind("bytes 30000000")).await.head().await;
    until_each_has(&backends, 3).await;

    let _open = Raw::send(limpet.address, behind("hold")).await;
    limpet.reaches("in_flight", 1).await;
    limpet.signal("TERM");
    limpet.event("stopping").await;
    sleep(ms(300)).await;
    backends.iter().for_each(Backend::release);
    until_each_has(&backends, 6).await;
    limpet.exits_cleanly().await;
}

#[tokio::test]
async fn what_only_looks_like_a_whole_and_allowed_purge_is_not_carried_out() {
    let (limpet, backends) = tier(1, "").await;
    let inner = "PURGE /inner HTTP/1.1\r\nhost: a\r\n\r\n";
    let post =
        format!("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n{inner}", inner.len());
    let held = "GET / HTTP/1.1\r\nhost: a\r\nx-do: hold\r\n\r\n";
    let unfinished = "PURGE /unfinished HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\npart";
    for bytes in
        [post.clone(), format!("{held}{post}"), unfinished.into(), format!("{held}{unfinished}")]
    {
        drop(Raw::send(limpet.address, bytes).await);
    }
    let length = inner.len();
    let not_followed_by_a_request = [
        "GET / HTTP/1.1\r\nhost: a\r\nx-do: hold\r\nconnection: close\r\n\r\n".to_owned(),
        "GET / HTTP/1.0\r\nhost: a\r\nx-do: hold\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nhost: a\r\nx-do: hold\r\nconnection: upgrade\r\nupgrade: a\r\n\r\n"
            .into(),
        "CONNECT a:1 HTTP/1.1\r\nhost: a\r\n\r\n".into(),
        "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip\r\n\r\n".into(),
        format!(
            "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 0\r\ncontent-length: {length}\r\n\r\n"
        ),
        format!(
            "POST / HTTP/1.1\r\nhost: a\r\nx-do: hold\r\ncontent-length: {}\r\n\
             transfer-encoding: chunked\r\n\r\n0\r\n\r\n",
            length + 5
        ),
    ];
    for first in not_followed_by_a_request {
        // It comes first, after a request that is answered, or after one that is still waiting.
        for before in ["", "OPTIONS * HTTP/1.1\r\nhost: a\r\nmax-forwards: 0\r\n\r\n", held] {
            let send = || Raw::send(limpet.address, format!("{before}{first}{inner}"));
            drop(send().await);
            send().await.reset();
        }
    }
    limpet.reaches("accepted_total", 46).await;
    limpet.reaches("limpet_client_connections\t", 0).await;

    limpet.reload(&pool("broadcast: {allow: 10.0.0.1}", &backends)).await;
    let denied = limpet.total("http_request_denied").await as u32;
    drop(Raw::send(limpet.address, format!("{held}{inner}")).await);
    limpet.reaches("http_request_denied", denied + 1).await;
    assert!(backends[0].seen().iter().all(|seen| seen.head.method != "PURGE"));
}

#[tokio::test]
async fn purges_on_http2_are_carried_out_when_the_sender_closes_or_cancels() {
    let (limpet, backends) = tier(2, "").await;
    for _ in 0..ROUNDS {
        let mut peer = Peer::client(limpet.address, &[]).await;
        peer.send([
            Frame::request(1, "PURGE /a", &[]).ending(),
            Frame::request(3, "PURGE /b", &[]),
            Frame::data(3, "why").ending(),
            Frame::request(5, "PURGE /c", &[]).ending(),
            Frame::reset(5, h2::Reason::CANCEL),
        ])
        .await;
    }
    until_each_has(&backends, 3 * ROUNDS).await;
}

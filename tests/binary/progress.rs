//! Which time-out runs when, and that each one fires.

use futures_util::future::join_all;

use crate::harness::frames::*;
use crate::harness::*;

const STALL: &str = "timeouts: {stall: 1s}";

fn piece() -> std::io::Result<http_body::Frame<bytes::Bytes>> {
    Ok(http_body::Frame::data(".".into()))
}

#[tokio::test]
async fn a_two_way_stream_lasts_while_only_the_backend_talks() {
    join_all(PAIRINGS.map(async |pairing| {
        let (_limpet, _backend, mut client) = paired(pairing, STALL, "").await;
        let (sender, body) = channel();
        sender.send(piece()).await.unwrap();
        let answer = client.try_send(request("POST /", &[("x-do", "talk 25")]).map(|_| body)).await;
        let expected = format!("first{}", ".".repeat(25));
        assert_eq!(answer.ok().map(|answer| answer.text()), Some(expected), "{pairing:?}");
    }))
    .await;
}

#[tokio::test]
async fn a_two_way_stream_lasts_while_only_the_client_talks() {
    join_all(PAIRINGS.map(async |pairing| {
        let (_limpet, _backend, mut client) = paired(pairing, STALL, "").await;
        let (sender, body) = channel();
        tokio::spawn(async move {
            for _ in 0..25 {
                sender.send(piece()).await.unwrap();
                sleep(ms(100)).await;
            }
        });
        let answer = client.send(request("POST /", &[("x-do", "listen")]).map(|_| body)).await;
        assert_eq!(answer.text(), ".".repeat(25), "{pairing:?}");
    }))
    .await;
}

#[tokio::test]
async fn a_two_way_stream_is_cut_when_neither_side_talks() {
    join_all(PAIRINGS.map(async |pairing| {
        let (limpet, _backend, mut client) = paired(pairing, STALL, "").await;
        let (sender, body) = channel();
        sender.send(piece()).await.unwrap();
        let answer = client.try_send(request("POST /", &[("x-do", "echo")]).map(|_| body)).await;
        assert!(answer.is_err(), "{pairing:?}");
        limpet.reaches("backend_in_flight", 0).await;
    }))
    .await;
}

/// Sends a POST as httpx does, with END_STREAM on an empty frame. The backend holds its answer.
async fn post_with_a_separate_end(limpet: &Limpet, backend: &Backend) -> Peer {
    let mut client = Peer::client(limpet.address, &[]).await;
    let head = Frame::request(1, "POST /", &[("content-length", "2"), ("x-do", "hold")]);
    client.send([head, Frame::data(1, "up")]).await;
    sleep(ms(100)).await;
    client.send([Frame::data(1, "").ending()]).await;
    until("the request has arrived", async || backend.count() == 1).await;
    client
}

#[tokio::test]
async fn stall_stops_running_once_a_declared_length_has_been_sent() {
    join_all([Version::H1, Version::H2].map(async |back| {
        let (limpet, backend, _) = paired((Version::H2, back), STALL, "").await;
        let mut client = post_with_a_separate_end(&limpet, &backend).await;
        sleep(ms(2000)).await;
        backend.release();
        assert_eq!(client.body(1).await.as_deref(), Some("b0"), "{back:?}");
    }))
    .await;
}

#[tokio::test]
async fn first_byte_starts_running_once_a_declared_length_has_been_sent() {
    join_all([Version::H1, Version::H2].map(async |back| {
        let (limpet, backend, _) =
            paired((Version::H2, back), "", "timeouts: {first-byte: 1s}").await;
        let mut client = post_with_a_separate_end(&limpet, &backend).await;
        let body = client.body(1).await.unwrap();
        assert!(body.starts_with("504"), "{back:?}: {body}");
    }))
    .await;
}

/// A task that has read a great deal in one go must still set its timer.
#[tokio::test]
async fn a_connection_times_out_after_megabytes_of_frames_that_mean_nothing() {
    const UNKNOWN_KIND: u8 = 0xee;
    let top = "timeouts: {request-head: 700ms, idle: 700ms}";
    let (limpet, _backend, _) = paired(PAIRINGS[0], top, "").await;
    let noise = Frame::new(UNKNOWN_KIND, 0, vec![0; 1000]).encode().repeat(3000);
    let opening = [PREFACE, &Frame::settings(&[]).encode(), &noise].concat();
    let mut clients = Vec::new();
    for _ in 0..16 {
        let mut client = Raw::send(limpet.address, "").await;
        client.offer(&opening).await;
        clients.push(client);
    }
    for client in &mut clients {
        client.rest().await;
    }
}

#[tokio::test]
async fn a_spare_line_end_after_a_response_leaves_the_connection_idle() {
    let (limpet, _backend, _) = paired(PAIRINGS[0], "timeouts: {request-head: 700ms}", "").await;
    let get = "GET / HTTP/1.1\r\nhost: a\r\n\r\n";
    let spare_after = async |(pause, spare)| {
        let mut client = Raw::send(limpet.address, get).await;
        client.read_until("\r\n\r\nb0").await;
        sleep(ms(pause)).await;
        client.write(spare).await;
        sleep(ms(1500)).await;
        client.offer(get).await;
        assert!(client.head().await.starts_with("HTTP/1.1 200"), "{spare:?} after {pause} ms");
    };
    join_all([(0, "\r\n"), (300, "\r\n"), (300, "\n"), (300, "\r\n\r\n")].map(spare_after)).await;
}

#[tokio::test]
async fn spare_line_ends_do_not_keep_an_idle_connection_open() {
    let top = "timeouts: {request-head: 700ms, idle: 700ms}";
    let (limpet, _backend, _) = paired(PAIRINGS[0], top, "").await;
    let mut client = Raw::send(limpet.address, "GET / HTTP/1.1\r\nhost: a\r\n\r\n").await;
    client.read_until("\r\n\r\nb0").await;
    until("the connection is closed", async || {
        sleep(ms(200)).await;
        client.offer("\r\n").await;
        limpet.total("limpet_client_connections\t").await == 0.0
    })
    .await;
}

#[tokio::test]
async fn a_spare_line_end_does_not_hide_that_the_client_has_left() {
    let (limpet, _backends) = tier(1, "").await;
    let mut client =
        Raw::send(limpet.address, "GET / HTTP/1.1\r\nhost: a\r\nx-do: hold\r\n\r\n").await;
    limpet.reaches("backend_in_flight", 1).await;
    client.write("\r\n").await;
    drop(client);
    limpet.reaches("backend_in_flight", 0).await;
}

#[tokio::test]
async fn a_stream_whose_window_ends_within_the_last_piece_is_reset_at_stall() {
    use crate::harness::frames::{Frame, INITIAL_WINDOW_SIZE, Peer, RST_STREAM};

    let (limpet, _backend, _) = paired(PAIRINGS[0], "timeouts: {stall: 500ms}", "").await;
    let mut client = Peer::client(limpet.address, &[(INITIAL_WINDOW_SIZE, 1000)]).await;
    client.send([Frame::request(1, "GET /", &[("x-do", "bytes 10000")]).ending()]).await;
    assert_eq!(client.next_of(RST_STREAM).await.unwrap().stream, 1);
}

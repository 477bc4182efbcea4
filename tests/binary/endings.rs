//! Bodies that only a close can end. A whole one ends in a close, and a broken one in a reset.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

/// An HTTP/1.0 client that has read the start of a response without a length.
async fn mid_response(limpet: &Limpet, behaviour: &str) -> Raw {
    let get = format!("GET / HTTP/1.0\r\nx-do: {behaviour}\r\n\r\n");
    let mut client = Raw::send(limpet.address, get).await;
    assert!(client.read_until("first").await.ends_with("\r\n\r\nfirst"));
    client
}

/// Starts a response in this way and, on the cue, ends its connection with a reset or a close.
fn breaking_off(start: &'static str, resets: bool, cue: &Notes<()>) -> std::net::SocketAddr {
    raw_backend_with(cue, move |mut raw, _, cue| async move {
        raw.head().await;
        raw.write(start).await;
        cue.reach(1, "the client has the start").await;
        if resets {
            raw.reset();
        }
    })
}

#[tokio::test]
async fn an_http10_client_that_asks_to_keep_alive_is_told_of_the_close() {
    for back in [Version::H1, Version::H2] {
        let (limpet, _backends) = tier(1, back.upstream()).await;
        for asked in ["connection: Keep-Alive\r\n", ""] {
            let get = format!("GET / HTTP/1.0\r\n{asked}x-do: steady 1\r\n\r\n");
            let mut client = Raw::send(limpet.address, get).await;
            let head = client.next_head().await.unwrap();
            assert!(
                head.contains("\r\nconnection: close\r\n") && !head.contains("keep-alive"),
                "{head}"
            );
            assert_eq!(client.read_until(".").await, "first.");
            assert!(!client.ends_in_reset().await);
        }
    }
}

#[tokio::test]
async fn an_http10_connection_is_kept_after_a_response_whose_end_is_known() {
    for back in [Version::H1, Version::H2] {
        let (limpet, _backends) = tier(1, back.upstream()).await;
        let mut client = Raw::send(limpet.address, "").await;
        for (behaviour, body) in [("status 200", "part"), ("empty 304", ""), ("status 404", "part")]
        {
            let fields = format!("connection: keep-alive\r\nx-do: {behaviour}");
            client.write(format!("GET / HTTP/1.0\r\n{fields}\r\n\r\n")).await;
            let head = client.next_head().await.unwrap();
            assert!(head.contains("\r\nconnection: keep-alive\r\n"), "{head}");
            assert_eq!(client.read_until(body).await, body);
        }
    }
}

/// A socket that is set to reset when it is closed would throw away what it has not yet sent.
#[tokio::test]
async fn a_whole_body_reaches_a_late_reader_and_ends_in_a_close() {
    for back in [Version::H1, Version::H2] {
        let (limpet, _backends) = tier(1, back.upstream()).await;
        for pieces in [0, 3, 40] {
            let mut client = mid_response(&limpet, &format!("flood {pieces}")).await;
            sleep(ms(200)).await;
            assert_eq!(soon(client.0.read_to_end(&mut Vec::new())).await.unwrap(), pieces << 16);
        }
    }
}

#[tokio::test]
async fn an_http10_client_is_reset_when_the_backend_breaks_off() {
    for (start, resets) in [
        ("HTTP/1.1 200 OK\r\n\r\nfirst", true),
        ("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n5\r\nfirst\r\n", true),
        ("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n5\r\nfirst\r\n", false),
    ] {
        let cue = Notes::new();
        let limpet = before(breaking_off(start, resets, &cue), "").await;
        let mut client = mid_response(&limpet, "").await;
        cue.add(());
        assert!(client.ends_in_reset().await, "{start:?}");
    }
    let (limpet, mut backends) = tier(1, Version::H2.upstream()).await;
    let mut client = mid_response(&limpet, "drip").await;
    backends[0].kill().await;
    assert!(client.ends_in_reset().await);
}

#[tokio::test]
async fn a_backend_s_reset_is_not_taken_for_the_close_that_ends_its_body() {
    for top in ["", "preserve-header-case: true"] {
        for front in [Version::H1, Version::H2] {
            let cue = Notes::new();
            let limpet =
                before(breaking_off("HTTP/1.0 200 OK\r\n\r\nfirst", true, &cue), top).await;
            let mut client = Client::connect(limpet.address, front).await;
            let response = client.open(request("GET /", &[])).await.unwrap();
            cue.add(());
            assert!(Answer::read(response).await.is_err(), "{front:?} {top}");
        }
    }
}

/// With the download held up, a write is the first to learn of the reset. The kernel reports it
/// only once, so the reads that follow end in what looks like a close.
#[tokio::test]
async fn a_backend_s_reset_during_an_upload_is_not_taken_for_the_end_of_its_body() {
    for front in [Version::H1, Version::H2] {
        let steps = Notes::new();
        let backend = raw_backend_with(&steps, async |mut raw, _, steps| {
            raw.head().await;
            raw.write("HTTP/1.1 200 OK\r\n\r\nfirst").await;
            steps.reach(1, "the client has the head").await;
            // This is far more than the buffers on the way to the client hold.
            let _ = tokio::time::timeout(ms(500), raw.offer(vec![b'x'; 50 << 20])).await;
            raw.reset();
            steps.add(());
        });
        let limpet = before(backend, "").await;
        let mut client = Client::connect(limpet.address, front).await;
        let upload = request("POST /", &[]).map(|_| full(vec![0; 20 << 20]));
        let response = client.open(upload).await.unwrap();
        steps.add(());
        steps.reach(2, "the backend has reset its connection").await;
        sleep(ms(100)).await;
        assert!(Answer::read(response).await.is_err(), "{front:?}");
    }
}

#[tokio::test]
async fn an_http10_client_is_reset_when_either_side_stalls() {
    let (limpet, _backend, _) = paired(PAIRINGS[0], "timeouts: {stall: 700ms}", "").await;
    let mut waiting = mid_response(&limpet, "drip").await;
    let mut not_reading = mid_response(&limpet, "flood 9999").await;
    limpet.reaches("backend_in_flight", 0).await;
    assert!(waiting.ends_in_reset().await);
    assert!(not_reading.ends_in_reset().await);
}

#[tokio::test]
async fn an_http10_client_is_reset_when_shutdown_runs_out_of_time() {
    let (limpet, _backend, _) = paired(PAIRINGS[0], "timeouts: {shutdown: 300ms}", "").await;
    let mut client = mid_response(&limpet, "drip").await;
    limpet.signal("TERM");
    assert!(client.ends_in_reset().await);
}

#[tokio::test]
async fn an_http10_client_is_reset_when_limpet_is_killed() {
    let (mut limpet, _backends) = tier(1, "").await;
    let mut client = mid_response(&limpet, "drip").await;
    limpet.child.kill().unwrap();
    assert!(client.ends_in_reset().await);
}

#[tokio::test]
async fn an_http10_client_that_shuts_its_sending_side_gets_no_part_that_looks_whole() {
    let (limpet, _backends) = tier(1, "").await;
    let mut client = mid_response(&limpet, "steady 20").await;
    client.0.shutdown().await.unwrap();
    let rest = soon(client.0.read_to_end(&mut Vec::new())).await;
    assert!(matches!(rest, Err(_) | Ok(20)), "{rest:?}");
}

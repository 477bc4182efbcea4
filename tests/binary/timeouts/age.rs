//! `limits.max-connection-age` moves clients to new connections and costs them nothing.

use std::time::Instant;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::harness::*;

const AGE: &str = "limits: {max-connection-age: 200ms}";
const PAST_THE_AGE: std::time::Duration = ms(400);

#[tokio::test]
async fn under_constant_load_each_connection_ends_with_an_announced_close_and_no_failure() {
    let (limpet, _backend, _) = paired(PAIRINGS[0], AGE, "").await;
    // The larger body is spliced.
    let client = async |length: usize| {
        for _ in 0..3 {
            let start = Instant::now();
            let mut raw = Raw(TcpStream::connect(limpet.address).await.unwrap());
            loop {
                raw.write(format!("GET / HTTP/1.1\r\nhost: a\r\nx-do: bytes {length}\r\n\r\n"))
                    .await;
                let head = raw.next_head().await.expect("the close was not announced");
                soon(raw.0.read_exact(&mut vec![0; length])).await.unwrap();
                if head.contains("connection: close") {
                    break;
                }
                assert!(start.elapsed() < PATIENCE, "the connection is never retired");
            }
            assert!(start.elapsed() >= ms(200));
            assert_eq!(soon(raw.0.read(&mut [0])).await.unwrap(), 0);
        }
    };
    join_all([10, 10, 1_000_000, 1_000_000].map(client)).await;
}

#[tokio::test]
async fn a_parked_connection_serves_one_more_request() {
    let (limpet, _backend, _) = paired(PAIRINGS[0], AGE, "").await;
    for version in ["1.1", "1.0"] {
        let get = format!("GET / HTTP/{version}\r\nhost: a\r\nconnection: keep-alive\r\n\r\n");
        let mut raw = Raw(TcpStream::connect(limpet.address).await.unwrap());
        sleep(PAST_THE_AGE).await;
        raw.write(get.repeat(2)).await;
        let head = raw.next_head().await.unwrap();
        assert!(head.contains("connection: close") && !head.contains("keep-alive"), "{head}");
        assert_eq!(raw.rest().await, b"b0");
    }
}

#[tokio::test]
async fn an_upload_that_outlasts_its_response_s_head_is_not_told_to_stop() {
    let (_limpet, _backend, mut client) = paired(PAIRINGS[0], AGE, "").await;
    sleep(PAST_THE_AGE).await;
    let (sender, body) = channel();
    let echo = client.open(request("PUT /", &[("x-do", "echo")]).map(|_| body)).await.unwrap();
    sender.send(Ok(http_body::Frame::data("late".into()))).await.unwrap();
    drop(sender);
    let echo = Answer::read(echo).await.unwrap();
    assert_eq!((echo.text().as_str(), echo.field("connection")), ("late", ""));
    assert_eq!(client.get("/").await.field("connection"), "close");
}

#[tokio::test]
async fn a_sender_of_purges_that_never_reads_loses_none() {
    let (limpet, backend, _) = paired(PAIRINGS[0], AGE, "").await;
    let mut raw = Raw(TcpStream::connect(limpet.address).await.unwrap());
    sleep(PAST_THE_AGE).await;
    for count in 1..=3 {
        raw.write(format!("PURGE /{count} HTTP/1.1\r\nhost: a\r\n\r\n")).await;
        until("the purge has arrived", async || backend.count() == count).await;
    }
}

#[tokio::test]
async fn an_http2_client_is_sent_away_and_its_open_stream_finishes() {
    let (limpet, backend, mut client) = paired(PAIRINGS[2], AGE, "").await;
    let open = client.open(request("GET /", &[("x-do", "drip")])).await.unwrap();
    until("it takes no new stream", async || client.try_send(request("GET /", &[])).await.is_err())
        .await;
    sleep(ms(1500)).await;
    backend.release();
    assert_eq!(Answer::read(open).await.unwrap().text(), "first");
    drop(client);
    limpet.reaches("limpet_client_connections\t", 0).await;
}

/// The whole response is in the kernel's buffers when the connection ends, and what the client sends
/// would draw a reset from a socket that had been closed.
#[tokio::test]
async fn a_client_that_pauses_for_longer_than_a_close_lingers_gets_all_of_the_last_response() {
    let (limpet, _backend, _) = paired(PAIRINGS[0], AGE, "").await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut raw = Raw(socket.connect(limpet.address).await.unwrap());
    sleep(PAST_THE_AGE).await;
    let get = "GET / HTTP/1.1\r\nhost: a\r\nx-do: bytes 30000\r\n\r\n";
    raw.write(get).await;
    assert!(raw.head().await.contains("connection: close"));
    sleep(ms(2500)).await;
    raw.write(get).await;
    assert_eq!(raw.rest().await.len(), 30_000);
}

#[tokio::test]
async fn a_tunnel_outlives_the_age() {
    let address = raw_backend(|mut raw, _| async move {
        raw.head().await;
        raw.write("HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n").await;
        while let Ok(byte) = raw.0.read_u8().await {
            raw.0.write_u8(byte).await.unwrap();
        }
    });
    let limpet = before(address, AGE).await;
    let mut raw = Raw(TcpStream::connect(limpet.address).await.unwrap());
    sleep(PAST_THE_AGE).await;
    raw.write("GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n").await;
    assert!(raw.head().await.contains("connection: upgrade"));
    sleep(PAST_THE_AGE).await;
    raw.write("still there").await;
    assert_eq!(raw.read_until("there").await, "still there");
}

#[tokio::test]
async fn a_challenge_that_must_be_answered_on_its_connection_does_not_end_that() {
    let address = raw_backend(|mut raw, _| async move {
        while let Some(head) = raw.next_head().await {
            let challenge = head.lines().find_map(|line| line.strip_prefix("x-challenge: "));
            let fields = format!("www-authenticate: {}\r\ncontent-length: 0", challenge.unwrap());
            raw.offer(format!("HTTP/1.1 401 Unauthorized\r\n{fields}\r\n\r\n")).await;
        }
    });
    let limpet = before(address, AGE).await;
    let mut client = Client::connect(limpet.address, Version::H1).await;
    sleep(PAST_THE_AGE).await;
    for (challenge, connection) in
        [("NTLM abcd", ""), ("Basic realm=a, Negotiate abcd", ""), ("Negotiate, NTLM", "close")]
    {
        let answer = client.send(request("GET /", &[("x-challenge", challenge)])).await;
        assert_eq!(answer.field("connection"), connection, "{challenge}");
    }
}

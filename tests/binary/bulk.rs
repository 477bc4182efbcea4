//! Large bodies with a length, which go past hyper and through the kernel's pipes.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

const SIZE: usize = 3_000_000;

/// Differs from path to path, so that bytes of another response would show.
fn body(path: &str) -> Vec<u8> {
    let pattern: Vec<u8> = path.bytes().chain(0..=250).collect();
    pattern.repeat(SIZE.div_ceil(pattern.len()))[..SIZE].to_vec()
}

/// Sends the first `sent` bytes of each body, and then `after`.
fn backend(sent: usize, after: &'static str) -> std::net::SocketAddr {
    raw_backend(move |mut raw, number| async move {
        while let Some(path) = raw.head().await.split(' ').nth(1) {
            let head = format!(
                "HTTP/1.1 200 OK\r\nx-connection: {number}\r\ncontent-length: {SIZE}\r\n\r\n"
            );
            let response = [head.as_bytes(), &body(path)[..sent], after.as_bytes()].concat();
            if raw.0.write_all(&response).await.is_err() || path == "/close" {
                return;
            }
        }
    })
}

fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n")
}

/// Checks the body, and gives the head.
async fn receive(client: &mut Raw, path: &str) -> String {
    let (head, mut received) = (client.head().await, vec![0; SIZE]);
    soon(client.0.read_exact(&mut received)).await.unwrap();
    assert!(received == body(path), "{path} has another body");
    head
}

#[tokio::test]
async fn both_connections_go_on_after_it_and_pipelined_requests_are_served() {
    let limpet = before(backend(SIZE, ""), "workers: 1").await;
    let mut client = Raw::send(limpet.address, get("/a") + &get("/b") + "GET /c HT").await;
    for path in ["/a", "/b"] {
        assert!(receive(&mut client, path).await.contains("x-connection: 0"));
    }
    client.write("TP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n").await;
    assert!(receive(&mut client, "/c").await.contains("x-connection: 0"));
    assert!(client.rest().await.is_empty());
    limpet.reaches("bytes_total received", 3 * SIZE as u32).await;
    limpet.reaches("backend_in_flight", 0).await;
}

#[tokio::test]
async fn bytes_after_its_end_reach_no_client() {
    let surplus = "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n";
    let limpet = before(backend(SIZE, surplus), "workers: 1").await;
    let mut client = Raw::send(limpet.address, get("/a") + &get("/b")).await;
    assert!(receive(&mut client, "/a").await.contains("x-connection: 0"));
    assert!(receive(&mut client, "/b").await.contains("x-connection: 1"));
}

#[tokio::test]
async fn clients_that_stall_or_leave_do_not_touch_the_bytes_of_others() {
    let limpet = before(backend(SIZE, ""), "").await;
    let mut clients = Vec::new();
    // More than there are pipes.
    for number in 0..80 {
        let path = format!("/{number}");
        clients.push((Raw::send(limpet.address, get(&path)).await, path));
    }
    limpet.reaches("requests_total 2xx", 80).await;
    for (number, (mut client, path)) in clients.into_iter().enumerate().rev() {
        if number % 4 == 0 {
            receive(&mut client, &path).await;
        }
    }
    receive(&mut Raw::send(limpet.address, get("/last")).await, "/last").await;
    limpet.reaches("backend_in_flight", 0).await;
}

#[tokio::test]
async fn it_is_cut_when_the_backend_closes_or_stalls() {
    for (path, kind) in [("/close", "truncated"), ("/stall", "stalled")] {
        let limpet = before(backend(SIZE - 1, ""), "timeouts: {stall: 700ms}").await;
        let mut client = Raw::send(limpet.address, get(path)).await;
        client.head().await;
        assert_eq!(client.rest().await.len(), SIZE - 1);
        limpet.reaches(&format!("errors_total {kind}"), 1).await;
    }
}

#[tokio::test]
async fn a_client_that_stalls_or_leaves_frees_its_lease() {
    for (top, sent, leaves) in [("timeouts: {stall: 700ms}", SIZE, false), ("", 1000, true)] {
        let limpet = before(backend(sent, ""), top).await;
        let mut client = Raw::send(limpet.address, get("/a")).await;
        client.head().await;
        let _kept = (!leaves).then_some(client);
        limpet.reaches("backend_in_flight", 0).await;
        assert_eq!(limpet.total("backend_errors_total").await, 0.0);
    }
}

#[tokio::test]
async fn shutdown_lets_it_finish() {
    let mut limpet = before(backend(SIZE, ""), "").await;
    let mut client = Raw::send(limpet.address, get("/a")).await;
    limpet.reaches("requests_total 2xx", 1).await;
    limpet.signal("TERM");
    until("it is stopping", async || !limpet.events("stopping").is_empty()).await;
    receive(&mut client, "/a").await;
    assert!(client.rest().await.is_empty());
    drop(client);
    limpet.exits_cleanly().await;
}

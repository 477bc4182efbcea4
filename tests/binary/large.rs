//! Large bodies, which take many reads and share a worker's buffers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

/// No two lengths give the same bytes, so a piece that is lost or goes astray shows.
fn content(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

/// `/LENGTH` gives that content. Also counts the connections.
fn origin() -> (SocketAddr, Arc<AtomicUsize>) {
    let connections = Arc::new(AtomicUsize::new(0));
    let counter = connections.clone();
    let address = raw_backend(move |mut raw, number| {
        counter.store(number + 1, SeqCst);
        async move {
            while let Some(length) = raw.head().await.split([' ', '/']).nth(2) {
                let head = format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n");
                let response = [head.into_bytes(), content(length.parse().unwrap())].concat();
                if raw.0.write_all(&response).await.is_err() {
                    return;
                }
            }
        }
    });
    (address, connections)
}

fn ask(length: usize) -> String {
    format!("GET /{length} HTTP/1.1\r\nhost: a\r\n\r\n")
}

async fn expect(client: &mut Raw, length: usize, pause: u64) {
    assert!(client.head().await.contains(&format!("content-length: {length}\r\n")));
    let mut body = vec![0; length];
    for piece in body.chunks_mut(50_000) {
        soon(client.0.read_exact(piece)).await.unwrap();
        sleep(ms(pause)).await;
    }
    assert!(body == content(length), "the body of {length} bytes is wrong");
}

#[tokio::test]
async fn both_connections_carry_on_and_every_byte_is_counted() {
    let (backend, connections) = origin();
    let limpet = before(backend, "access-log: access.log").await;
    let lengths = [1_000_000, 5, 65_536, 262_144, 3_000_001, 2_000_000, 1];
    let mut client = Raw::send(limpet.address, lengths.map(ask).concat()).await;
    for length in lengths {
        expect(&mut client, length, 0).await;
    }
    assert_eq!(connections.load(SeqCst), 1);
    limpet.reaches("bytes_total received", lengths.iter().sum::<usize>() as u32).await;
    let logged = || std::fs::read_to_string(limpet.scratch.path("access.log")).unwrap();
    until("it is logged", async || logged().contains("\"bytes\":3000001,")).await;
}

#[tokio::test]
async fn fast_slow_and_vanishing_clients_of_one_worker_get_only_their_own_bytes() {
    let limpet = before(origin().0, "workers: 1").await;
    let download = async |number: usize| {
        let length = 1_500_000 + number;
        let mut client = Raw::send(limpet.address, ask(length)).await;
        if number.is_multiple_of(3) {
            soon(client.0.read_exact(&mut vec![0; 20_000 * number])).await.unwrap();
        } else {
            expect(&mut client, length, number as u64).await;
        }
    };
    futures_util::future::join_all((0..30).map(download)).await;
    limpet.reaches("backend_in_flight", 0).await;
    assert_eq!(limpet.total("backend_errors_total").await, 0.0);
}

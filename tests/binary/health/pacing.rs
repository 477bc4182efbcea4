//! Probes of many backends, and of a limpet that is itself late.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::{Mutex, Semaphore};

use crate::harness::*;

/// Backends `{prefix}0`, `{prefix}1` and so on, all at one address, as items of a list.
fn many(prefix: &str, count: usize, address: SocketAddr) -> String {
    (0..count).map(|n| format!("{{name: {prefix}{n}, address: '{address}'}},")).collect()
}

#[tokio::test]
async fn backends_on_a_host_that_answers_one_probe_at_a_time_all_start_up_and_stay_up() {
    // A round takes this host several times the time-out, so probes must not all start at once.
    let (host, probes) = (Arc::new(Mutex::new(0)), Arc::new(AtomicUsize::new(0)));
    let address = raw_backend_with(&(host, probes.clone()), async |mut raw, _, (host, probes)| {
        if raw.next_head().await.is_some() {
            let mut served = host.lock().await;
            *served += 1;
            if *served % 10 == 0 {
                sleep(ms(10)).await;
            }
            probes.fetch_add(1, SeqCst);
            raw.offer("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await;
        }
    });
    let limpet = Limpet::start(&format!(
        "pools: {{p: {{policy: rendezvous, health-check: {{path: /, fall: 1}}, backends: [{}]}}}}",
        many("b", 2000, address)
    ))
    .await;
    until("a second round is done", async || probes.load(SeqCst) >= 4000).await;
    assert_eq!(limpet.events("backend is down").len(), 0);
}

#[tokio::test]
async fn probes_that_overflow_a_shared_listen_queue_take_no_backend_down() {
    // The host accepts about 2,000 connections a second, and its kernel drops what does not fit.
    let socket = socket2::Socket::from(std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    socket.listen(128).unwrap();
    socket.set_nonblocking(true).unwrap();
    let listener = tokio::net::TcpListener::from_std(socket.into()).unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        loop {
            for _ in 0..20 {
                drop(listener.accept().await);
            }
            sleep(ms(10)).await;
        }
    });
    let limpet = Limpet::start(&format!(
        "pools: {{p: {{policy: rendezvous, health-check: {{timeout: 500ms}}, backends: [{}]}}}}",
        many("b", 3000, address)
    ))
    .await;
    assert_eq!(limpet.total("backend_up").await, 3000.0);
}

#[tokio::test]
async fn backends_that_hang_take_few_descriptors_and_do_not_hide_a_failure() {
    let (scratch, hanging, backend) = (Scratch::new(), Backend::start("h"), Backend::start("b0"));
    hanging.set_health(0);
    let settings = format!(
        "pools: {{p: {{policy: rendezvous, health-check: {}, backends: [{}{}]}}}}",
        "{path: /healthz, interval: 30ms, timeout: 1h}",
        many("h", 300, hanging.address),
        many("b", 1, backend.address)
    );
    let command =
        scratch.write("f", Limpet::file(&settings)).command_after("ulimit -n 256", "run -c f");
    let limpet = Limpet::spawn(scratch, command).await;
    limpet.wait_for("b0", "up").await;
    assert_eq!(limpet.get("/").await.backend(), "b0");
    backend.set_health(503);
    limpet.wait_for("b0", "down").await;
}

#[tokio::test]
async fn a_probe_that_times_out_while_limpet_is_stopped_is_no_failure() {
    // The first probe is never answered, as if its answer had been due during the stop.
    let arrived = Arc::new(Semaphore::new(0));
    let address = raw_backend_with(&arrived, async |mut raw, number, arrived| {
        raw.next_head().await;
        arrived.add_permits(1);
        if number == 0 {
            sleep(PATIENCE).await;
        }
        raw.offer("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await;
    });
    let settings = format!(
        "pools: {{p: {{health-check: {{path: /, timeout: 3s, interval: 1h}}, backends: [{}]}}}}",
        many("b", 1, address)
    );
    let scratch = Scratch::new();
    let command = scratch.write("f", Limpet::file(&settings)).command("run -c f");
    let limpet = Limpet::spawn(scratch, command).await;
    soon(arrived.acquire()).await.unwrap().forget();
    limpet.signal("STOP");
    sleep(ms(3000)).await;
    limpet.signal("CONT");
    limpet.wait_for("b0", "up").await;
    assert_eq!(limpet.events("backend is down").len(), 0);
}

#[tokio::test]
async fn a_backend_that_stops_answering_its_probes_goes_down_and_returns() {
    let (limpet, backends) =
        tier(2, "health-check: {path: /healthz, interval: 30ms, timeout: 200ms}").await;
    backends[0].set_health(0);
    limpet.wait_for("b0", "down").await;
    backends[0].set_health(200);
    limpet.wait_for("b0", "up").await;
}

//! The bound, and the leases that feed it.

use crate::harness::*;

async fn hold(limpet: &Limpet, count: u32, key: &str, how: &str) -> Vec<Raw> {
    let (before, mut clients) = (limpet.total("backend_in_flight").await as u32, Vec::new());
    for _ in 0..count {
        clients.push(
            Raw::send(
                limpet.address,
                format!("GET {key} HTTP/1.1\r\nhost: a\r\nx-do: {how}\r\n\r\n"),
            )
            .await,
        );
    }
    limpet.reaches("backend_in_flight", before + count).await;
    clients
}

#[tokio::test]
async fn two_hundred_requests_for_one_key_put_at_most_38_on_any_of_8_backends() {
    for (policy, how) in [("bounded-load", "hold"), ("ring-hash", "drip"), ("maglev", "drip")] {
        let settings = format!("policy: {policy}, hash-balance-factor: 150, overflow: immediate");
        let (limpet, backends) = tier(8, &settings).await;
        let mut clients = hold(&limpet, 200, "/hot", how).await;
        if how == "drip" {
            for client in &mut clients {
                assert!(client.read_until("first").await.ends_with("first"));
            }
        }
        until("all have arrived", async || {
            backends.iter().map(Backend::count).sum::<usize>() == 200
        })
        .await;
        assert_eq!(backends.iter().map(Backend::count).max(), Some(38));
        assert_eq!(limpet.series("backend_capacity").await, [38.0; 8]);
        assert_eq!(limpet.total("backend_in_flight").await, 200.0);
        assert_eq!(limpet.total("picks_total overflow").await, 162.0);
        assert_eq!(limpet.total("load_imbalance").await, 1.52);
        drop(clients);
        limpet.reaches("backend_in_flight", 0).await;
    }
}

#[tokio::test]
async fn the_floor_keeps_a_few_requests_at_home() {
    for (settings, at_home) in [("", 4.0), ("hash-balance-floor: 1", 1.0)] {
        let (limpet, _backends) = tier(8, settings).await;
        let _clients = hold(&limpet, 4, "/hot", "hold").await;
        assert_eq!(limpet.total("picks_total home").await, at_home);
    }
}

#[tokio::test]
async fn every_kind_of_abort_returns_its_lease() {
    for pairing in PAIRINGS {
        let (limpet, backend, _) = paired(pairing, "", "").await;
        let mut tasks = Vec::new();
        for (method, how) in [
            ("GET", "hold"),
            ("GET", "drip"),
            ("GET", "flood 9999"),
            ("POST", ""),
            ("POST", "echo"),
        ] {
            let mut client = Client::connect(limpet.address, pairing.0).await;
            let (upload, body) = channel();
            let request = request(&format!("{method} /"), &[("x-do", how)])
                .map(|none| if method == "POST" { body } else { none });
            tasks.push(tokio::spawn(async move {
                let _held = (client.open(request).await, client);
                std::future::pending::<()>().await;
            }));
            tasks.push(tokio::spawn(async move {
                std::future::pending::<()>().await;
                drop(upload);
            }));
        }
        limpet.reaches("backend_in_flight", 5).await;
        until("the GETs have arrived", async || backend.count() == 3).await;
        tasks.iter().for_each(tokio::task::JoinHandle::abort);
        limpet.reaches("backend_in_flight", 0).await;
    }
}

#[tokio::test]
async fn a_client_that_leaves_during_a_retry_or_a_connect_returns_its_lease() {
    let (limpet, backends) = tier(2, "").await;
    backends[0].always("reset");
    let client = hold(&limpet, 1, &limpet.key_on(&["b0"]).await, "hold").await;
    limpet.reaches("backend_in_flight b1", 1).await;
    drop(client);
    limpet.reaches("backend_in_flight", 0).await;

    let (silent, scratch) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), Scratch::new());
    scratch.write("ca.pem", tls::Authority::new().pem());
    let settings = format!(
        "pools: {{p: {{upstream: {{tls: {{ca: ca.pem}}}}, timeouts: {{connect: 5m}}, backends: '{}'}}}}",
        silent.local_addr().unwrap()
    );
    let limpet = Limpet::start_in(scratch, &settings, "").await;
    drop(hold(&limpet, 3, "/", "").await);
    limpet.reaches("backend_in_flight", 0).await;
}

#[tokio::test]
async fn a_full_home_overflows_and_only_a_full_pool_gives_503() {
    let backends = Backend::several(3);
    let limpet = Limpet::start(
        &pool("policy: maglev", &backends).replace("{name", "{max-in-flight: 2, name"),
    )
    .await;
    let _clients = hold(&limpet, 6, "/hot", "hold").await;
    assert_eq!(limpet.series("backend_in_flight").await, [2.0; 3]);
    limpet.get("/other").await.assert_error(503, "connection_limit_reached");
}

#[tokio::test]
async fn a_backend_that_leaves_and_returns_with_requests_open_keeps_its_count() {
    let (limpet, backends) = tier(2, "").await;
    let clients = hold(&limpet, 3, &limpet.key_on(&["b0"]).await, "hold").await;
    limpet.reload(&pool("", &backends[1..])).await;
    assert!(limpet.series("b0").await.is_empty());
    limpet.reload(&pool("", &backends)).await;
    assert_eq!(limpet.total("backend_in_flight b0").await, 3.0);
    drop(clients);
    limpet.reaches("backend_in_flight", 0).await;
}

#[tokio::test]
async fn weight_zero_drains_and_a_pool_of_zeros_gives_503_until_it_has_weights_again() {
    let (limpet, backends) = tier(2, "policy: maglev").await;
    let settings = pool("policy: maglev, health-check: on", &backends);
    limpet.reload(&settings.replace("{name: b0", "{weight: 0, name: b0")).await;
    assert_eq!(limpet.placement().await, ["b1"; 200]);
    limpet.reload(&settings.replace("{name", "{weight: 0, name")).await;
    limpet.get("/").await.assert_error(503, "destination_unavailable");
    assert_eq!(limpet.total("keyspace_ratio").await, 0.0);
    limpet.reload(&settings).await;
    assert_eq!(limpet.get("/").await.status, 200);
}

#[tokio::test]
async fn replicas_in_different_zones_share_a_hot_key() {
    let backends = Backend::several(4);
    let zoned = pool("policy: ring-hash, replicas: 2, spread-zones: true", &backends).replacen(
        "{name",
        "{zone: a, name",
        3,
    );
    let limpet = Limpet::start(&zoned).await;
    let _clients = hold(&limpet, 10, &limpet.key_on(&["b0"]).await, "hold").await;
    let loads = limpet.series("backend_in_flight").await;
    assert!(loads[0] >= 4.0 && loads[3] >= 4.0 && loads[0] + loads[3] == 10.0, "{loads:?}");
    assert_eq!(limpet.total("picks_total replica").await, loads[3]);
}

//! A key moves once, and gradually: reloads, drains and new addresses during a warm-up.

use crate::harness::nameserver::{Nameserver, Record, Zone};
use crate::harness::*;

const CHECK: &str = "health-check: {path: /healthz, interval: 50ms, timeout: 20s, rise: 1}";

/// So long that the turn of next to no key comes during a test.
const LONG: &str = "warm-up: 24h";

fn differences(before: &[String], after: &[String]) -> usize {
    before.iter().zip(after).filter(|(was, is)| was != is).count()
}

fn count(placement: &[String], name: &str) -> usize {
    placement.iter().filter(|backend| *backend == name).count()
}

async fn reload(limpet: &Limpet, settings: &str) {
    let answer = limpet.reload(settings).await;
    assert_eq!(answer.status, 200, "{}", answer.text());
}

async fn drain(limpet: &Limpet, method: &str, backend: &str) {
    let answer = limpet.call(&format!("{method} /api/pools/p/backends/{backend}/drain"), &[]).await;
    assert_eq!(answer.status, 200, "{}", answer.text());
}

async fn state(limpet: &Limpet, backend: &str) -> serde_json::Value {
    limpet.api(&format!("/p/backends/{backend}")).await["state"].clone()
}

/// Takes placements until no backend warms up, and returns the most moves that any key made.
async fn most_moves(limpet: &Limpet, first: Vec<String>) -> usize {
    let mut placements = vec![first];
    until("the warm-up is over", async || {
        let ratios = limpet.series("backend_warm_up_ratio").await;
        let is_over = ratios.iter().all(|&ratio| ratio == 1.0);
        let is_over = is_over && limpet.api("/p").await["warm_up"].is_null();
        placements.push(limpet.placement().await);
        is_over
    })
    .await;
    let moves = |key: usize| placements.windows(2).filter(|p| p[0][key] != p[1][key]).count();
    (0..200).map(moves).max().unwrap()
}

#[tokio::test]
async fn a_reload_that_only_raises_warm_up_moves_nothing_after_a_recovery() {
    for first in ["warm-up: 0s", "warm-up: 200ms"] {
        let (limpet, backends) = tier(3, &format!("{first}, {CHECK}")).await;
        let homes = limpet.placement().await;
        for (status, state) in [(500, "down"), (200, "up")] {
            backends[0].set_health(status);
            limpet.wait_for("b0", state).await;
        }
        reload(&limpet, &pool(&format!("{LONG}, {CHECK}"), &backends)).await;
        assert_eq!(limpet.placement().await, homes);
        assert_eq!(state(&limpet, "b0").await, "up");
    }
}

#[tokio::test]
async fn a_warm_up_under_way_keeps_its_pace_when_the_setting_changes() {
    let (limpet, backends) = tier(3, &format!("{LONG}, {CHECK}")).await;
    for (status, state) in [(500, "down"), (200, "warming")] {
        backends[0].set_health(status);
        limpet.wait_for("b0", state).await;
    }
    for lower in ["warm-up: 1ms", "warm-up: 0s"] {
        reload(&limpet, &pool(&format!("{lower}, {CHECK}"), &backends)).await;
        assert!(count(&limpet.placement().await, "b0") <= 2);
        assert_eq!(state(&limpet, "b0").await, "warming");
    }

    let (limpet, backends) = tier(3, "warm-up: 1s").await;
    let homes = limpet.placement().await;
    drain(&limpet, "PUT", "b0").await;
    drain(&limpet, "DELETE", "b0").await;
    reload(&limpet, &pool(LONG, &backends)).await;
    limpet.wait_for("b0", "up").await;
    assert_eq!(limpet.placement().await, homes);
}

#[tokio::test]
async fn a_reorder_under_haproxy_is_a_warm_up_and_a_new_fingerprint() {
    let settings = format!("compat: haproxy, {LONG}");
    let (limpet, backends) = tier(4, &settings).await;
    let (before, pool_before) = (limpet.placement().await, limpet.api("/p").await);
    let reversed = pool(&settings, backends.iter().rev());
    reload(&limpet, &reversed).await;
    assert!(differences(&before, &limpet.placement().await) <= 2);
    let pool_after = limpet.api("/p").await;
    assert!(pool_after["warm_up"].is_number());
    assert_ne!(pool_after["fingerprint"], pool_before["fingerprint"]);

    let other = Limpet::start(&reversed).await;
    assert_eq!(differences(&before, &other.placement().await), 200);
    assert_eq!(other.api("/p").await["fingerprint"], pool_after["fingerprint"]);
}

#[tokio::test]
async fn overlapping_joins_and_a_drain_under_maglev_move_a_key_once() {
    let backends = Backend::several(7);
    // A small table, since a change then moves more keys between the backends that stay.
    let file = |warm_up: &str, count: usize| {
        pool(&format!("policy: maglev, table-size: 31, {warm_up}, {CHECK}"), &backends[..count])
    };
    let limpet = Limpet::start(&file("warm-up: 3s", 4)).await;
    reload(&limpet, &file("warm-up: 3s", 5)).await;
    until("the first change is under way", async || {
        limpet.api("/p").await["warm_up"].as_f64().is_none_or(|done| done > 0.3)
    })
    .await;
    reload(&limpet, &file("warm-up: 3s", 6)).await;
    reload(&limpet, &file("warm-up: 3s", 7)).await;
    drain(&limpet, "PUT", "b1").await;
    assert_eq!(most_moves(&limpet, limpet.placement().await).await, 1);

    let settled = Limpet::start(&file("warm-up: 0s", 7)).await;
    drain(&settled, "PUT", "b1").await;
    assert_eq!(limpet.placement().await, settled.placement().await);
}

#[tokio::test]
async fn a_named_backend_on_a_new_address_takes_its_keys_back_one_by_one() {
    let (limpet, mut backends) = tier(3, LONG).await;
    let homes = limpet.placement().await;
    let _old = std::mem::replace(&mut backends[0], Backend::start("b0"));
    reload(&limpet, &pool(LONG, &backends)).await;
    let placement = limpet.placement().await;
    assert!(count(&placement, "b0") <= 2);
    assert!(homes.iter().zip(&placement).all(|(home, now)| home == "b0" || home == now));
    assert_eq!(state(&limpet, "b0").await, "warming");

    let _old = std::mem::replace(&mut backends[0], Backend::start("b0"));
    reload(&limpet, &pool("warm-up: 1s", &backends)).await;
    limpet.wait_for("b0", "up").await;
    assert_eq!(limpet.placement().await, homes);
}

#[tokio::test]
async fn new_transport_settings_or_new_addresses_for_everybody_start_no_warm_up() {
    for size in [1, 3] {
        let (limpet, old) = tier(size, LONG).await;
        let (homes, new) = (limpet.placement().await, Backend::several(size));
        let other_transport = format!("{LONG}, timeouts: {{idle: 7s}}");
        for settings in [pool(&other_transport, &old), pool(LONG, &new)] {
            reload(&limpet, &settings).await;
            assert_eq!(limpet.placement().await, homes);
            assert_eq!(state(&limpet, "b0").await, "up");
        }
        assert_eq!(new.iter().map(Backend::count).sum::<usize>(), 200);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_host_name_warms_up_only_when_all_its_addresses_are_new() {
    let (first, other) = (Backend::start("first"), Backend::start("other"));
    let port = first.address.port();
    let second = Backend::with("second", ([127, 0, 0, 2], port).into(), None);
    let _third = Backend::with("third", ([127, 0, 0, 3], port).into(), None);
    let zone = |ends: &[u8]| {
        let record = |&end| ("cache.test".to_owned(), Record::A([127, 0, 0, end]));
        Zone::Records(ends.iter().map(record).collect())
    };
    let server = Nameserver::start(zone(&[])).await;
    let limpet = Limpet::start(&format!(
        "resolver: {{nameservers: '{}', refresh: 50ms}}\npools: {{p: {{{LONG}, backends: \
         [{{name: b0, address: 'cache.test:{port}'}}, '{}']}}}}",
        server.address, other.address
    ))
    .await;
    let key = limpet.key_on(&["b0"]).await;
    for (ends, serving) in [(&[2][..], &second), (&[1, 2], &first)] {
        server.set(zone(ends));
        until("the answer is in use", async || limpet.get(&key).await.backend() == serving.name)
            .await;
        assert_eq!(state(&limpet, "b0").await, "up");
    }
    server.set(zone(&[3]));
    limpet.wait_for("b0", "warming").await;
    assert!(count(&limpet.placement().await, "third") <= 2);
}

#[tokio::test]
async fn a_joiner_whose_name_resolves_after_its_warm_up_has_run_out_warms_up_then() {
    let (backends, server) = (Backend::several(3), Nameserver::start(Zone::Failing).await);
    let file = |warm_up: &str, count: usize| {
        let named = format!("late.test:{}", backends[2].address.port());
        let pool =
            pool(warm_up, &backends[..count]).replace(&backends[2].address.to_string(), &named);
        format!("resolver: {{nameservers: '{}', refresh: 50ms}}\n{pool}", server.address)
    };
    let limpet = Limpet::start(&file("warm-up: 1ms", 2)).await;
    reload(&limpet, &file("warm-up: 1ms", 3)).await;
    limpet.wait_for("b2", "up").await;
    reload(&limpet, &file(LONG, 3)).await;
    server.set(Zone::Records(vec![("late.test".into(), Record::A([127, 0, 0, 1]))]));
    limpet.wait_for("b2", "warming").await;
    assert!(count(&limpet.placement().await, "b2") <= 2);
}

/// limpet before two backends, of which `b0` is dead and ejected for an hour.
async fn with_an_ejection(settings: &str) -> (Limpet, Vec<Backend>, String) {
    let (limpet, mut backends) = tier(2, settings).await;
    let key = limpet.key_on(&["b0"]).await;
    backends[0].kill().await;
    until("b0 is ejected", async || {
        limpet.get(&key).await;
        state(&limpet, "b0").await == "ejected"
    })
    .await;
    (limpet, backends, key)
}

const FOR_AN_HOUR: &str = "ejection: {duration: 1h, max-duration: 9h}";

#[tokio::test]
async fn an_ejected_backend_serves_on_a_new_address_and_its_back_off_starts_again() {
    let (limpet, mut backends, key) = with_an_ejection(FOR_AN_HOUR).await;
    reload(&limpet, &pool(FOR_AN_HOUR, &backends)).await;
    assert_eq!(state(&limpet, "b0").await, "ejected");
    let _old = std::mem::replace(&mut backends[0], Backend::start("b0"));
    reload(&limpet, &pool(FOR_AN_HOUR, &backends)).await;
    assert_eq!(limpet.get(&key).await.backend(), "b0");

    backends[0].kill().await;
    until("it is ejected again", async || {
        limpet.get(&key).await;
        limpet.events("backend is ejected").len() == 2
    })
    .await;
    assert_eq!(limpet.events("backend is ejected")[1]["duration"], "1h");
}

#[tokio::test]
async fn an_ejected_backend_serves_once_ejection_is_off() {
    let (limpet, mut backends, key) = with_an_ejection(FOR_AN_HOUR).await;
    backends[0].revive();
    reload(&limpet, &pool("ejection: off", &backends)).await;
    assert_eq!(limpet.get(&key).await.backend(), "b0");
}

#[tokio::test]
async fn a_new_address_is_probed_at_once_and_that_probe_decides() {
    let settings = "health-check: {path: /healthz, interval: 1h, rise: 5}";
    let mut backends = Backend::several(2);
    backends[0].set_health(500);
    let limpet = Limpet::start(&pool(settings, &backends)).await;
    assert_eq!(state(&limpet, "b0").await, "down");
    let _old = std::mem::replace(&mut backends[0], Backend::start("b0"));
    reload(&limpet, &pool(settings, &backends)).await;
    limpet.wait_for("b0", "up").await;
}

#[tokio::test]
async fn a_drained_srv_target_returns_drained_unless_undrained_and_one_that_left_the_file_does_not()
{
    let backends = Backend::several(2);
    let zone = |backends: &[Backend]| {
        let records = backends.iter().flat_map(|backend| {
            let (target, port) = (format!("{}.test", backend.name), backend.address.port());
            let address = (target.clone(), Record::A([127, 0, 0, 1]));
            [address, ("_http._tcp.test".to_owned(), Record::Srv { priority: 1, port, target })]
        });
        Zone::Records(records.collect())
    };
    let server = Nameserver::start(zone(&backends)).await;
    let listed = Backend::start("listed");
    let discovery = format!(
        "discovery: {{srv: _http._tcp.test, nameservers: '{}', refresh: 50ms}}",
        server.address
    );
    let limpet = Limpet::start(&pool(&discovery, [&listed])).await;
    let target = format!("b1.test:{}", backends[1].address.port());
    drain(&limpet, "PUT", &target).await;
    drain(&limpet, "PUT", "listed").await;

    server.set(zone(&backends[..1]));
    until("it has left", async || limpet.series("backend_up").await.len() == 2).await;
    reload(&limpet, &pool(&discovery, [])).await;
    reload(&limpet, &pool(&discovery, [&listed])).await;
    server.set(zone(&backends));
    until("it is back", async || limpet.series("backend_up").await.len() == 3).await;
    assert_eq!(state(&limpet, &target).await, "drained");
    assert_eq!(state(&limpet, "listed").await, "up");
    drain(&limpet, "DELETE", &target).await;
    assert_eq!(state(&limpet, &target).await, "up");

    drain(&limpet, "PUT", &target).await;
    server.set(zone(&backends[..1]));
    until("it has left again", async || limpet.series("backend_up").await.len() == 2).await;
    drain(&limpet, "DELETE", &target).await;
    let again = limpet.call(&format!("DELETE /api/pools/p/backends/{target}/drain"), &[]).await;
    assert_eq!(again.status, 404);
    server.set(zone(&backends));
    until("it is back again", async || limpet.series("backend_up").await.len() == 3).await;
    limpet.wait_for(&target, "up").await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn memory_is_flat_over_a_hundred_drains_and_undrains_in_a_long_warm_up() {
    // The ring takes 6 MB, which is a tenth of the default at this weight and builds quickly.
    let backends = Backend::several(20);
    let settings = pool(&format!("vnodes: 200, {LONG}"), &backends);
    let limpet = Limpet::start(&settings.replace("{name", "{weight: 100, name")).await;
    let before = limpet.total("process_resident_memory_bytes").await;
    for backend in backends.iter().cycle().take(50) {
        drain(&limpet, "PUT", &backend.name).await;
        drain(&limpet, "DELETE", &backend.name).await;
    }
    let growth = limpet.total("process_resident_memory_bytes").await - before;
    assert!(growth < 20e6, "it grew by {growth} bytes");
}

//! Members and addresses from DNS.

mod names;
mod reloads;
mod schedule;

use crate::harness::nameserver::{Nameserver, Record, Zone};
use crate::harness::*;

const LOOPBACK: Record = Record::A([127, 0, 0, 1]);

fn zone<N: Into<String>>(records: impl IntoIterator<Item = (N, Record)>) -> Zone {
    Zone::Records(records.into_iter().map(|(name, record)| (name.into(), record)).collect())
}

fn service(target: &str, port: u16) -> Record {
    Record::Srv { priority: 1, port, target: target.into() }
}

/// The names of the backends of the pool `p`.
async fn members(limpet: &Limpet) -> Vec<String> {
    let pool = limpet.api("/p").await;
    let backends = pool["backends"].as_array().unwrap().iter();
    backends.map(|backend| backend["name"].as_str().unwrap().to_owned()).collect()
}

async fn is_stale(limpet: &Limpet) -> bool {
    !limpet.api("/p").await["dns_stale"].is_null()
}

fn srv(backends: &[Backend]) -> Zone {
    let records = backends.iter().flat_map(|backend| {
        let target = format!("{}.cache.test", backend.name);
        let service = |priority, target| {
            (
                "_http._tcp.cache.test".to_owned(),
                Record::Srv { priority, port: backend.address.port(), target },
            )
        };
        [
            (target.clone(), Record::A([127, 0, 0, 1])),
            service(1, target),
            service(2, "standby.cache.test".into()),
        ]
    });
    Zone::Records(records.collect())
}

fn settings(what: &str, server: &Nameserver) -> String {
    format!(
        "pools: {{p: {{discovery: {{{what}, nameservers: '{}', refresh: 50ms}}}}}}",
        server.address
    )
}

// Threads, because the name server has to answer while `lookup` is waited for.
#[tokio::test(flavor = "multi_thread")]
async fn three_limpets_agree_on_shuffled_answers_and_follow_a_change() {
    let backends = Backend::several(5);
    let server = Nameserver::start(srv(&backends[..4])).await;
    let settings = settings("srv: _http._tcp.cache.test", &server);
    let limpets = [
        Limpet::start(&settings).await,
        Limpet::start(&settings).await,
        Limpet::start(&settings).await,
    ];
    let mut fingerprints = Vec::new();
    for count in [4, 5] {
        server.set(srv(&backends[..count]));
        let mut views = Vec::new();
        for limpet in &limpets {
            limpet.reaches("backend_up", count as u32).await;
            views.push((limpet.api("/p").await["fingerprint"].clone(), limpet.placement().await));
        }
        assert!(views[0] == views[1] && views[1] == views[2]);
        fingerprints.push(views.remove(0).0);
    }
    assert_ne!(fingerprints[0], fingerprints[1]);
    let line = limpets[0].scratch.stdout("lookup -c limpet.yaml /key/0");
    assert!(
        line.starts_with(&format!(
            "/key/0\t{}.cache.test:",
            limpets[0].get("/key/0").await.backend()
        )),
        "{line}"
    );
}

#[tokio::test]
async fn the_last_good_members_stay_while_dns_fails_and_staleness_shows() {
    let backend = Backend::start("b0");
    let good = Zone::Records(vec![("cache.test".into(), Record::A([127, 0, 0, 1]))]);
    let server = Nameserver::start(good.clone()).await;
    let settings = settings(&format!("dns: 'cache.test:{}'", backend.address.port()), &server);
    let limpet = Limpet::start(&settings).await;
    for bad in [Zone::Failing, Zone::Records(Vec::new()), Zone::Silent] {
        server.set(bad);
        until("it is stale", async || limpet.total("dns_stale_seconds").await > 0.0).await;
        assert_eq!(limpet.reload(&settings).await.status, 200);
        assert_eq!(limpet.get("/").await.backend(), "b0");
        server.set(good.clone());
        limpet.reaches("dns_stale_seconds", 0).await;
    }
    assert_eq!(limpet.api("/p").await["backends"][0]["name"], backend.address.to_string());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_host_name_is_resolved_again_and_keeps_its_identity() {
    let old = Backend::start("old");
    let _new = Backend::with("new", ([127, 0, 0, 2], old.address.port()).into(), None);
    let zone = |last| Zone::Records(vec![("cache.test".into(), Record::A([127, 0, 0, last]))]);
    let server = Nameserver::start(zone(1)).await;
    let settings = format!(
        "resolver: {{nameservers: '{}', refresh: 50ms}}\npools: {{p: {{backends: 'cache.test:{}'}}}}",
        server.address,
        old.address.port()
    );
    let limpet = Limpet::start(&settings).await;
    assert_eq!(limpet.get("/").await.backend(), "old");
    server.set(zone(2));
    until("the new address serves", async || limpet.get("/").await.backend() == "new").await;
    assert!(limpet.total("picks_total cache.test home").await >= 2.0);
    assert!(
        limpet
            .reload(&settings.replace("cache.test", "slip.test"))
            .await
            .text()
            .contains("no backend would be left")
    );
}

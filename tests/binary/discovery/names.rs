//! What a name resolves to. `tests/real/test_resolver.py` covers the machine's own files.

use super::*;
use crate::harness::nameserver::{AAAA, NXDOMAIN, Quirks, REFUSED, SERVFAIL};

fn asking(what: &str, servers: &[&Nameserver]) -> String {
    let list: Vec<_> = servers.iter().map(|server| server.address.to_string()).collect();
    format!("pools: {{p: {{discovery: {{{what}, nameservers: {list:?}, refresh: 50ms}}}}}}")
}

#[tokio::test]
async fn names_with_underscores_resolve_wherever_they_stand() {
    let backend = Backend::start("b0");
    let port = backend.address.port();
    let records =
        [("shop_cache_1", LOOPBACK), ("_http._tcp.my_shop", service("shop_cache_1", port))];
    let server = Nameserver::start(zone(records)).await;
    for pool in [
        format!("backends: 'Shop_Cache_1:{port}'"),
        format!("discovery: {{dns: 'shop_cache_1:{port}'}}"),
        "discovery: {srv: _http._tcp.My_Shop}".to_owned(),
    ] {
        let top = format!("resolver: {{nameservers: '{}'}}", server.address);
        let limpet = Limpet::start(&format!("{top}\npools: {{p: {{{pool}}}}}")).await;
        assert_eq!(limpet.get("/").await.backend(), "b0", "{pool}");
    }
}

#[tokio::test]
async fn a_slower_first_server_wins_over_the_second() {
    let first = Nameserver::start(zone([("cache.test", LOOPBACK)])).await;
    first.set_quirks(Quirks { delay: ms(400), ..Quirks::default() });
    let second = Nameserver::start(zone([("cache.test", Record::Code(NXDOMAIN))])).await;
    let limpet = Limpet::start(&asking("dns: 'cache.test:1'", &[&first, &second])).await;
    assert_eq!(members(&limpet).await, ["127.0.0.1:1"]);
    assert_eq!(second.asked("cache.test"), 0);
}

#[tokio::test]
async fn only_a_failure_moves_on_to_the_next_server() {
    let good = zone([("cache.test", LOOPBACK)]);
    let first = Nameserver::start(good.clone()).await;
    let second = Nameserver::start(zone([("cache.test", Record::A([127, 0, 0, 2]))])).await;
    let limpet = Limpet::start(&asking("dns: 'cache.test:1'", &[&first, &second])).await;

    first.set(zone([("cache.test", Record::Code(NXDOMAIN))]));
    until("it is stale", async || is_stale(&limpet).await).await;
    assert_eq!(members(&limpet).await, ["127.0.0.1:1"]);

    for failure in [Record::Code(SERVFAIL), Record::Code(REFUSED), Record::Silence] {
        first.set(zone([("cache.test", failure)]));
        until("the second is used", async || members(&limpet).await == ["127.0.0.2:1"]).await;
        first.set(good.clone());
        until("the first is used", async || members(&limpet).await == ["127.0.0.1:1"]).await;
    }
}

#[tokio::test]
async fn a_family_that_fails_keeps_its_members_and_spoils_nothing_if_it_had_none() {
    let failing = zone([("cache.test", LOOPBACK), ("cache.test", Record::CodeFor(AAAA, SERVFAIL))]);
    let server = Nameserver::start(failing.clone()).await;
    let limpet = Limpet::start(&asking("dns: 'cache.test:1'", &[&server])).await;
    assert!(!is_stale(&limpet).await);

    let both = ["127.0.0.1:1", "[::1]:1"];
    server.set(zone([("cache.test", LOOPBACK), ("cache.test", Record::Aaaa(1.into()))]));
    until("both are members", async || members(&limpet).await == both).await;
    server.set(failing);
    until("it is stale", async || is_stale(&limpet).await).await;
    assert_eq!(members(&limpet).await, both);
}

#[tokio::test]
async fn aliases_are_followed_and_a_loop_of_them_is_a_failure() {
    let alias = |target: &str| Record::Alias(target.into());
    let chain = |last| {
        zone([("a.test", alias("b_1.test")), ("b_1.test", alias("c.test")), ("c.test", last)])
    };
    let server = Nameserver::start(chain(LOOPBACK)).await;
    let limpet = Limpet::start(&asking("dns: 'a.test:1'", &[&server])).await;
    server.set(chain(alias("a.test")));
    let event = limpet.event("DNS failed; the last good answers stay").await;
    assert!(event["cause"].as_str().unwrap().contains("aliases"), "{event}");
    assert_eq!(members(&limpet).await, ["127.0.0.1:1"]);
}

#[tokio::test]
async fn an_answer_that_is_cut_short_is_fetched_over_tcp() {
    let records = (1..=200).map(|n| ("cache.test", Record::A([127, 0, 0, n])));
    let server = Nameserver::start(zone(records)).await;
    let limpet = Limpet::start(&asking("dns: 'cache.test:1'", &[&server])).await;
    assert_eq!(members(&limpet).await.len(), 200);
}

#[tokio::test]
async fn a_lost_query_and_a_server_without_edns_are_no_failures() {
    let server = Nameserver::start(zone([("cache.test", LOOPBACK)])).await;
    server.set_quirks(Quirks { loses_first: true, rejects_edns: true, ..Quirks::default() });
    let limpet = Limpet::start(&asking("dns: 'cache.test:1'", &[&server])).await;
    assert_eq!(members(&limpet).await, ["127.0.0.1:1"]);
    assert_eq!(limpet.total("dns_failures_total").await, 0.0);
}

#[tokio::test]
async fn localhost_is_never_asked_of_a_server() {
    let backend = Backend::start("b0");
    let server = Nameserver::start(Zone::Failing).await;
    for name in ["localhost", "localhost.", "cache.localhost"] {
        let limpet = Limpet::start(&format!(
            "resolver: {{nameservers: '{}'}}\npools: {{p: {{backends: '{name}:{}'}}}}",
            server.address,
            backend.address.port()
        ))
        .await;
        assert_eq!(limpet.get("/").await.backend(), "b0");
        assert_eq!(server.asked(name.trim_end_matches('.')), 0);
    }
}

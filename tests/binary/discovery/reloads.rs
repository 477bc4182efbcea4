//! Reloads that change what a pool asks of DNS.

use super::*;

fn file(server: &Nameserver, pool: &str) -> String {
    format!("resolver: {{nameservers: '{}'}}\npools: {{p: {{{pool}}}}}", server.address)
}

async fn assert_refused(limpet: &Limpet, settings: &str, cause: &str) {
    let before = members(limpet).await;
    let answer = limpet.reload(settings).await;
    assert_eq!(answer.status, 422, "{settings}");
    assert!(answer.text().contains(cause), "{}", answer.text());
    assert_eq!(members(limpet).await, before);
    assert!(!is_stale(limpet).await);
}

#[tokio::test]
async fn a_discovery_name_that_finds_nobody_is_refused_and_the_old_one_is_still_followed() {
    let records = [("cache.test", LOOPBACK), ("hollow.test", service("gone.test", 1))];
    for listed in ["", "backends: '127.0.0.9:1', "] {
        let server = Nameserver::start(zone(records.clone())).await;
        let with = |what| file(&server, &format!("{listed}discovery: {{{what}, refresh: 50ms}}"));
        let limpet = Limpet::start(&with("dns: 'cache.test:1'")).await;
        assert_refused(&limpet, &with("dns: 'cahce.test:1'"), "cahce.test has no addresses").await;
        assert_refused(&limpet, &with("srv: cache.test"), "cache.test has no SRV records").await;
        assert_refused(&limpet, &with("srv: hollow.test"), "gone.test. has no addresses").await;

        server.set(zone([("cache.test", Record::A([127, 0, 0, 2]))]));
        let moved = "127.0.0.2:1".to_owned();
        until("the change is followed", async || members(&limpet).await.contains(&moved)).await;
    }
}

#[tokio::test]
async fn name_servers_that_lack_a_name_in_use_are_refused() {
    let right = Nameserver::start(zone([("a.test", LOOPBACK), ("b.test", LOOPBACK)])).await;
    let wrong = Nameserver::start(zone([("a.test", LOOPBACK)])).await;
    for pool in ["discovery: {dns: 'b.test:1'}", "backends: ['a.test:1', 'b.test:1']"] {
        let limpet = Limpet::start(&file(&right, pool)).await;
        assert_refused(&limpet, &file(&wrong, pool), "b.test has no addresses").await;
    }
}

#[tokio::test]
async fn a_new_name_replaces_the_members_of_the_old_one() {
    let records = [("a.test", LOOPBACK), ("b.test", service("a.test", 2))];
    let server = Nameserver::start(zone(records)).await;
    let limpet = Limpet::start(&file(&server, "discovery: {dns: 'a.test:1'}")).await;
    assert_eq!(limpet.reload(&file(&server, "discovery: {srv: b.test}")).await.status, 200);
    assert_eq!(members(&limpet).await, ["a.test:2"]);
}

#[tokio::test]
async fn while_dns_fails_the_same_name_keeps_its_addresses_under_a_new_port() {
    let server = Nameserver::start(zone([("cache.test", LOOPBACK)])).await;
    let limpet = Limpet::start(&file(&server, "discovery: {dns: 'cache.test:1'}")).await;
    server.set(Zone::Failing);
    let answer = limpet.reload(&file(&server, "discovery: {dns: 'cache.test:2'}")).await;
    assert_eq!(answer.status, 200);
    assert_eq!(members(&limpet).await, ["127.0.0.1:2"]);
    assert!(is_stale(&limpet).await);

    assert_eq!(limpet.reload(&file(&server, "backends: '127.0.0.1:3'")).await.status, 200);
    assert!(!is_stale(&limpet).await);
}

#[tokio::test]
async fn srv_targets_that_a_reload_inherits_are_still_looked_up() {
    let old = Backend::start("old");
    let records = [("s.test", service("a.test", old.address.port())), ("a.test", LOOPBACK)];
    let server = Nameserver::start(zone(records)).await;
    let limpet = Limpet::start(&file(&server, "discovery: {srv: s.test}")).await;
    server.set(Zone::Failing);
    let answer = limpet.reload(&file(&server, "discovery: {srv: s.test, refresh: 50ms}")).await;
    assert_eq!(answer.status, 200);
    assert_eq!(limpet.get("/").await.backend(), "old");
    until("the target is asked for", async || server.asked("a.test") > 3).await;
}

#[tokio::test]
async fn a_watched_file_applies_once_its_name_resolves_and_its_refusal_is_logged_once() {
    let server = Nameserver::start(zone([("a.test", LOOPBACK)])).await;
    let with = |name| file(&server, &format!("discovery: {{dns: '{name}'}}"));
    let limpet = Limpet::start_in(Scratch::new(), &with("a.test:1"), "--watch").await;
    limpet.scratch.write("limpet.yaml", Limpet::file(&with("b.test:2")));
    limpet.reaches("reloads_total", 1).await;
    let asked = server.asked("b.test");
    until("it is tried again", async || server.asked("b.test") > asked).await;
    server.set(zone([("a.test", LOOPBACK), ("b.test", LOOPBACK)]));
    until("it is applied", async || members(&limpet).await == ["127.0.0.1:2"]).await;
    assert_eq!(limpet.series("reloads_total").await, [1.0, 1.0]);
    assert_eq!(limpet.events("reload failed; the old config stays").len(), 1);
}

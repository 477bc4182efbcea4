//! When names are asked for, and what dead names and servers cost.

use super::*;
use crate::harness::nameserver::Quirks;

fn hosts(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("cache-{n}.test")).collect()
}

fn all_on_loopback(hosts: &[String]) -> Zone {
    zone(hosts.iter().map(|host| (host, LOOPBACK)))
}

fn listing(hosts: &[String], port: u16) -> String {
    let backends: Vec<_> = hosts.iter().map(|host| format!("{host}:{port}")).collect();
    format!("{{backends: {backends:?}, policy: rendezvous}}")
}

#[tokio::test]
async fn only_the_dead_name_is_asked_for_again() {
    let hosts = hosts(100);
    let server = Nameserver::start(all_on_loopback(&hosts[1..])).await;
    let top = format!("resolver: {{nameservers: '{}'}}", server.address);
    let limpet = Limpet::start(&format!("{top}\npools: {{p: {}}}", listing(&hosts, 1))).await;
    let of_the_others = || hosts[1..].iter().map(|host| server.asked(host)).sum::<usize>();
    let (dead, others) = (server.asked(&hosts[0]), of_the_others());
    until("it is retried", async || server.asked(&hosts[0]) >= dead + 2).await;
    assert_eq!(of_the_others(), others);
    assert!(is_stale(&limpet).await);

    server.set(all_on_loopback(&hosts));
    until("it resolves", async || !is_stale(&limpet).await).await;
}

#[tokio::test]
async fn a_silent_target_does_not_hold_back_changes_of_members() {
    let records = |port| {
        [
            ("s.test", service("a.test", port)),
            ("s.test", service("silent.test", 1)),
            ("a.test", LOOPBACK),
            ("silent.test", Record::Silence),
        ]
    };
    let server = Nameserver::start(zone(records(1))).await;
    let limpet = Limpet::start(&settings("srv: s.test", &server)).await;
    let before = server.asked("silent.test");
    for port in 2..=21 {
        server.set(zone(records(port)));
        let name = format!("a.test:{port}");
        until("the change is followed", async || members(&limpet).await[0] == name).await;
    }
    // Had each change waited for the silent name, there would be a query or more for each.
    assert!(server.asked("silent.test") - before < 20);
}

#[tokio::test]
async fn a_dead_first_server_is_not_waited_for_by_each_of_many_names() {
    let hosts = hosts(600);
    let dead = Nameserver::start(Zone::Silent).await;
    let live = Nameserver::start(all_on_loopback(&hosts)).await;
    let top = format!("resolver: {{nameservers: ['{}', '{}']}}", dead.address, live.address);
    let limpet = Limpet::start(&format!("{top}\npools: {{p: {}}}", listing(&hosts, 1))).await;
    until("every name resolves", async || !is_stale(&limpet).await).await;
    assert!(hosts.iter().any(|host| dead.asked(host) == 0));
}

#[tokio::test]
async fn a_start_does_not_wait_for_every_silent_name_and_they_resolve_later() {
    let (hosts, backend) = (hosts(2000), Backend::start("b0"));
    let silent = Nameserver::start(Zone::Silent).await;
    let live = Nameserver::start(zone([("cache.test", LOOPBACK)])).await;
    let port = backend.address.port();
    let pools: String = (hosts.chunks(100).enumerate())
        .map(|(number, hosts)| format!("a{number}: {}, ", listing(hosts, port)))
        .collect();
    let settings = format!(
        "resolver: {{nameservers: '{}'}}\nroutes: [{{host: late.test, pool: a19}}, {{pool: p}}]\n\
         pools: {{{pools} p: {{discovery: {{dns: 'cache.test:{port}', nameservers: '{}'}}}}}}",
        silent.address, live.address
    );
    let scratch = Scratch::new();
    let command = scratch.write("f", Limpet::file(&settings)).command("run --config f");
    let limpet = Limpet::spawn(scratch, command).await;
    assert_eq!(limpet.get("/").await.backend(), "b0");
    let asked = hosts.iter().filter(|host| silent.asked(host) > 0).count();
    assert!(asked < hosts.len() / 2, "{asked} names were asked for at once");

    silent.set(all_on_loopback(&hosts));
    until("the last pool resolves", async || limpet.api("/a19").await["dns_stale"].is_null()).await;
    assert_eq!(limpet.send("GET /", &[("host", "late.test")]).await.backend(), "b0");
}

#[tokio::test]
async fn a_dead_name_does_not_shorten_the_wait_for_a_first_server_that_is_alive() {
    let records = [("a.test", LOOPBACK), ("b.test", LOOPBACK), ("dead.test", Record::Silence)];
    let first = Nameserver::start(zone(records)).await;
    let second = Nameserver::start(zone([("b.test", Record::A([127, 0, 0, 2]))])).await;
    let file = |more: &str| {
        format!(
            "resolver: {{nameservers: ['{}', '{}'], refresh: 1h}}\nroutes: [{{pool: q}}]\n\
             pools: {{q: {{backends: 'a.test:1'}}, {more}}}",
            first.address, second.address
        )
    };
    let limpet = Limpet::start(&file("")).await;
    // This reload lasts until the dead name has timed out, and nothing else is due meanwhile.
    let dead = "dead: {backends: 'dead.test:1'}";
    assert_eq!(limpet.reload(&file(dead)).await.status, 200);
    first.set_quirks(Quirks { delay: ms(400), ..Quirks::default() });
    let slow = format!("{dead}, p: {{discovery: {{dns: 'b.test:1'}}}}");
    assert_eq!(limpet.reload(&file(&slow)).await.status, 200);
    assert_eq!(members(&limpet).await, ["127.0.0.1:1"]);
}

//! Properties of the reader. Its messages are tested through the binary, in `tests/`.

use std::path::Path;

use super::load::parse;
use super::pool::Backend;
use super::{schema, text};

const RICH: &str = r#"
x-base: &base {policy: maglev, hash-key: [host, {cookie: s, ttl: 1h}]}
listen: ["[::1]:80", {address: ":81", proxy-protocol: true}]
trusted-proxies: 10.0.0.0/8
limits: {header-bytes: 32KiB}
routes: [{host: "*.example.com", pool: a}]
pools:
  a:
    <<: *base
    health-check: {path: /up, interval: 1.5s, statuses: [2xx, 404], method: put, body: "1", upstream: {}}
    backends: [http://a, {name: 1.10, address: "b:80", weight: 2}, {name: "007", address: "c:80"}]
  b: {policy: hash-slots, fallback-pool: a, backends: [{address: "c:80", slots: 0-16383}]}
  c: {discovery: {srv: _http._tcp.c, nameservers: ["::1"]}, upstream: {protocol: http2, tls: on}}
"#;

#[test]
fn printed_settings_load_as_the_same_settings() {
    let config = parse(RICH.into(), None).unwrap().config;
    assert_eq!(parse(config.to_yaml().unwrap(), None).unwrap().config, config);
    let names: Vec<_> =
        config.pools.values().next().unwrap().backends.iter().map(Backend::name).collect();
    assert_eq!(names, ["a", "1.10", "007"]);
}

#[test]
fn damaged_text_is_loaded_or_refused_with_a_line_and_never_panics() {
    let mut rng = fastrand::Rng::with_seed(5);
    let (mut loaded, mut located) = (0, 0);
    for _ in 0..1000 {
        let mut bytes = RICH.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..4) {
                0 => bytes[at] = rng.u8(..),
                1 => bytes.insert(at, *rng.choice(b"\t\n:-[]{}&*!#'\"09 ,").unwrap()),
                2 => drop(bytes.drain(at..(at + rng.usize(..9)).min(bytes.len()))),
                _ => drop(bytes.splice(at..at, *b"99999999999999999999")),
            }
        }
        let Ok(text) = text::decode(&bytes) else { continue };
        match parse(text, Some(Path::new("f"))) {
            Ok(_) => loaded += 1,
            Err(error) => located += usize::from(!error.to_string().starts_with("f: ")),
        }
    }
    assert!(loaded > 10 && loaded + located > 980, "{loaded} loaded, {located} located");
}

#[test]
fn the_reference_has_every_key_once() {
    let (top, pool) =
        include_str!("../../docs/configuration.md").split_once("## Pool keys").unwrap();
    let rows = |text: &str, prefix: &str| -> Vec<String> {
        let keys = text.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
        keys.map(|key| format!("{prefix}{key}")).collect()
    };
    let mut documented = [rows(top, ""), rows(pool, "pools.NAME.")].concat();
    documented.sort();
    // The fallback takes the same forms as the key.
    let keys = schema::paths().into_iter().filter(|path| !path.contains("hash-key-fallback."));
    assert_eq!(documented, keys.collect::<Vec<_>>());
}

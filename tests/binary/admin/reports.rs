//! Reports on more backends than fit into one piece.

use std::collections::HashSet;

use crate::harness::*;

async fn large_fleet(count: usize) -> Limpet {
    let backends: String =
        (0..count).map(|n| format!("{{name: b{n}, address: '127.0.0.1:{}'}},", n + 1)).collect();
    Limpet::start(&format!(
        "routes: [{{pool: p}}]
pools:
  p: {{policy: rendezvous, backends: [{backends}]}}
  q: {{backends: '127.0.0.1:1'}}"
    ))
    .await
}

#[tokio::test]
async fn long_reports_are_whole_and_keep_each_metric_s_series_together() {
    let limpet = large_fleet(1000).await;
    let text = limpet.call("GET /metrics", &[]).await.text();
    let (mut families, mut family) = (HashSet::new(), "");
    for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
        match line.strip_prefix("# TYPE ") {
            Some(heading) => {
                family = heading.split(' ').next().unwrap();
                assert!(families.insert(family), "{line}");
            }
            None => assert!(line.starts_with(family), "{line}"),
        }
    }
    assert_eq!(text.matches("limpet_backend_up{").count(), 1001);
    assert_eq!(text.matches("limpet_backend_response_seconds_count{").count(), 1001);

    let all = limpet.api("").await;
    assert_eq!(all["pools"][0]["backends"].as_array().unwrap().len(), 1000);
    assert_eq!(all["pools"][0]["backends"][999], limpet.api("/p/backends/b999").await);
    assert_eq!(all["pools"][1], limpet.api("/q").await);
}

#[tokio::test]
async fn scrapers_that_stop_reading_keep_nobody_waiting_and_hold_little_memory() {
    let limpet = large_fleet(5000).await;
    let resident_mib = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", limpet.child.id())).ok()?;
        let kib = status.split_once("RssAnon:")?.1.split_whitespace().next()?;
        Some(kib.parse::<u64>().ok()? / 1024)
    };
    let (before, mut stalled) = (resident_mib(), Vec::new());
    for _ in 0..8 {
        let mut scraper = Raw::send(limpet.admin, "GET /metrics HTTP/1.1\r\nhost: a\r\n\r\n").await;
        assert!(scraper.head().await.starts_with("HTTP/1.1 200"));
        stalled.push(scraper);
    }
    assert_eq!(soon(limpet.call("GET /healthz", &[])).await.status, 200);
    assert_eq!(soon(limpet.api("/q")).await["name"], "q");
    // The eight scrapes are 200 MiB of text. Only Linux says what a process uses.
    if let Some((before, after)) = before.zip(resident_mib()) {
        assert!(after < before + 80, "{before} MiB, then {after}");
    }
}

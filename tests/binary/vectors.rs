//! Recorded placements. If one of these fails, the change would empty users' caches: fix the code.
//!
//! Each file in `tests/vectors` is a config whose `#=` lines are the output of `limpet lookup`. Those
//! under `peers` were recorded from the programs themselves, by `tests/real/test_placement.py`.

use std::path::Path;

use crate::harness::{Limpet, Scratch};

#[test]
fn every_recorded_key_keeps_its_place() {
    let mut checked = 0;
    for directory in ["own", "peers"] {
        for entry in Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/vectors")
            .join(directory)
            .read_dir()
            .unwrap()
        {
            let path = entry.unwrap().path();
            let text = std::fs::read_to_string(&path).unwrap();
            let recorded: Vec<_> =
                text.lines().filter_map(|line| line.strip_prefix("#= ")).collect();
            let keys: Vec<_> =
                recorded.iter().map(|line| line.split('\t').next().unwrap()).collect();
            let command =
                format!("lookup -c f --candidates {} -", recorded[0].matches('\t').count());
            let output = Scratch::new().write("f", &text).run(&command, keys.join("\n"));
            assert_eq!(
                output.stdout.lines().collect::<Vec<_>>(),
                recorded,
                "{}: {}",
                path.display(),
                output.stderr
            );
            checked += 1;
        }
    }
    assert_eq!(checked, 14);
}

/// A changed fingerprint would fire the drift alert in every rolling upgrade.
#[tokio::test]
async fn every_recorded_fingerprint_stays() {
    let rows: Vec<_> = [
        include_str!("../vectors/fingerprints.tsv"),
        include_str!("../vectors/fingerprints-haproxy.tsv"),
    ]
    .into_iter()
    .flat_map(str::lines)
    .filter_map(|line| line.split_once('\t'))
    .collect();
    let mut settings = "routes: {pool: p0}\npools:\n".to_owned();
    for (number, (_, pool)) in rows.iter().enumerate() {
        settings += &format!("  p{number}: {{{pool}}}\n");
    }
    let limpet = Limpet::start(&settings).await;
    for (number, (fingerprint, pool)) in rows.iter().enumerate() {
        assert_eq!(limpet.api(&format!("/p{number}")).await["fingerprint"], *fingerprint, "{pool}");
    }
    assert!(rows.len() >= 32);
}

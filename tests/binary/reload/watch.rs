//! `--watch`, when the files that belong together do not arrive together.

use crate::harness::tls::Authority;
use crate::harness::*;

/// Long enough for the watcher to look three times.
const SEVERAL_LOOKS: std::time::Duration = ms(800);

/// Adds a backend along with `extra`, which cannot be applied until `mend` has run.
async fn applies_once_mended(extra: &str, mend: impl AsyncFnOnce(&Limpet)) -> Limpet {
    let backends = Backend::several(2);
    let limpet = Limpet::start_in(Scratch::new(), &pool("", &backends[..1]), "--watch").await;
    let (top, settings) = extra.split_once('|').unwrap();
    let file = Limpet::file(&format!("{top}\n{}", pool(settings, &backends)));
    limpet.scratch.write("limpet.yaml", file);
    limpet.reaches("reloads_total", 1).await;
    sleep(SEVERAL_LOOKS).await;
    assert_eq!(limpet.series("reloads_total").await, [1.0, 0.0], "{extra}");
    mend(&limpet).await;
    limpet.reaches("backend_up", 2).await;
    limpet
}

#[tokio::test]
async fn a_named_file_that_arrives_or_is_corrected_later_is_applied_then() {
    let authority = Authority::new();
    let listen = "listen: {address: '127.0.0.1:0', tls: {cert: a.pem, key: a.key}}|";
    tokio::join!(
        applies_once_mended(listen, async |limpet| authority.write(&limpet.scratch, "a", "a.test")),
        applies_once_mended("|upstream: {tls: {ca: ca.pem}}", async |limpet| {
            limpet.scratch.write("ca.pem", authority.pem());
        }),
        applies_once_mended("admin: {listen: '127.0.0.1:0', token-file: token}|", async |limpet| {
            limpet.scratch.write("token", "two words");
            limpet.reaches("reloads_total", 2).await;
            limpet.scratch.write("token", "one-word");
        }),
    );
}

#[tokio::test]
async fn a_log_s_directory_may_arrive_later_and_a_rotation_then_reloads_nothing() {
    let limpet = applies_once_mended("access-log: logs/access.log|", async |limpet| {
        std::fs::create_dir(limpet.scratch.path("logs")).unwrap();
    })
    .await;
    let log = limpet.scratch.path("logs/access.log");
    std::fs::rename(&log, log.with_extension("1")).unwrap();
    sleep(SEVERAL_LOOKS).await;
    assert_eq!(limpet.series("reloads_total").await, [1.0, 1.0]);
}

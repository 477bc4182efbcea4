//! Configs whose tables do not fit into memory.

use crate::harness::*;

/// The pool `p`, and `count` more whose rings have 20 backends of this weight.
fn with_rings(backend: &Backend, count: usize, weight: u32) -> String {
    let backends: String =
        (1..=20).map(|n| format!("{{address: '127.0.0.1:{n}', weight: {weight}}},")).collect();
    let rings: String =
        (0..count).map(|n| format!("  r{n}: {{backends: [{backends}]}}\n")).collect();
    format!("routes: [{{pool: p}}]\n{}{rings}", pool("", [backend]))
}

#[tokio::test]
async fn check_states_the_memory_and_warns_when_it_is_much() {
    let (scratch, backend) = (Scratch::new(), Backend::start("b0"));
    let small =
        scratch.write("f", Limpet::file(&with_rings(&backend, 1, 100))).run("check -c f", "");
    assert!(small.stdout.contains("memory: 58.") && !small.stderr.contains("memory"));

    let large =
        scratch.write("f", Limpet::file(&with_rings(&backend, 100, 100))).run("check -c f", "");
    assert!(large.success && large.stdout.contains("memory: 5.7 GiB"), "{}", large.stdout);
    assert!(large.stderr.contains("warning: ") && large.stderr.contains("GiB"));
    let report = scratch.json("check -c f");
    let bytes = |name: &str| report["memory"][name].as_u64().unwrap();
    assert!((6_100_000_000..6_200_000_000).contains(&bytes("bytes")));
    assert!(bytes("peak_bytes") > bytes("bytes"));
    assert!(report["warnings"].to_string().contains("memory"));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_reload_that_cannot_fit_is_refused_with_the_figure_and_one_that_fits_is_not() {
    for flag in ["-v", "-d"] {
        let (scratch, backend) = (Scratch::new(), Backend::start("b0"));
        scratch.write("limpet.yaml", Limpet::file(&with_rings(&backend, 0, 0)));
        // The allocator reserves a gigabyte at once, so the kernel counts nearly all of this as used.
        let command =
            scratch.command_after(&format!("ulimit {flag} 1300000"), "run -c limpet.yaml");
        let limpet = Limpet::spawn(scratch, command).await;
        // The second is less than the limit, but not as the allocator rounds it.
        for (count, weight, figure) in [(100, 100, "5.8 GiB"), (36, 55, "1.2 GiB")] {
            let answer = limpet.reload(&with_rings(&backend, count, weight)).await;
            let error = answer.json()["error"].to_string();
            assert_eq!(answer.status, 422);
            assert!(error.contains(figure) && error.contains(flag), "{error}");
            assert_eq!(limpet.get("/").await.backend(), "b0");
        }
        let answer = limpet.reload(&with_rings(&backend, 1, 8)).await;
        assert_eq!(answer.status, 200, "{}", answer.text());
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_start_that_cannot_fit_fails_with_the_figure_and_check_foresees_it() {
    let (scratch, backend) = (Scratch::new(), Backend::start("b0"));
    scratch.write("f", Limpet::file(&with_rings(&backend, 10, 100)));
    for (command, code) in [("run -c f", 1), ("check -c f", 0)] {
        let output = scratch.command_after("ulimit -v 500000", command).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{stderr}");
        assert!(stderr.contains("needs 65") && stderr.contains("488.3 MiB"), "{stderr}");
    }
}

/// With less room than the allocator would reserve at once, so that small tables reach the limit.
#[cfg(target_os = "linux")]
async fn within_megabytes(limit: u32, settings: &str) -> Limpet {
    let scratch = Scratch::new();
    scratch.write("limpet.yaml", Limpet::file(&format!("workers: 1\n{settings}")));
    let setup = format!("ulimit -d {}", limit << 10);
    let command = scratch.command_after(&setup, "run -c limpet.yaml");
    Limpet::spawn(scratch, command).await
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_drain_whose_table_does_not_fit_beside_those_of_a_warm_up_is_refused() {
    let backends = Backend::several(17);
    let settings = pool("compat: nginx, warm-up: 1h", &backends);
    let limpet = within_megabytes(100, &settings.replace("{name", "{weight: 200, name")).await;
    for backend in &backends[1..] {
        let path = format!("/p/backends/{}", backend.name);
        let answer = limpet.call(&format!("PUT /api/pools{path}/drain"), &[]).await;
        if answer.status != 200 {
            assert_eq!(answer.status, 409);
            assert!(answer.text().contains("more memory"), "{}", answer.text());
            assert_eq!(limpet.api(&path).await["state"], "up");
            assert_eq!(limpet.get("/").await.status, 200);
            return;
        }
    }
    panic!("every drain fitted, so the limit is too high for this test");
}

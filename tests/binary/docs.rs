//! The manual's examples work, and its reference is complete.

use std::path::Path;

use crate::harness::*;

fn pages() -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let paths = root
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([root.join("README.md")]);
    paths
        .filter(|path| path.extension().unwrap() == "md")
        .map(|path| std::fs::read_to_string(path).unwrap())
        .collect()
}

fn blocks(language: &str) -> Vec<String> {
    let (pages, opening) = (pages(), format!("{language}\n"));
    let fenced = pages.iter().flat_map(|page| page.split("```").skip(1).step_by(2));
    fenced.filter_map(|block| block.strip_prefix(&opening)).map(str::to_owned).collect()
}

#[test]
fn every_yaml_block_loads() {
    let (scratch, authority, blocks) = (Scratch::new(), tls::Authority::new(), blocks("yaml"));
    authority.write(&scratch, "site", "site.test");
    scratch.write("ca.pem", authority.pem());
    assert!(blocks.len() >= 8);
    for block in blocks {
        // A block may leave out the listener when that is not its subject.
        let output = scratch.write("f", Limpet::file(&block)).run("check -c f", "");
        assert!(output.success && output.stderr.is_empty(), "{block}{}", output.stderr);
    }
}

#[test]
fn every_limpet_command_works() {
    let scratch = Scratch::new();
    let file = |count| {
        format!(
            "listen: 80\npools: {{cache: {{backends: [{}]}}}}",
            (1..=count)
                .map(|n| format!("{{name: cache-{n}, address: 'c:{n}'}},"))
                .collect::<String>()
        )
    };
    scratch.write("limpet.yaml", file(4)).write("new.yaml", file(5));
    scratch.write("access.log", (0..3000).map(|n| format!("/{}\n", n % 1000)).collect::<String>());
    let blocks = blocks("sh");
    let commands: Vec<_> = blocks
        .iter()
        .flat_map(|block| block.lines())
        .filter_map(|line| line.strip_prefix("limpet "))
        .collect();
    assert!(commands.len() >= 10);
    for command in commands {
        let command = command.split(['#', '>', '&']).next().unwrap();
        // These two would serve, and with the examples' addresses, so only their flags are checked.
        let serves = command.starts_with("run") || command.starts_with("demo");
        assert!(
            !scratch
                .stdout(&format!("{command} {}", if serves { "--help" } else { "" }))
                .is_empty()
        );
    }
}

#[tokio::test]
async fn the_reference_has_every_metric_once() {
    let metrics = tier(1, "").await.0.call("GET /metrics", &[]).await.text();
    let mut exported: Vec<_> = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE limpet_")?.split(' ').next())
        .collect();
    let pages = pages().concat();
    let mut documented: Vec<_> = pages
        .lines()
        .filter_map(|line| line.strip_prefix("| `limpet_")?.split('`').next())
        .collect();
    exported.sort_unstable();
    documented.sort_unstable();
    assert_eq!(documented, exported);
}

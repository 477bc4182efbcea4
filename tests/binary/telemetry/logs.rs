//! Logs that cannot be written: they hold up nothing, and what they lose is counted.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

use super::lines;
use crate::harness::*;

/// Logs about 150 KB, which is more than a pipe holds, by changing which backends there are.
async fn log_much(limpet: &Limpet, backends: &[Backend], round: usize) {
    let names = (0..400).map(|n| format!("{{name: r{round}-{n:0>100}, address: '127.0.0.1:1'}},"));
    let other = format!("  q: {{policy: rendezvous, backends: [{}]}}\n", names.collect::<String>());
    let settings = pool("", backends) + &other + "routes: [{pool: p}]";
    let answer = soon(limpet.reload(&settings)).await;
    assert_eq!(answer.status, 200, "{}", answer.text());
}

#[tokio::test]
async fn a_full_standard_error_stops_nothing_and_its_gap_is_counted_and_shown() {
    let (limpet, mut backends) = tier(2, "").await;
    limpet.pause_log(true);
    for round in 0.. {
        assert!(round < 100);
        log_much(&limpet, &backends, round).await;
        if limpet.total("limpet_log_dropped_total").await > 0.0 {
            break;
        }
    }
    backends[0].kill().await;
    assert_eq!(soon(limpet.placement()).await, ["b1"; 200]);
    assert_eq!(soon(limpet.call("GET /healthz", &[])).await.status, 200);

    limpet.pause_log(false);
    let gap = limpet.event("log lines were dropped: standard error did not take them").await;
    assert!(gap["lines"].as_u64().unwrap() > 0);
    assert!(limpet.log().lines().all(|line| line.starts_with('{') && line.ends_with('}')));
}

#[tokio::test]
async fn full_pipes_on_both_standard_streams_do_not_hold_up_the_exit() {
    let (mut limpet, backend, mut client) = paired(PAIRINGS[0], "access-log: on", "").await;
    limpet.pause_log(true);
    for _ in 0..100 {
        client.get(&format!("/{}", "x".repeat(8000))).await;
    }
    for round in 0..4 {
        log_much(&limpet, std::slice::from_ref(&backend), round).await;
    }
    limpet.signal("TERM");
    limpet.exits_cleanly().await;
}

#[tokio::test]
async fn lines_that_wait_at_the_exit_are_written_in_order() {
    let (mut limpet, backends) = tier(1, "").await;
    limpet.pause_log(true);
    for round in 0..3 {
        log_much(&limpet, &backends, round).await;
    }
    limpet.signal("TERM");
    limpet.pause_log(false);
    limpet.exits_cleanly().await;
    limpet.event("stopped").await;
    let joined = limpet.events("backend joined");
    let names: Vec<_> = joined.iter().map(|event| event["backend"].as_str().unwrap()).collect();
    assert!(names.len() >= 800 && names.is_sorted());
    assert!(limpet.log().lines().last().unwrap().contains("stopped"));
}

#[tokio::test]
async fn a_fatal_error_is_written_and_does_not_wait_for_a_full_standard_error() {
    let scratch = Scratch::new();
    assert!(scratch.error("run -c missing.yaml").starts_with("error: "));

    let (_unread, mut full) = UnixStream::pair().unwrap();
    full.set_nonblocking(true).unwrap();
    while full.write(&[b'x'; 1024]).is_ok() {}
    full.set_nonblocking(false).unwrap();
    let mut child =
        scratch.command("run -c missing.yaml").stderr(OwnedFd::from(full)).spawn().unwrap();
    until("it exits", async || child.try_wait().unwrap().is_some()).await;
    assert_eq!(child.wait().unwrap().code(), Some(1));
}

#[tokio::test]
async fn a_fifo_without_a_reader_holds_up_no_reload_and_keeps_lines_until_one_comes() {
    let (limpet, backends) = tier(1, "").await;
    let fifo = limpet.scratch.path("fifo");
    assert!(Command::new("mkfifo").arg(&fifo).status().unwrap().success());
    let settings = format!("access-log: fifo\n{}", pool("", &backends));
    assert_eq!(soon(limpet.reload(&settings)).await.status, 200);
    limpet.get("/early").await;
    let read = move || BufReader::new(fs::File::open(fifo).unwrap()).lines().next().unwrap();
    assert!(soon(tokio::task::spawn_blocking(read)).await.unwrap().unwrap().contains("/early"));
}

#[tokio::test]
async fn lines_that_wait_for_a_pipe_are_counted_when_a_reload_replaces_their_log() {
    let (limpet, backend, mut client) = paired(PAIRINGS[0], "access-log: on", "").await;
    for _ in 0..300 {
        client.get(&format!("/{}", "x".repeat(8000))).await;
    }
    drop(client);
    limpet.reload(&pool("", [&backend])).await;
    until("they are counted", async || limpet.total("access_log_dropped").await > 100.0).await;
}

#[tokio::test]
async fn a_rotation_to_a_file_that_cannot_be_opened_is_logged_and_counted_until_it_is_mended() {
    let (limpet, _backend, mut client) = paired(PAIRINGS[0], "access-log: log", "").await;
    let path = limpet.scratch.path("log");
    fs::remove_file(&path).unwrap();
    // Permissions would not keep root out, but nobody can open a directory for writing.
    fs::create_dir(&path).unwrap();
    for _ in 0..5 {
        client.get("/lost").await;
    }
    limpet.reaches("access_log_dropped", 5).await;
    limpet.event("cannot write the access log").await;

    fs::remove_dir(&path).unwrap();
    client.get("/kept").await;
    assert!(lines(&limpet, "log", 1).await[0].contains("/kept"));
    limpet.event("the access log is written again").await;
    assert_eq!(limpet.events("cannot write the access log").len(), 1);
    assert_eq!(limpet.total("access_log_dropped").await, 5.0);
}

#[tokio::test]
async fn on_a_full_disk_each_line_is_either_written_or_counted() {
    let (scratch, backend) = (Scratch::new(), Backend::start("b0"));
    scratch.write("f", Limpet::file(&format!("access-log: log\n{}", pool("", [&backend]))));
    // A limit on the size of files cuts a write short as a full disk does.
    let command = scratch.command_after("trap '' XFSZ; ulimit -f 8", "run -c f");
    let limpet = Limpet::spawn(scratch, command).await;
    limpet.placement().await;
    let written = || fs::read_to_string(limpet.scratch.path("log")).unwrap().matches('\n').count();
    until("every line is accounted for", async || {
        written() + limpet.total("access_log_dropped").await as usize == 200
    })
    .await;
    assert!((1..200).contains(&written()));
    limpet.event("cannot write the access log").await;
}

//! Keeps the machine's resolver files parsed, and notices when they change.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::hosts::{self, Hosts};
use super::resolv_conf::{Environment, ResolvConf};

const HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";
const NSSWITCH: &str = "/etc/nsswitch.conf";
/// The files are looked at no more often than this, however many names there are.
const RECHECK: Duration = Duration::from_secs(1);
/// Well above the hosts files that list advertisers to block.
const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub struct System {
    /// The lock makes many look-ups wait for one reading.
    last: Mutex<Option<Result<Files, String>>>,
    checked: Cell<Option<Instant>>,
}

#[derive(Clone)]
pub struct Files {
    pub hosts: Arc<Hosts>,
    /// The hosts file can be large, so it is parsed again only when this changes.
    hosts_version: Option<Version>,
    pub resolv_conf: Arc<ResolvConf>,
    pub dns_comes_first: bool,
}

#[derive(Clone, Copy, PartialEq)]
struct Version {
    inode: u64,
    length: u64,
    /// In seconds and nanoseconds.
    changed: (i64, i64),
}

impl System {
    pub fn expire(&self) {
        self.checked.set(None);
    }

    /// If the files cannot be read for the moment, as when descriptors run out, the last ones stay.
    pub async fn files(&self) -> Result<Files, String> {
        let mut last = self.last.lock().await;
        let is_fresh = self.checked.get().is_some_and(|checked| checked.elapsed() < RECHECK);
        if let Some(outcome) = last.as_ref().filter(|_| is_fresh) {
            return outcome.clone();
        }
        let old = last.clone().and_then(Result::ok);
        let read = move || Files::read(old.as_ref()).or_else(|cause| old.ok_or(cause));
        let outcome = tokio::task::spawn_blocking(read).await.map_err(|cause| cause.to_string())?;
        self.checked.set(Some(Instant::now()));
        last.insert(outcome).clone()
    }
}

impl Files {
    fn read(old: Option<&Self>) -> Result<Self, String> {
        let hosts_version = fs::metadata(HOSTS).ok().map(|file| Version {
            inode: file.ino(),
            length: file.len(),
            changed: (file.ctime(), file.ctime_nsec()),
        });
        let hosts = match old {
            Some(old) if old.hosts_version == hosts_version => old.hosts.clone(),
            _ => Hosts::parse(&text_of(HOSTS)?).into(),
        };
        Ok(Self {
            hosts,
            hosts_version,
            resolv_conf: ResolvConf::parse(&text_of(RESOLV_CONF)?, &environment()?).into(),
            dns_comes_first: hosts::dns_comes_first(&text_of(NSSWITCH)?),
        })
    }
}

/// Only Linux has the two files that are read here.
fn environment() -> Result<Environment, String> {
    // Each line is an address, the interface's index in hexadecimal, three numbers and its name.
    let interface = |line: &str| {
        let mut words = line.split_ascii_whitespace();
        let index = u32::from_str_radix(words.nth(1)?, 16).ok()?;
        Some((words.last()?.to_owned(), index))
    };
    Ok(Environment {
        hostname: text_of("/proc/sys/kernel/hostname")?.trim().to_owned(),
        local_domain: std::env::var("LOCALDOMAIN").ok(),
        options: std::env::var("RES_OPTIONS").unwrap_or_default(),
        interfaces: text_of("/proc/net/if_inet6")?.lines().filter_map(interface).collect(),
    })
}

/// A file that is missing or forbidden counts as empty, as it does for glibc.
fn text_of(path: &str) -> Result<String, String> {
    use ErrorKind::{IsADirectory, NotADirectory, NotFound, PermissionDenied};
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    let is_absent =
        |kind| matches!(kind, NotFound | PermissionDenied | IsADirectory | NotADirectory);
    match read {
        Ok(length) if length as u64 == MAX_FILE_BYTES => {
            Err(format!("{path} is larger than {} MiB", MAX_FILE_BYTES >> 20))
        }
        Ok(_) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
        Err(cause) if is_absent(cause.kind()) => Ok(String::new()),
        Err(cause) => Err(format!("cannot read {path}: {cause}")),
    }
}

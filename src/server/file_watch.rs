//! `--watch`: reloads when the config file, or a file that it names, changes.
//!
//! It looks the paths up afresh each time, so a rename or a swapped symlink is a change like any other.
//! The names are those in the file, whether or not that could be applied, so a reload that failed for
//! want of another file is tried again when that one changes. One that was refused over DNS or memory
//! is tried again after a while, since no file shows when that has passed.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use crate::clock::Time;
use crate::config::{self, Config, Loaded};
use crate::fleet::{Control, NotYet};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// The wait before a refused reload is tried again doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub struct FileWatch {
    paths: Paths,
    /// The files as they were just before they were last read.
    tried: Stamps,
}

struct Paths {
    config: PathBuf,
    /// The version of the config file from which the other paths come.
    parsed: Option<Version>,
    named: Vec<PathBuf>,
    /// The access log and its directory.
    log: Vec<PathBuf>,
}

/// What one look found. `None` stands for a file that is missing.
#[derive(Clone, PartialEq)]
struct Stamps {
    config: Option<Version>,
    named: Vec<Option<Version>>,
    log: Vec<Option<Access>>,
}

/// The identity, size and age of a file that is read.
#[derive(Clone, Copy, PartialEq)]
struct Version {
    inode: u64,
    length: u64,
    changed: (i64, i64),
}

/// What decides whether a log can be opened. Its size and age change with every line.
#[derive(Clone, Copy, PartialEq)]
struct Access {
    inode: u64,
    mode: u32,
    owners: (u32, u32),
}

impl FileWatch {
    /// Loads the config, and misses no change that is made from then on.
    pub fn load(path: &Path) -> Result<(Loaded, Self), config::Error> {
        let parsed = Version::of(path);
        let loaded = config::load(path)?;
        let mut paths = Paths { config: path.into(), parsed, named: Vec::new(), log: Vec::new() };
        paths.take_from(&loaded.config);
        Ok((loaded, Self { tried: paths.stamps(), paths }))
    }

    pub(super) async fn reload_on_change(self, control: &Rc<Control>) {
        let Self { mut paths, mut tried } = self;
        let mut last = tried.clone();
        let mut has_failed = false;
        let (mut pause, mut retry_at) = (FIRST_PAUSE, Time::NEVER);
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            // On a network mount that hangs, even a look at a file can take for ever.
            let look = tokio::task::spawn_blocking(move || (paths.look(), paths));
            let Ok((now, returned)) = look.await else { return };
            paths = returned;
            // A log that is in use is rotated without a reload.
            let has_changed = now.config != tried.config
                || now.named != tried.named
                || (has_failed && now.log != tried.log);
            // Only once it has stopped changing: a file may be caught half written.
            if now == last && (has_changed || retry_at <= Time::now()) {
                let result =
                    if has_changed { control.reload().await } else { control.retry_reload().await };
                has_failed = result.is_err();
                pause = if has_changed { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
                let may_pass = result.is_err_and(|cause| cause.is::<NotYet>());
                retry_at = if may_pass { Time::now() + pause } else { Time::NEVER };
                tried = now.clone();
            }
            last = now;
        }
    }
}

impl Paths {
    fn look(&mut self) -> Stamps {
        let version = Version::of(&self.config);
        // The reload reports a file that is not valid. A pipe could not be read a second time.
        if std::mem::replace(&mut self.parsed, version) != version
            && self.config.is_file()
            && let Ok(loaded) = config::load(&self.config)
        {
            self.take_from(&loaded.config);
        }
        self.stamps()
    }

    fn take_from(&mut self, config: &Config) {
        self.named = config.files().map(Path::to_owned).collect();
        self.named.sort();
        self.named.dedup();
        // Standard output is written `-`, and every other path has been made absolute.
        let log = config.access_log.iter().filter(|log| log.path.is_absolute());
        self.log = log.flat_map(|log| log.path.ancestors().take(2)).map(Path::to_owned).collect();
    }

    fn stamps(&self) -> Stamps {
        Stamps {
            config: self.parsed,
            named: self.named.iter().map(|path| Version::of(path)).collect(),
            log: self.log.iter().map(|path| Access::of(path)).collect(),
        }
    }
}

impl Version {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        let changed = (file.ctime(), file.ctime_nsec());
        Some(Self { inode: file.ino(), length: file.len(), changed })
    }
}

impl Access {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        Some(Self { inode: file.ino(), mode: file.mode(), owners: (file.uid(), file.gid()) })
    }
}

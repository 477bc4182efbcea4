//! `--watch`: reloads when the config file, or a file that it names, changes.
//!
//! It looks the paths up afresh each time, so a rename or a swapped symlink is a change like any other.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use crate::config::Config;
use crate::fleet::Control;

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// The identity, size and age of each file; `None` for one that is missing.
#[derive(Clone, PartialEq)]
pub struct Stamps(BTreeMap<PathBuf, Option<(u64, u64, i64, i64)>>);

impl Stamps {
    pub fn of(path: Option<&Path>, config: &Config) -> Self {
        let stamp = |path: &Path| {
            path.metadata().ok().map(|m| (m.ino(), m.len(), m.ctime(), m.ctime_nsec()))
        };
        Self(
            path.into_iter()
                .chain(config.files())
                .map(|path| (path.to_owned(), stamp(path)))
                .collect(),
        )
    }
}

pub async fn reload_on_change(control: &Rc<Control>, mut applied: Stamps) {
    let look = || Stamps::of(control.path.as_deref(), &control.fleet.state.load().config);
    let mut last = applied.clone();
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let now = look();
        // Only once it has stopped changing: a file may be caught half written.
        if now == last && now != applied {
            let _logged = control.reload().await;
            // Files that the new config names for the first time were read just now.
            let after = look().0.into_iter();
            applied = Stamps(
                after
                    .map(|(path, stamp)| (path.clone(), now.0.get(&path).copied().unwrap_or(stamp)))
                    .collect(),
            );
        }
        last = now;
    }
}

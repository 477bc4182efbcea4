//! A config error as its reader sees it.

use std::path::Path;

/// `FILE:LINE: SETTING: what is wrong; the remedy`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(super) fn new(path: Option<&Path>, line: Option<usize>, message: &str) -> Self {
        Self(match (path, line) {
            (Some(path), Some(line)) => format!("{}:{line}: {message}", path.display()),
            (Some(path), None) => format!("{}: {message}", path.display()),
            (None, _) => message.to_owned(),
        })
    }
}

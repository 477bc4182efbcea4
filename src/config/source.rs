//! Finds the file and the line that a problem is about.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::Error;
use super::problem::Problem;
use super::tree::{self, Node, normal};

/// The text that a config came from.
#[derive(Clone)]
pub struct Source {
    /// `None` for settings given as flags.
    pub path: Option<PathBuf>,
    text: Arc<str>,
    root: Arc<Node>,
}

impl Source {
    pub(super) fn parse(text: String, path: Option<&Path>) -> Result<Self, Error> {
        let root = tree::parse(&text).map_err(|e| Error::new(path, e.line, &e.message))?;
        Ok(Self { path: path.map(Path::to_owned), text: text.into(), root: root.into() })
    }

    pub(super) fn root(&self) -> &Node {
        &self.root
    }

    pub fn error(&self, problem: Problem) -> Error {
        let line = tree::line_of(&self.text, self.root.find(&problem.at));
        let mut setting = String::new();
        for step in shown_steps(&problem.at) {
            match step.parse::<usize>() {
                Ok(index) => setting += &format!("[{index}]"),
                Err(_) if setting.is_empty() => setting += &step.escape_debug().to_string(),
                Err(_) => setting += &format!(".{}", step.escape_debug()),
            }
        }
        let colon = if setting.is_empty() { "" } else { ": " };
        Error::new(self.path.as_deref(), line, &format!("{setting}{colon}{}", problem.message))
    }
}

/// Leaves out the keys under a probe's `headers`, because a slip in the YAML can turn a credential
/// into one.
fn shown_steps(at: &[String]) -> &[String] {
    let is_headers =
        |pair: &[String]| normal(&pair[0]) == "health-check" && normal(&pair[1]) == "headers";
    at.windows(2).position(is_headers).map_or(at, |start| &at[..start + 2])
}

//! Turns the text of a config file into validated, typed settings.
//!
//! The stages are `text` (bytes to a string), `tree` (YAML to nodes), `de` (nodes to the types in
//! `settings` and `pool`) and `validate` (rules that span several keys).

mod address;
mod de;
mod key_part;
mod pool;
mod schema;
mod scheme;
mod settings;
mod survey;
#[cfg(test)]
mod tests;
mod text;
mod tree;
mod validate;
mod values;

use std::fmt;
use std::path::{Path, PathBuf};

pub use address::{Address, Host, Nameserver};
pub use key_part::KeyPart;
pub use pool::{Backend, Broadcast, HealthCheck, Policy, Pool, Protocol, UpstreamTls};
pub use schema::json_schema;
pub use settings::{AccessLog, Certificate, Config, LogFormat, Resolver, Timeouts};
pub use text::read as read_text;
pub use values::{Cidr, Factor, Span};

use tree::Node;

/// Several pools of 10,000 backends fit.
const MAX_BYTES: u64 = 8 << 20;

/// A valid config, with the text that it came from so that later errors can name a line.
pub struct Loaded {
    pub config: Config,
    pub source: Source,
}

pub struct Source {
    /// `None` for settings given as flags.
    pub path: Option<PathBuf>,
    text: String,
    root: Node,
}

/// `FILE:LINE: SETTING: what is wrong; the remedy`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// An error that does not yet know its file and line.
#[derive(Debug)]
pub struct Problem {
    /// The keys and list positions that lead to the setting.
    at: Vec<String>,
    message: String,
}

impl Problem {
    pub fn new(at: &[&dyn fmt::Display], message: impl fmt::Display) -> Self {
        Self { at: at.iter().map(ToString::to_string).collect(), message: message.to_string() }
    }

    pub fn within(mut self, outer: &[&dyn fmt::Display]) -> Self {
        self.at.splice(..0, outer.iter().map(ToString::to_string));
        self
    }
}

pub fn load(path: &Path) -> Result<Loaded, Error> {
    let text = text::read(path, MAX_BYTES).map_err(|cause| Error::new(Some(path), None, &cause))?;
    parse(text, Some(path))
}

/// For settings that come from flags, in the shape of a file.
pub fn from_json(settings: &serde_json::Value) -> Result<Loaded, Error> {
    parse(settings.to_string(), None)
}

fn parse(text: String, path: Option<&Path>) -> Result<Loaded, Error> {
    let root = tree::parse(&text).map_err(|e| Error::new(path, e.line, &e.message))?;
    let source = Source { path: path.map(Path::to_owned), text, root };
    let mut config = de::read(&source.root).map_err(|problem| source.error(problem))?;
    validate::finish(&mut config, path.and_then(Path::parent))
        .map_err(|problem| source.error(problem))?;
    Ok(Loaded { config, source })
}

impl Source {
    pub fn error(&self, problem: Problem) -> Error {
        let line = tree::line_of(&self.text, self.root.find(&problem.at));
        let mut setting = String::new();
        for step in &problem.at {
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

impl Error {
    fn new(path: Option<&Path>, line: Option<usize>, message: &str) -> Self {
        Self(match (path, line) {
            (Some(path), Some(line)) => format!("{}:{line}: {message}", path.display()),
            (Some(path), None) => format!("{}: {message}", path.display()),
            (None, _) => message.to_owned(),
        })
    }
}

impl Config {
    /// The settings as a file that gives the same settings.
    pub fn to_yaml(&self) -> Result<String, Error> {
        fn drop_unset(value: &mut serde_yaml::Value) {
            if let Some(map) = value.as_mapping_mut() {
                map.retain(|_, value| !value.is_null());
                map.values_mut().for_each(drop_unset);
            }
            value.as_sequence_mut().into_iter().flatten().for_each(drop_unset);
        }
        let text = serde_yaml::to_value(self).and_then(|mut value| {
            drop_unset(&mut value);
            serde_yaml::to_string(&value)
        });
        text.map_err(|cause| Error(format!("cannot print the settings: {cause}")))
    }
}

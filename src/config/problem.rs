//! What is wrong with one setting.

use std::fmt;

/// An error that does not yet know its file and line.
#[derive(Debug)]
pub struct Problem {
    /// The keys and list positions that lead to the setting.
    pub(super) at: Vec<String>,
    pub(super) message: String,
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

impl std::error::Error for Problem {}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

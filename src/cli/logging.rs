//! The flags that set up the log on standard error.

use std::io::{self, IsTerminal};

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
    /// off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Args {
    pub fn start(&self) {
        // Only our own events: those of the libraries can hold header values.
        let registry = tracing_subscriber::registry()
            .with(Targets::new().with_target("limpet", self.log_level));
        let layer = tracing_subscriber::fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        // A program that embeds limpet may have set its own subscriber, which then stays.
        let _ = match self.log_format {
            Format::Text => registry.with(layer.with_ansi(colour)).try_init(),
            Format::Json => registry.with(layer.json().flatten_event(true)).try_init(),
        };
    }
}

//! The flags that set up the log on standard error.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal, Write};

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::telemetry::ErrorLog;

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
    /// Does nothing unless [`queue_standard_error`] has been called.
    pub fn start(&self) {
        let Some(log) = ErrorLog::running() else { return };
        // Only our own events: those of the libraries can hold header values.
        let registry = tracing_subscriber::registry()
            .with(Targets::new().with_target("limpet", self.log_level));
        let layer = tracing_subscriber::fmt::layer()
            .with_writer(move || log)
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

/// From here on, nothing that limpet writes to standard error waits for the reader, not even a panic.
pub fn queue_standard_error() -> io::Result<()> {
    let log = ErrorLog::start()?;
    std::panic::set_hook(Box::new(move |panic| {
        let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
        let mut text = format!("thread '{}' {panic}\n", thread.name().unwrap_or("unnamed"));
        if backtrace.status() == BacktraceStatus::Captured {
            text += &format!("{backtrace}\n");
        }
        let _ = { log }.write_all(text.as_bytes());
    }));
    Ok(())
}

/// Says why the process ends, after all that has been logged.
pub fn fatal(error: &anyhow::Error) {
    let line = format!("error: {error:#}\n");
    match ErrorLog::running() {
        Some(log) => log.write_last(&line),
        None => drop(io::stderr().write_all(line.as_bytes())),
    }
}

/// Flushes the log when it is dropped, so also when the main thread panics.
pub struct FlushAtExit;

impl Drop for FlushAtExit {
    fn drop(&mut self) {
        if let Some(log) = ErrorLog::running() {
            log.flush_before_exit();
        }
    }
}

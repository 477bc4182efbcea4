//! What several commands read: a pool, a trace, a percentage.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::analysis::trace::{self, Request, Summary};
use crate::analysis::{Lines, Resolved};
use crate::config::Config;
use crate::net::local_runtime;
use crate::upstream::dns::{Answers, Questions};

/// The named pool, or the only one. DNS is asked only for a pool with `discovery`.
pub fn pool(config: &Config, wanted: Option<&str>) -> Result<Resolved> {
    let names = || config.pools.keys().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    let name = wanted.or(config.sole_pool().map(|name| &**name));
    let name = name
        .ok_or_else(|| anyhow!("there are several pools; choose one of {} with --pool", names()))?;
    let Some((_, pool)) = config.pools.iter().find(|(known, _)| ***known == *name) else {
        bail!("there is no pool `{name}`; the pools are {}", names())
    };
    let answers = match Questions::of(pool, &config.resolver) {
        Some(questions) => (local_runtime()?.block_on(questions.discover()))
            .map_err(|cause| anyhow!("cannot find the backends of pool `{name}`: {cause}"))?,
        None => Answers::default(),
    };
    Ok(Resolved { name: name.to_owned(), config: pool.clone(), backends: answers.backends(pool) })
}

/// Reads a file, or standard input for `-`, and warns of lines that are not requests.
pub fn replay(path: &Path, each: impl FnMut(&Request<'_>)) -> Result<Summary> {
    let read = || {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(progress(None).wrap_read(io::stdin()))
        } else {
            let file = File::open(path)?;
            Box::new(
                progress(Some(file.metadata()?.len()).filter(|&size| size > 0)).wrap_read(file),
            )
        };
        trace::replay(Lines::new(source)?, each)
    };
    let summary = read().with_context(|| path.display().to_string())?;
    if let Some(first) = &summary.first_unreadable {
        super::warn(format_args!(
            "{}: skipped {} unreadable lines; the first is {first}",
            path.display(),
            summary.unreadable
        ));
    }
    Ok(summary)
}

/// Whether limpet's log says that the request went to another of this config's pools.
pub fn is_for_another(request: &Request<'_>, pool: &Resolved, config: &Config) -> bool {
    request.pool.as_ref().is_some_and(|name| {
        *name != pool.name && config.pools.keys().any(|known| **known == **name)
    })
}

/// Drawn on standard error, if that is a terminal.
pub fn progress(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {percent}%, {eta} left"),
        None => (ProgressBar::new_spinner(), "{spinner} {bytes} read"),
    };
    bar.with_style(
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
    )
    .with_finish(ProgressFinish::AndClear)
}

/// `10%` as 0.1. The sign is needed, since a bare 0.1 could mean either.
pub fn percentage(text: &str) -> Result<f64, String> {
    match text.trim().strip_suffix('%').map(|number| number.trim().parse::<f64>()) {
        Some(Ok(percent @ 0.0..=100.0)) => Ok(percent / 100.0),
        None if text == "0" => Ok(0.0),
        _ => Err("write a percentage from 0% to 100% with its sign, such as 10%".into()),
    }
}

//! `limpet plan`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::json;

use super::{input, warn, write_json};
use crate::analysis::Resolved;
use crate::analysis::plan::Comparison;
use crate::config::{self, Config};

/// Show what a change of config would move
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  limpet plan limpet.yaml new.yaml
  limpet plan limpet.yaml new.yaml --trace access.log --max-moved 10%")]
pub struct Args {
    /// The config now
    old: PathBuf,
    /// The config after the change
    new: PathBuf,
    /// Only this pool
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Weigh keys by the requests in this log; - is standard input
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Fail if more than this moves in any pool
    #[arg(long, value_name = "PERCENT", value_parser = input::percentage)]
    max_moved: Option<f64>,
    /// Write JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, out: &mut dyn Write) -> Result<()> {
    let (old, new) = (config::load(&args.old)?.config, config::load(&args.new)?.config);
    let pairs = pair_pools(args, &old, &new)?;
    let mut comparisons =
        pairs.iter().map(|(old, new)| Comparison::new(old, new)).collect::<Result<Vec<_>, _>>()?;
    match &args.trace {
        None => comparisons.iter_mut().for_each(Comparison::add_sample),
        Some(path) => drop(input::replay(path, |request| {
            let own = comparisons
                .iter_mut()
                .zip(&pairs)
                .filter(|(_, (pool, _))| !input::is_for_another(request, pool, &old));
            own.for_each(|(comparison, _)| comparison.add_request(request));
        })?),
    }
    let plans: Vec<_> = comparisons.into_iter().map(Comparison::finish).collect();
    for plan in &plans {
        plan.warnings
            .iter()
            .for_each(|warning| warn(format_args!("pool {}: {warning}", plan.pool)));
    }
    let written = match args.json {
        true => write_json(out, &json!({"pools": plans})),
        false => {
            write!(out, "{}", plans.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))
                .map_err(Into::into)
        }
    };
    // The gate comes first, so that a closed pipe cannot open it.
    if let Some(limit) = args.max_moved
        && let Some(plan) = plans.iter().find(|plan| plan.moved > limit)
    {
        bail!(
            "{:.2}% of pool {} would move, which is over --max-moved {}%",
            100.0 * plan.moved,
            plan.pool,
            (100.0 * limit) as f32
        );
    }
    written
}

/// Pools pair up by name, except that a file's only pool may be renamed. A pool that goes moves all its keys.
fn pair_pools(args: &Args, old: &Config, new: &Config) -> Result<Vec<(Resolved, Resolved)>> {
    let names = match &args.pool {
        Some(name) => vec![name.as_str()],
        None => old.pools.keys().map(|name| &**name).collect(),
    };
    let pair = |name: &str| {
        let before =
            input::pool(old, Some(name)).with_context(|| args.old.display().to_string())?;
        let after = match (old.pools.len(), new.pools.len()) {
            (1, 1) => input::pool(new, None),
            _ if new.pools.keys().any(|known| **known == *name) => input::pool(new, Some(name)),
            _ => Ok(Resolved {
                name: name.to_owned(),
                config: before.config.clone(),
                backends: Vec::new(),
            }),
        };
        Ok((before, after.with_context(|| args.new.display().to_string())?))
    };
    names.into_iter().map(pair).collect()
}

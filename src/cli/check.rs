//! `limpet check`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::{warn, write_json};
use crate::config;
use crate::fleet::Checked;

/// Validate a config file and the certificates that it names
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  limpet check --config limpet.yaml
  limpet check --config limpet.yaml --print")]
pub struct Args {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Show the settings with the defaults filled in
    #[arg(long)]
    print: bool,
    /// Write JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, out: &mut dyn Write) -> Result<()> {
    let checked = config::load(&args.config).and_then(Checked::new);
    if let (Err(error), true) = (&checked, args.json) {
        write_json(out, &json!({"valid": false, "error": error.to_string()}))?;
    }
    let Checked { config, warnings, .. } = checked?;
    warnings.iter().for_each(warn);
    match (args.print, args.json) {
        (true, true) => write_json(out, &config)?,
        (true, false) => write!(out, "{}", config.to_yaml()?)?,
        (false, true) => write_json(out, &json!({"valid": true, "warnings": warnings}))?,
        (false, false) => {
            writeln!(out, "the config is valid")?;
            for (name, pool) in &config.pools {
                let bound = match pool.rules().factor {
                    0 => "no bound".to_owned(),
                    factor => format!("factor {factor}"),
                };
                let more = if pool.discovery.is_some() { " and those in DNS" } else { "" };
                writeln!(
                    out,
                    "pool {name}: {}, {bound}, backends: {}{more}",
                    pool.policy.label(),
                    pool.backends.len()
                )?;
            }
        }
    }
    Ok(())
}

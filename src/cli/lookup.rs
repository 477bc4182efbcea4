//! `limpet lookup`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::num::NonZero;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;

use super::input;
use crate::analysis::Lines;
use crate::{config, key};

/// Show each key's home
#[derive(clap::Args)]
#[command(after_help = "\
A path or URL is reduced to its key as a request for it would be. For a pool that hashes a header, a
cookie or the client's address, give the value.

Examples:
  limpet lookup --config limpet.yaml /logo.png /app.js
  limpet lookup --config limpet.yaml --candidates 3 - < urls.txt")]
pub struct Args {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The pool, if there are several
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Show this many candidates, the home first
    #[arg(long, value_name = "N", default_value = "1")]
    candidates: NonZero<usize>,
    /// Write a JSON array
    #[arg(long)]
    json: bool,
    /// Keys; - reads one a line from standard input
    #[arg(required = true, value_name = "KEY")]
    keys: Vec<OsString>,
}

pub fn run(args: &Args, out: &mut dyn Write) -> Result<()> {
    let pool = input::pool(&config::load(&args.config)?.config, args.pool.as_deref())?;
    let placement = pool.config.place(&pool.backends)?;
    ensure!(
        placement.home(b"").is_some(),
        "every weight in pool `{}` is 0, so no key has a home",
        pool.name
    );
    let (interactive, mut separator) = (io::stdin().is_terminal(), "");
    write!(out, "{}", if args.json { "[" } else { "" })?;
    let mut show = |text: &[u8]| -> io::Result<()> {
        let candidates =
            placement.candidates(&key::of_text(&pool.config, text)).take(args.candidates.get());
        let names: Vec<_> = candidates.map(|place| pool.backends[place].name()).collect();
        if args.json {
            let found = json!({
                "key": String::from_utf8_lossy(text),
                "home": names.first(),
                "candidates": names,
            });
            write!(out, "{}\n{found}", std::mem::replace(&mut separator, ","))?;
        } else {
            // A tab or line end in a key would pass for a column or a row.
            for part in text.split_inclusive(u8::is_ascii_control) {
                match part.split_last() {
                    Some((last, rest)) if last.is_ascii_control() => {
                        out.write_all(&[rest, last.escape_ascii().to_string().as_bytes()].concat())?
                    }
                    _ => out.write_all(part)?,
                }
            }
            writeln!(out, "\t{}", names.join("\t"))?;
        }
        if interactive { out.flush() } else { Ok(()) }
    };
    for key in &args.keys {
        if key != "-" {
            show(key.as_bytes())?;
            continue;
        }
        let mut lines = Lines::new(Box::new(io::stdin()))?;
        while let Some(line) = lines.read()? {
            ensure!(!line.cut, "line {} of standard input is past the limit of 1 MiB", line.number);
            show(line.text)?;
        }
    }
    Ok(write!(out, "{}", if args.json { "\n]\n" } else { "" })?)
}

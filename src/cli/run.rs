//! `limpet run`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::logging;
use crate::config;
use crate::fleet::Checked;
use crate::net::local_runtime;
use crate::server::{FileWatch, Server, Startup};

/// Serve, from a config file or from flags
#[derive(clap::Args)]
#[command(after_help = "\
SIGHUP reloads the file. SIGTERM stops once the open requests are done.

Examples:
  limpet run --config limpet.yaml --watch
  limpet run --listen 127.0.0.1:8080 --backend 10.0.0.1:6081 10.0.0.2:6081")]
pub struct Args {
    /// The config file
    #[arg(short, long, value_name = "FILE", required_unless_present_any = ["listen", "backend"])]
    #[arg(conflicts_with_all = ["listen", "backend", "admin"])]
    config: Option<PathBuf>,
    /// Reload when the file, or a file that it names, changes
    #[arg(long, conflicts_with_all = ["listen", "backend"])]
    watch: bool,
    /// Without a file: where to listen
    #[arg(long, value_name = "ADDR", requires = "backend")]
    listen: Vec<String>,
    /// Without a file: the backends, placed by bounded-load on the path
    #[arg(long, value_name = "ADDR", num_args = 1.., value_delimiter = ',', requires = "listen")]
    backend: Vec<String>,
    /// Without a file: the admin port's address, or off [default: 127.0.0.1:9901]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    #[command(flatten)]
    log: logging::Args,
}

pub fn run(args: Args) -> Result<()> {
    let Args { config, watch, listen, backend, admin, log } = args;
    let runtime = local_runtime()?;
    let startup = Startup::begin(runtime.handle())?;
    let (loaded, watch) = match config {
        Some(path) if watch => {
            FileWatch::load(&path).map(|(loaded, watch)| (loaded, Some(watch)))?
        }
        Some(path) => (config::load(&path)?, None),
        None => {
            let admin = admin.unwrap_or_else(|| "on".into());
            let pools = json!({"default": {"backends": backend}});
            (config::from_json(&json!({"listen": listen, "admin": admin, "pools": pools}))?, None)
        }
    };
    let checked = Checked::new(loaded)?;
    log.start();
    let served = runtime.block_on(async {
        Server::start(startup, checked).await?.run(watch).await;
        Ok(())
    });
    // A table that is still being built, or a look at a file that hangs, is of no use now.
    runtime.shutdown_background();
    served
}

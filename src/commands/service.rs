//! `asymbft node` and `asymbft dealer`.

use std::path::PathBuf;

use anyhow::Result;
use asymbft_node::Start;
use futures_util::FutureExt;

use crate::exit::Answer;
use crate::runtime::{interrupted, orphaned, serve};

#[derive(Debug, clap::Args)]
struct Common {
    /// The settings file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Stop when standard input ends
    #[arg(long, hide = true)]
    supervised: bool,
}

impl Common {
    fn stop(&self) -> Result<impl Future<Output = ()>> {
        let orphaned =
            if self.supervised { orphaned().boxed() } else { std::future::pending().boxed() };
        Ok(futures_util::future::select(interrupted()?.boxed(), orphaned).map(drop))
    }
}

/// Run one node
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  asymbft node --config cluster/node-0/node.toml")]
pub(crate) struct NodeArgs {
    #[command(flatten)]
    common: Common,
    /// Ask peers to accept a data directory that is new or an older copy
    #[arg(long)]
    rejoin: bool,
    /// Make the data directory from this backup, unless there is one. See `asymbft backup`
    #[arg(long, value_name = "FILE", env = "ASYMBFT_RESTORE")]
    restore: Option<PathBuf>,
}

/// Run the dealer of the common coin
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  asymbft dealer --config cluster/dealer/dealer.toml")]
pub(crate) struct DealerArgs {
    #[command(flatten)]
    common: Common,
}

pub(crate) fn node(NodeArgs { common, rejoin, restore }: NodeArgs) -> Result<Answer> {
    let start = if rejoin { Start::Rejoin } else { Start::Normal };
    serve(async {
        let (config, stop) = (&common.config, common.stop()?);
        match &restore {
            Some(backup) => asymbft_node::run_restored(config, start, backup, stop).await,
            None => asymbft_node::run(config, start, stop).await,
        }
    })?;
    Ok(Answer::Yes)
}

pub(crate) fn dealer(DealerArgs { common }: DealerArgs) -> Result<Answer> {
    serve(async { asymbft_dealer::run(&common.config, common.stop()?).await })?;
    Ok(Answer::Yes)
}

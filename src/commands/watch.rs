//! `asymbft watch`.

use anyhow::{Context, Result};
use futures_util::TryStreamExt;

use super::decision::shown;
use crate::exit::Answer;
use crate::output::{Output, remark};
use crate::target::Target;

/// Print one node's decisions as it makes them
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  asymbft watch --cluster cluster --node node-0 --from 0")]
pub(crate) struct Args {
    /// Start at this index of the node's, and not now
    #[arg(long, value_name = "INDEX", alias = "from-index")]
    from: Option<u64>,
    #[command(flatten)]
    target: Target,
}

pub(crate) async fn run(args: Args, output: Output) -> Result<Answer> {
    let (client, status) = args.target.connect_one().await?;
    let (name, mut next) = (status.node.escape_debug(), args.from.unwrap_or(status.decisions));
    let mut decisions = client.watch(Some(next)).await?;
    remark(format_args!("watching {name} from index {next}"));
    // Indexes are the node's own, so no other node can take over.
    let resume = |next| format!("to go on, watch {name} again with --from {next}");
    while let Some(decision) = decisions.try_next().await.with_context(|| resume(next))? {
        let (value, text) = shown(&decision);
        output.item(&value, text)?;
        next = decision.index.saturating_add(1);
    }
    Ok(Answer::Yes)
}

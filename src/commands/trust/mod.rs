//! Check, explain, draw and import trust files.

mod check;
mod draw;
mod explain;
mod import;
mod sets;
mod words;

use anyhow::Result;
use asymbft_trust::Trust;

pub(super) use self::explain::outlook;
pub(super) use self::words::spelled;
use crate::exit::Answer;
use crate::output::Output;

/// Check, explain, draw and import trust files
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  asymbft trust check examples/trust/paper-seven.toml
  asymbft trust explain examples/trust/paper-seven.toml --faulty p4,p5")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Check(check::Args),
    /// List a node's minimal quorums: the sets that are enough for it
    #[command(after_help = "Examples:
  asymbft trust quorums examples/trust/paper-seven.toml p1
  asymbft trust quorums examples/trust/stellar-2019.toml sdf-1 --limit 5 --json")]
    Quorums(sets::Args),
    /// List a node's minimal kernels: the sets that meet all of its quorums
    #[command(after_help = "Examples:
  asymbft trust kernels examples/trust/paper-seven.toml p1
  asymbft trust kernels examples/trust/stellar-2019.toml sdf-1 --limit 5 --json")]
    Kernels(sets::Args),
    Explain(explain::Args),
    Draw(draw::Args),
    /// Turn a crawl of another network into a trust file
    #[command(
        subcommand,
        after_help = "Example:\n  asymbft trust import stellar nodes.json > trust.toml"
    )]
    Import(import::Source),
}

pub(crate) fn run(args: Args, output: Output) -> Result<Answer> {
    match args.command {
        Command::Check(args) => check::run(&args, output),
        Command::Quorums(args) => sets::run(&args, Trust::quorums, output),
        Command::Kernels(args) => sets::run(&args, Trust::kernels, output),
        Command::Explain(args) => explain::run(&args, output),
        Command::Draw(args) => draw::run(&args, output),
        Command::Import(source) => import::run(&source, output),
    }
}

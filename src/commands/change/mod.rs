//! `asymbft change`.

mod apply;
mod approve;
mod draft;
mod export;
mod file;
mod new;
mod review;
mod show;

use anyhow::Result;

pub(super) use self::draft::Draft;
use crate::exit::Answer;
use crate::output::Output;
use crate::runtime::block_on;

/// Change the members, trust, coin or protocol of a running cluster
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  asymbft change new --from cluster.toml --trust trust.toml --member epsilon.toml --out next.change
  asymbft change show next.change
  asymbft change approve next.change --cluster cluster
  asymbft change apply next.change --cluster cluster
  asymbft change export --cluster cluster > cluster.toml

A change or a cluster file may be - for standard input or output.")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    New(new::Args),
    Show(show::Args),
    Approve(approve::Args),
    Apply(apply::Args),
    Export(export::Args),
}

pub(crate) fn run(Args { command }: Args, output: Output) -> Result<Answer> {
    match command {
        Command::New(args) => new::run(args, output),
        Command::Show(args) => show::run(&args, output),
        Command::Approve(args) => block_on(approve::run(args, output)),
        Command::Apply(args) => block_on(apply::run(args, output)),
        Command::Export(args) => block_on(export::run(args, output)),
    }
}

//! `asymbft trust import`

mod crawl;
mod naming;
mod network;
mod tier;

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;

use self::crawl::{Crawl, read_organisations};
use self::network::Network;
use crate::exit::Answer;
use crate::output::{Output, remark};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Source {
    /// Print a trust file for the top tier of a stellarbeat or MobileCoin crawl
    #[command(
        after_help = "What was dropped and assumed goes to standard error and into the file's comments. \
An invalid network is written as it is, for `trust check` to explain.

Examples:
  asymbft trust import stellar nodes.json > trust.toml
  asymbft trust import stellar nodes.json --organizations organizations.json > trust.toml"
    )]
    Stellar {
        /// A JSON list of nodes, each with its publicKey and quorumSet
        file: PathBuf,
        /// A JSON list of organisations, for their names and members
        #[arg(long, alias = "organisations", value_name = "FILE")]
        organizations: Option<PathBuf>,
    },
}

pub(super) fn run(source: &Source, output: Output) -> Result<Answer> {
    let Source::Stellar { file, organizations } = source;
    let crawl = Crawl::read(file)?;
    let known = organizations.as_deref().map(read_organisations).transpose()?.unwrap_or_default();
    let place = || file.display().to_string();
    let mut network = Network::new(&crawl, &known).with_context(place)?;
    let valid = network.settle_failures().with_context(place)?;
    network.notes.iter().for_each(remark);
    let text = network.file();
    output.result(
        &json!({ "trust": text, "valid": valid, "notes": network.notes }),
        text.trim_end(),
    )?;
    Ok(Answer::Yes)
}

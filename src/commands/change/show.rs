//! `asymbft change show`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use asymbft_common::cluster::Cluster;

use super::file::{read_change, read_cluster};
use super::review::Review;
use crate::exit::Answer;
use crate::output::Output;

/// Say what a change alters and for whom, and who has approved it
#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The change
    file: PathBuf,
    /// Compare it with this cluster file, and not with the copy that it carries
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
}

pub(super) fn run(args: &Args, output: Output) -> Result<Answer> {
    let (change, next) = read_change(&args.file)?;
    let current = match (&args.from, &change.current_file) {
        (Some(path), _) => read_cluster(path)?,
        (None, carried) => {
            let text =
                carried.as_ref().context("the change does not say what it follows; give --from")?;
            Cluster::parse(text).context("the change's copy of the current cluster file")?
        }
    };
    let review = Review::new(&current, &next, &change)?;
    output.result(&review, &review)?;
    Ok(Answer::Yes)
}

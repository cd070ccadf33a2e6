//! The seeds of a series of runs.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::args::Args;

/// How many failed runs are listed. All are counted.
pub(super) const LISTED_FAILURES: usize = 3;

/// The seeds in order, with a bar that shows how far they have been taken.
pub(super) fn seeds(args: &Args) -> Result<impl Iterator<Item = u64>> {
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} runs, {eta} left")?;
    let bar = ProgressBar::new(args.runs).with_style(style).with_finish(ProgressFinish::AndClear);
    Ok(bar.wrap_iter((0..args.runs).map(|run| args.seed.wrapping_add(run))))
}

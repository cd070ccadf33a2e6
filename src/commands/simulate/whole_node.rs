//! `simulate --whole-node`.

use std::fmt::Write as _;

use anyhow::Result;
use asymbft_node_sim::{Simulator, Summary, Violation};
use serde::Serialize;

use super::args::Args;
use super::seeds::{LISTED_FAILURES, seeds};
use crate::exit::Answer;
use crate::output::{Output, printable};

#[derive(Debug, Default, Serialize)]
struct Results {
    #[serde(flatten)]
    summary: Summary,
    failures: Vec<Failure>,
}

#[derive(Debug, Serialize)]
struct Failure {
    seed: u64,
    seed_text: String,
    broken: Vec<Violation>,
    replay: String,
}

pub(super) fn run(args: &Args, output: Output) -> Result<Answer> {
    let (mut simulator, mut results) =
        (Simulator::new(args.whole_node_setup()?), Results::default());
    for seed in seeds(args)? {
        let report = simulator.run(seed);
        results.summary.add(&report);
        if !report.violations.is_empty() && results.failures.len() < LISTED_FAILURES {
            results.failures.push(Failure {
                seed,
                seed_text: seed.to_string(),
                broken: report.violations,
                replay: args.replay(seed),
            });
        }
    }
    if args.runs == 1 {
        output.text(format_args!("{}\n", simulator.describe(args.seed)))?;
    }
    output.result(&results, results.text()?)?;
    Ok(if results.failures.is_empty() { Answer::Yes } else { Answer::No })
}

impl Results {
    fn text(&self) -> Result<String> {
        let (Summary { runs, violations, undecided, counts, .. }, mut text) =
            (&self.summary, String::new());
        writeln!(text, "{:<36}{runs:>12}", "runs")?;
        counts.iter().try_for_each(|(what, count)| writeln!(text, "  {what:<34}{count:>12}"))?;
        writeln!(text, "{:<36}{violations:>12}\n{:<36}{undecided:>12}", "violations", "undecided")?;
        for Failure { seed, broken, replay, .. } in &self.failures {
            let details: Vec<_> = broken.iter().map(|broken| broken.detail.as_str()).collect();
            writeln!(text, "\nseed {seed}: {}\n  {}", details.join("; "), printable(replay))?;
        }
        Ok(text.trim_end().to_owned())
    }
}

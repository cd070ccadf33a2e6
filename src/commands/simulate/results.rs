//! What `simulate` prints.

use std::fmt::Write as _;

use anyhow::Result;
use asymbft_sim::{Summary, Violation};
use serde::Serialize;

use crate::output::printable;

#[derive(Debug, Serialize)]
pub(super) struct Results {
    #[serde(flatten)]
    pub(super) summary: Summary,
    mean_rounds: Option<f64>,
    messages_per_decision: Option<f64>,
    bytes_per_decision: Option<f64>,
    pub(super) failures: Vec<Failure>,
}

#[derive(Debug, Serialize)]
pub(super) struct Failure {
    pub(super) seed: u64,
    pub(super) seed_text: String,
    pub(super) broken: Vec<Violation>,
    pub(super) replay: String,
}

impl Results {
    pub(super) fn new(summary: Summary, failures: Vec<Failure>) -> Self {
        Self {
            mean_rounds: summary.mean_rounds(),
            messages_per_decision: summary.messages_per_decision(),
            bytes_per_decision: summary.bytes_per_decision(),
            summary,
            failures,
        }
    }

    pub(super) fn text(&self) -> Result<String> {
        let (summary, mut text) = (&self.summary, String::new());
        let counts = [
            ("runs", summary.runs),
            ("  with naive nodes", summary.runs_with_naive_nodes),
            ("  with wise nodes outside the guild", summary.runs_with_wise_outsiders),
            ("    that stalled, as they may", summary.runs_with_stalled_wise_outsiders),
            ("  without a guild", summary.runs_without_guild),
            ("violations", summary.violations),
            ("undecided", summary.undecided),
        ];
        counts.iter().try_for_each(|(label, count)| writeln!(text, "{label:<36}{count:>12}"))?;
        let means = [
            ("rounds per decision", self.mean_rounds),
            ("messages per decision", self.messages_per_decision),
            ("bytes per decision", self.bytes_per_decision),
        ];
        for (label, mean) in means.into_iter().filter_map(|(label, mean)| Some((label, mean?))) {
            writeln!(text, "{label:<36}{mean:>12.1}")?;
        }
        if let Some(&most) = summary.rounds.values().max() {
            writeln!(text, "\nrounds     votes")?;
            for (rounds, &votes) in &summary.rounds {
                let bar = "█".repeat((40 * votes / most) as usize);
                writeln!(text, "{}", format!("{rounds:>6} {votes:>9}  {bar}").trim_end())?;
            }
        }
        for Failure { seed, broken, replay, .. } in &self.failures {
            let details: Vec<_> = broken.iter().map(|broken| broken.detail.as_str()).collect();
            writeln!(text, "\nseed {seed}: {}\n  {}", details.join("; "), printable(replay))?;
        }
        Ok(text.trim_end().to_owned())
    }
}

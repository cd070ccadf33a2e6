//! `asymbft propose`.

use std::time::Duration;

use anyhow::{Result, ensure};
use asymbft_client::{Fact, GetDecisionResponse, Subject};
use clap::ArgAction;
use clap::builder::BoolishValueParser;

use super::decision::{Instance, find, print_decision, print_undecided, shown};
use super::prove::{Proving, print_with_proof};
use crate::exit::Answer;
use crate::output::Output;
use crate::target::{Target, parse_duration};

/// Propose a value, and print the decision
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  asymbft propose --cluster cluster 1 true
  asymbft propose --endpoint 127.0.0.1:7400 --topic votes 7 no
  asymbft propose --cluster cluster 2 true --prove > proof.json")]
pub(crate) struct Args {
    #[command(flatten)]
    instance: Instance,
    /// true or false, 1 or 0, yes or no
    #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    value: bool,
    /// How long to wait. The proposal stands after that
    #[arg(long, default_value = "30s", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    proving: Proving,
    #[command(flatten)]
    target: Target,
}

pub(crate) async fn run(
    Args { instance, value, timeout, proving, target }: Args,
    output: Output,
) -> Result<Answer> {
    let cluster = target.connect()?;
    let proposal = cluster.propose(&instance.topic, instance.sequence, value);
    let decision = match tokio::time::timeout(timeout, proposal).await {
        Ok(decision) => decision?,
        Err(_) => match find(&cluster, &instance).await? {
            GetDecisionResponse { decision: Some(decision), .. } => decision,
            view => return print_undecided(&instance, &view, output).map(|()| Answer::No),
        },
    };
    if !proving.prove {
        return print_decision(&decision, output).map(|()| Answer::Yes);
    }
    let proof = async {
        let subject = Subject::Decision { topic: instance.topic, sequence: instance.sequence };
        let proof = cluster.prove(&subject, &proving.believing.belief(), timeout).await?;
        ensure!(
            matches!(proof.statement.fact, Fact::Decision { value, .. } if value == decision.value()),
            "the proof has the other value, so a node that was called is faulty"
        );
        Ok(proof)
    };
    let (answer, text) = shown(&decision);
    print_with_proof(answer, text, proof.await, output).map(|()| Answer::Yes)
}

//! `asymbft change apply`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use asymbft_client::{ApplyChangeResponse, Change, ChangeStage, Client, Error};
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::Instant;

use super::file::read_change;
use crate::exit::Answer;
use crate::output::{Output, printable, remark};
use crate::target::{Target, parse_duration, promptly};

/// How long one node gets before the state is told, and the next node is tried.
const TURN: Duration = Duration::from_secs(3);

/// Put an approved change into effect, and wait until its era has begun. Running it again is safe
#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The change, or several copies of it with different approvals
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Go ahead without the approval of this member of the next era
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    without: Vec<String>,
    /// How long to wait. A change that has been ordered takes effect even after that
    #[arg(long, default_value = "1min", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    target: Target,
}

fn merged(files: &[PathBuf]) -> Result<Change> {
    let mut all: Option<Change> = None;
    for path in files {
        let (copy, _) = read_change(path)?;
        let all = all.get_or_insert_with(|| copy.clone());
        ensure!(
            all.cluster_file == copy.cluster_file,
            "{} is another change than {}, and changes never merge; apply one of them",
            path.display(),
            files[0].display()
        );
        all.merge(copy.approvals);
    }
    all.context("no change is given")
}

pub(super) async fn run(args: Args, output: Output) -> Result<Answer> {
    let (change, cluster) = (merged(&args.files)?, args.target.connect()?);
    let (deadline, mut told) =
        (Instant::now() + args.timeout.min(Duration::from_secs(1 << 30)), String::new());
    loop {
        let mut failure = None;
        let mut latest = None;
        for client in furthest_first(cluster.clients()).await {
            let patience = deadline.saturating_duration_since(Instant::now()).min(TURN);
            match client.apply(&change, &args.without, patience).await {
                Ok(answer) => latest = Some(answer),
                Err(error @ Error::Refused { .. }) if !error.is_outside() => {
                    return Err(error.into());
                }
                Err(error) => failure = failure.or(Some(error)),
            }
            // A node that is cut off from the others never gets further than these two stages.
            let is_stuck = |answer: &ApplyChangeResponse| {
                matches!(answer.stage(), ChangeStage::Ordering | ChangeStage::Closing)
            };
            if latest.as_ref().is_some_and(|answer| !is_stuck(answer) || Instant::now() >= deadline)
            {
                break;
            }
        }
        let answer = match (latest, failure) {
            (Some(answer), _) => answer,
            (None, Some(error)) if error.is_outside() => {
                return Err(error).context("only a member of the current era can apply a change");
            }
            (None, failure) => return Err(failure.context("there is no node to call")?.into()),
        };
        let state = printable(&describe(&answer));
        if answer.stage() == ChangeStage::Begun || Instant::now() >= deadline {
            return conclude(&answer, &state, output);
        }
        if told != state {
            remark(&state);
            told = state;
        }
    }
}

/// A node that is a moment behind would take a change for the era after its next as misfit.
async fn furthest_first(clients: &[Client]) -> Vec<&Client> {
    let eras = clients.iter().map(async |client| {
        (promptly(client, client.era()).await.map_or(0, |era| era.era), client)
    });
    let mut eras = join_all(eras).await;
    eras.sort_by_key(|(era, _)| std::cmp::Reverse(*era));
    eras.into_iter().map(|(_, client)| client).collect()
}

fn describe(answer: &ApplyChangeResponse) -> String {
    let awaited = answer.waiting_for.iter().map(|awaited| match awaited.reason.as_str() {
        "" => awaited.node.clone(),
        reason => format!("{} ({reason})", awaited.node),
    });
    let names = awaited.collect::<Vec<_>>().join(", ");
    match answer.stage() {
        ChangeStage::Begun => format!("Era {} has begun.", answer.era),
        ChangeStage::Approving if answer.unreached => format!(
            "The change waits until its members can reach each other: {names}. Start them, make a new \
             change if an address is wrong, or waive a member with --without."
        ),
        ChangeStage::Approving => format!(
            "The change waits for the approval of {names}. Have them run `asymbft change approve`, or \
             waive a member with --without."
        ),
        ChangeStage::Closing if names.is_empty() => {
            "The era has ended, and the node is fetching the next one's state.".to_owned()
        }
        ChangeStage::Closing => format!(
            "The change is ordered, and the era ends when enough of {names} have sealed and signed it."
        ),
        _ => {
            "The change waits for its place in the log; `asymbft status` shows what holds that up."
                .to_owned()
        }
    }
}

fn conclude(answer: &ApplyChangeResponse, state: &str, output: Output) -> Result<Answer> {
    let has_begun = answer.stage() == ChangeStage::Begun;
    let stage = answer.stage().as_str_name().trim_start_matches("CHANGE_STAGE_").to_lowercase();
    let names: Vec<_> = answer.waiting_for.iter().map(|awaited| &awaited.node).collect();
    let next = if has_begun {
        "`asymbft change export` prints its cluster file."
    } else {
        "Running this again is safe."
    };
    output.result(
        &json!({ "stage": stage, "era": has_begun.then_some(answer.era), "waiting_for": names, "unreached": answer.unreached }),
        format_args!("{state} {next}"),
    )?;
    Ok(if has_begun { Answer::Yes } else { Answer::No })
}

//! `asymbft bench`.

mod load;
mod meter;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::join_all;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use self::load::Load;
use self::meter::{Figures, Meter};
use crate::exit::Answer;
use crate::output::{Output, remark};
use crate::target::{Target, parse_duration, promptly};

/// Measure a running cluster, on fresh instances, counting only what is decided
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  asymbft bench --cluster cluster --workload propose --in-flight 1
  asymbft bench --cluster cluster --workload log --seconds 30 --json")]
pub(crate) struct Args {
    #[arg(long, value_enum, default_value = "propose")]
    workload: Workload,
    /// How many requests wait for an answer at a time [default: 1 for propose, else 16384]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    in_flight: Option<u32>,
    /// How long to measure
    #[arg(long, value_name = "S", default_value = "10", value_parser = parse_duration)]
    seconds: Duration,
    /// For votes: have every other node propose false
    #[arg(long)]
    split: bool,
    /// For log: the size of an entry
    #[arg(long, value_name = "BYTES", default_value_t = 256, value_parser = clap::value_parser!(u32).range(..=1 << 20))]
    entry_bytes: u32,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Workload {
    /// Single Propose calls on an open topic, spread over the nodes
    Propose,
    /// ProposeStream on an open topic, with one stream per node
    Stream,
    /// Votes, each proposed at every node
    Votes,
    /// SubmitStream, with one stream per node; the entries stay in the log
    Log,
}

#[derive(Serialize)]
struct Report {
    workload: Workload,
    in_flight: u32,
    nodes: usize,
    failed_callers: usize,
    #[serde(flatten)]
    figures: Figures,
}

pub(crate) async fn run(args: Args, output: Output) -> Result<Answer> {
    let cluster = args.target.connect()?;
    let probes = cluster
        .clients()
        .iter()
        .map(async |client| promptly(client, client.status()).await.map(|_| client.clone()));
    let (up, down): (Vec<_>, Vec<_>) = join_all(probes).await.into_iter().partition(Result::is_ok);
    let clients =
        if up.is_empty() { down } else { up }.into_iter().collect::<Result<Vec<_>, _>>()?;

    let in_flight =
        args.in_flight.unwrap_or(if args.workload == Workload::Propose { 1 } else { 16_384 });
    let (nodes, meter) = (clients.len(), Arc::new(Meter::new()));
    let load = Load { clients, in_flight: in_flight as usize, meter: meter.clone() };
    let mut callers = JoinSet::new();
    match args.workload {
        Workload::Propose => load.calls(&mut callers),
        Workload::Stream => load.streams(&mut callers),
        Workload::Votes => load.votes(&mut callers, args.split),
        Workload::Log => load.entries(&mut callers, args.entry_bytes as usize),
    }
    let failed_callers = follow(&mut callers, &meter, args.seconds).await?;
    let Some(figures) = meter.figures() else {
        remark("nothing was decided; `asymbft status` shows what is missing");
        return Ok(Answer::No);
    };
    let Figures { per_second, p50_ms, p99_ms, longest_pause_ms, decided, .. } = figures;
    output.result(
        &Report { workload: args.workload, in_flight, nodes, failed_callers, figures },
        format_args!(
            "{per_second:.0} per second ({decided} in all), median {p50_ms:.2} ms, 99th percentile {p99_ms:.2} ms, \
             longest pause {longest_pause_ms:.1} ms"
        ),
    )?;
    Ok(Answer::Yes)
}

/// Shows progress until the time is up, and returns how many callers have failed.
async fn follow(
    callers: &mut JoinSet<Result<()>>,
    meter: &Meter,
    duration: Duration,
) -> Result<usize> {
    let (start, mut failed) = (Instant::now(), 0);
    let bar = ProgressBar::new(duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("{bar:30} {msg}")?);
    while let Some(left) = duration.checked_sub(start.elapsed()) {
        sleep_until(Instant::now() + left.min(Duration::from_millis(200))).await;
        while let Some(outcome) = callers.try_join_next() {
            match outcome? {
                Err(error) if callers.is_empty() => return Err(error),
                Err(error) if failed == 0 => bar.suspend(|| {
                    remark(format_args!(
                        "a caller has stopped: {}",
                        error.to_string().escape_debug()
                    ))
                }),
                Err(_) => {}
                Ok(()) => bail!("a node ended its stream early"),
            }
            failed += 1;
        }
        bar.set_position(start.elapsed().as_millis() as u64);
        bar.set_message(format!(
            "{:.0} per second",
            meter.count() as f64 / start.elapsed().as_secs_f64()
        ));
    }
    bar.finish_and_clear();
    Ok(failed)
}

//! Clusters that have worked for a while.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;

use crate::cluster::Cluster;
use crate::load::{busy_log, warm};
use crate::options::Options;
use crate::process::until;
use crate::report::{header, judged, show};

const REST: Duration = Duration::from_secs(10);

pub(crate) fn without_dealer(options: &Options) -> Result<()> {
    let cluster = Cluster::init(options, 4)?.start()?;
    let (before, after) = (warm(5 * options.turn()), Duration::from_secs(options.dealer_seconds));
    let (death, end) = (before.end, before.end + after);
    let load = || busy_log(&cluster.urls(), 16, end);
    let record = cluster.dealer().interrupt(death, Signal::KILL, load)?;
    let last = end - after.min(5 * options.turn())..end;
    let first = record.rate(&before);
    let last = if record.has_stalled { 0.0 } else { record.rate(&last) };
    let share = 100.0 * last / first;
    header(&["Work", "Before", "After", "Share", "Target"]);
    println!(
        "| The log, 16 in flight, {} s after the dealer died | {} | {} | {} | 90% |",
        after.as_secs(),
        show(first, "/s"),
        show(last, "/s"),
        judged(show(share, "%"), share >= 90.0),
    );
    if record.has_stalled {
        let lasted = record.last_answer().saturating_sub(death).as_secs_f64();
        println!("\nThe last answer came {lasted:.1} s after the dealer died.");
    } else {
        println!(
            "\nOver all the time without the dealer the rate was {}, and the longest pause {}.",
            show(record.rate(&(death..end)), "/s"),
            show(record.longest_pause_ms(), " ms"),
        );
    }
    Ok(())
}

pub(crate) fn memory(options: &Options) -> Result<()> {
    const TARGET_MIB: u64 = 64;
    let cluster = Cluster::init(options, 4)?.start()?;
    header(&["Load", "Rate", "Peak", "After a rest", "Target"]);
    for (label, workload) in [
        ("`ProposeStream`, 32,768 in flight", "stream --in-flight 32768"),
        ("Then the log, 65,536 in flight", "log --in-flight 65536"),
    ] {
        let rate = show(cluster.bench(workload, 3 * options.seconds)?.per_second, "/s");
        std::thread::sleep(REST);
        let (peak, rested) = (cluster.memory_mib("VmHWM")?, cluster.memory_mib("VmRSS")?);
        let rested = judged(format!("{rested} MiB"), rested < TARGET_MIB);
        println!("| {label} | {rate} | {peak} MiB | {rested} | under {TARGET_MIB} MiB |");
    }
    Ok(())
}

pub(crate) fn ageing(options: &Options) -> Result<()> {
    let mut cluster = Cluster::init(options, 4)?.start()?;
    header(&[
        "Decisions",
        "ProposeStream",
        "Peak",
        "After a rest",
        "Restart after a kill",
        "Idle after that",
        "Store",
    ]);
    for goal in [1_000_000, 10_000_000] {
        while cluster.status(0)?["decisions"].as_u64().context("no count")? < goal {
            ensure!(cluster.bench("stream", 2)?.per_second > 0.0, "the cluster has stalled");
        }
        let (rate, peak) =
            (cluster.bench("stream", options.seconds)?.per_second, cluster.memory_mib("VmHWM")?);
        std::thread::sleep(REST);
        let rested = cluster.memory_mib("VmRSS")?;
        drop(cluster.processes.remove(0));
        let start = Instant::now();
        cluster.processes.insert(0, cluster.node(0)?);
        until("the node is back", || cluster.status(0).is_ok())?;
        let restart = start.elapsed().as_secs_f64();
        cluster.bench("propose", 2)?;
        let (idle, status) = (cluster.processes[0].memory_mib("VmRSS")?, cluster.status(0)?);
        let store = status["disk_bytes"].as_u64().context("no size")? >> 20;
        println!(
            "| {} | {} | {peak} MiB | {rested} MiB | {restart:.2} s | {idle} MiB | {store} MiB |",
            status["decisions"],
            show(rate, "/s")
        );
    }
    Ok(())
}

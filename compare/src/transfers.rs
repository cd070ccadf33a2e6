//! A node that catches up, and then one with an empty disk, behind thin lines of 25 ms.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cluster::Cluster;
use crate::lines::Lines;
use crate::load::fill;
use crate::options::Options;
use crate::process::until;
use crate::report::{header, judged, show};

/// Each rate in Mbit/s, with the MiB that keep such a line busy for a while, and the entries' size.
const CASES: [(u64, usize, usize); 5] =
    [(1, 3, 1 << 20), (1, 3, 256), (20, 20, 1 << 20), (100, 120, 1 << 20), (100, 120, 256)];

fn wait(cluster: &Cluster, node: usize, test: impl Fn(&Value) -> bool) -> Result<()> {
    until("the node has come so far", || {
        std::thread::sleep(Duration::from_millis(50));
        cluster.status(node).is_ok_and(|status| test(&status))
    })
}

pub(crate) fn transfers(options: &Options) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    header(&[
        "Transfer",
        "Line",
        "Log",
        "Time",
        "Bytes sent, at most 1.3×",
        "Of the line, at least 70%",
    ]);
    for (rate, mib, entry_bytes) in CASES {
        let (cluster, lines) = (Cluster::init(options, 4)?, Lines::default());
        let file = cluster.dir.path().join("cluster.toml");
        let text = std::fs::read_to_string(&file)?;
        // The dealer's coins are no part of a transfer.
        let (start, members) =
            text.split_at(text.find("[members.").context("there are no members")?);
        std::fs::write(
            file,
            start.to_owned() + &runtime.block_on(async { lines.put_into(members) }),
        )?;
        let mut cluster = cluster.start()?;
        drop(cluster.processes.remove(3));
        let length = fill(&cluster.urls()[0], mib, entry_bytes)?;
        let is_whole = |status: &Value| {
            status["log"]["length"] == length && status["log"]["missing_entries"] == 0
        };
        (0..3).try_for_each(|node| wait(&cluster, node, is_whole))?;
        lines.set_rate(rate);
        for kind in ["Catching up", "An empty disk"] {
            lines.take_bytes();
            let (start, node) = (Instant::now(), cluster.node(3)?);
            wait(&cluster, 3, is_whole)?;
            let (seconds, bytes) = (start.elapsed().as_secs_f64(), (mib << 20) as f64);
            let (sent, used) =
                (lines.take_bytes() as f64 / bytes, 8.0 * bytes / seconds / (rate as f64 * 1e6));
            println!(
                "| {kind} | {rate} Mbit/s | {mib} MiB in entries of {} B | {} | {} | {} |",
                show(entry_bytes as f64, ""),
                show(seconds, " s"),
                judged(show(sent, "×"), sent <= 1.3),
                judged(show(100.0 * used, "%"), used >= 0.7),
            );
            drop(node);
            std::fs::remove_dir_all(cluster.dir.path().join("node-3/data"))?;
        }
    }
    Ok(())
}

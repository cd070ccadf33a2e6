//! A node's memory and disk, under clients and a member that do their worst.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use asymbft_client::Client;
use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::cluster::Cluster;
use crate::floods::{Flood, flooded};
use crate::load::fill;
use crate::options::Options;
use crate::process::{block_on, until};
use crate::report::{header, judged, show};

const MIB: usize = 1 << 20;
const QUOTA_MIB: usize = 30;

fn memory_row(label: &str, peak: u64) {
    println!("| {label} | {} | under 256 MiB |", judged(format!("{peak} MiB"), peak < 256));
}

/// Sends this on so many connections, and then stays silent.
async fn stall(url: &str, connections: usize, request: &[u8]) -> Vec<TcpStream> {
    let stalled = (0..connections).map(async |_| {
        let mut socket = TcpStream::connect(url.trim_start_matches("http://")).await.ok()?;
        _ = timeout(Duration::from_secs(5), socket.write_all(request)).await;
        Some(socket)
    });
    join_all(stalled).await.into_iter().flatten().collect()
}

fn post(method: &str, length: usize, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "POST /asymbft.v1.{method} HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\n\
         content-length: {length}\r\n\r\n"
    );
    [head.as_bytes(), body].concat()
}

/// Does those of the four kinds of harm that are `chosen`, all at once.
fn harm(url: &str, chosen: [bool; 4]) -> Result<()> {
    let [uploads, readers, writers, connections] = chosen.map(usize::from);
    block_on(async {
        let client = Client::new(url)?;
        let (upload, read) =
            (post("LogService/Submit", 1_400_100, &[b' '; 1_400_000]), br#"{"fromPosition": 0}"#);
        let read = post("LogService/Subscribe", read.len(), read);
        // Readers and writers share the node's 256 streams.
        let subscribe = (0..(120 - 60 * writers) * readers).map(|_| client.subscribe(Some(0)));
        let submit = (0..120 * writers)
            .map(|_| client.submit_stream(stream::repeat((vec![7; MIB], Vec::new())).take(8)));
        let held = tokio::join!(
            stall(url, 500 * uploads, &upload),
            stall(url, (130 - 60 * writers) * readers, &read),
            stall(url, 900 * connections, b"POST /"),
            join_all(subscribe),
            join_all(submit),
        );
        sleep(Duration::from_secs(6)).await;
        drop(held);
        Ok(())
    })
}

fn disk_bytes(path: &Path) -> u64 {
    let inside = std::fs::read_dir(path).into_iter().flatten().flatten();
    let own = path.metadata().map_or(0, |file| file.blocks() * 512);
    own + inside.map(|entry| disk_bytes(&entry.path())).sum::<u64>()
}

fn quota(options: &Options, entry_bytes: usize) -> Result<()> {
    let mut cluster = Cluster::init(options, 4)?.start()?;
    cluster.variables.push(("ASYMBFT_DISK_QUOTA_MIB", QUOTA_MIB.to_string()));
    drop(cluster.processes.remove(3));
    let (_node, data, url) =
        (cluster.node(3)?, cluster.dir.path().join("node-3/data"), cluster.urls().remove(0));
    until("it is linked", || {
        cluster.status(3).is_ok_and(|status| status["quorum_reachable"] == true)
    })?;
    let (filling, mut most) = (std::thread::spawn(move || fill(&url, 170, entry_bytes)), 0);
    while !filling.is_finished() {
        most = most.max(disk_bytes(&data));
        std::thread::sleep(Duration::from_millis(20));
    }
    ensure!(filling.join().is_ok_and(|length| length.is_ok()), "the log has stalled");
    let share = 100.0 * most as f64 / (QUOTA_MIB * MIB) as f64;
    let (size, share) = (show(entry_bytes as f64, " B"), judged(show(share, "%"), share <= 110.0));
    println!(
        "| Disk with a quota of {QUOTA_MIB} MiB, as 170 MiB are ordered in entries of {size} | {share} | 110% |"
    );
    Ok(())
}

fn backup(options: &Options) -> Result<()> {
    let mut cluster = Cluster::init(options, 4)?.start()?;
    let length = fill(&cluster.urls()[0], 1024, 4096)?;
    cluster.processes[0].forget_peak()?;
    let command = cluster.spawn("backup save --cluster . --node node-0 --out saved")?.finish()?;
    memory_row(
        "Saving 1 GiB, at the node or in the command",
        command.max(cluster.processes[0].memory_mib("VmHWM")?),
    );
    cluster.processes.clear();
    cluster.run("backup restore saved --cluster-file cluster.toml --out restored.toml")?;
    let folder = cluster.dir.path();
    std::fs::rename(folder.join("restored.toml"), folder.join("cluster.toml"))?;
    std::fs::remove_dir_all(folder.join("node-1/data"))?;
    let node = cluster.spawn("node --config node-1/node.toml --restore saved")?;
    until("it is restored", || {
        cluster.status(1).is_ok_and(|status| status["log"]["length"] == length)
    })?;
    memory_row("Restoring it", node.memory_mib("VmHWM")?);
    Ok(())
}

pub(crate) fn bounds(options: &Options) -> Result<()> {
    header(&["Load", "Measured", "Target"]);
    let loads = [
        "500 JSON uploads of 1.4 MB that stall",
        "250 `Subscribe` streams that nobody reads",
        "120 streams of 1 MiB entries whose answers nobody reads",
        "900 connections that stall",
        "All of those, and a member's flood of batches",
    ];
    for (index, label) in loads.into_iter().enumerate() {
        let cluster = Cluster::init(options, 4)?.start_without_first()?;
        let (url, is_all) = (&cluster.urls()[1], index == 4);
        fill(url, 32, MIB)?;
        let work = || harm(url, std::array::from_fn(|kind| is_all || kind == index));
        if is_all { flooded(&cluster, Flood::Batches, work).map(drop) } else { work() }?;
        memory_row(label, cluster.memory_mib("VmHWM")?);
    }
    [MIB, 256].into_iter().try_for_each(|entry_bytes| quota(options, entry_bytes))?;
    backup(options)
}

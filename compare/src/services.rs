//! Measurements of running clusters.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;

use crate::cluster::Cluster;
use crate::etcd::Etcd;
use crate::options::Options;
use crate::relay::{Collector, FAR};
use crate::report::{Beside, Ratio, header, median, show};
use crate::{calls, disks};

/// How long a load runs before a node fails.
const CALM: Duration = Duration::from_secs(1);
/// Sides take turns this often, and the median counts.
const TURNS: usize = 3;

pub(crate) fn against_etcd(options: &Options, ratios: &mut Vec<Ratio>) -> Result<()> {
    let (seconds, mut turns) = (options.seconds, Vec::new());
    for _ in 0..TURNS {
        let etcd = Etcd::start()?;
        let latency = etcd.bench(&[etcd.leader], 1, seconds)?.p50_ms;
        // Whichever suits etcd better: all calls to its leader, or spread out.
        let rate = etcd
            .bench(&[etcd.leader], 256, seconds)?
            .per_second
            .max(etcd.bench(&[0, 1, 2], 256, seconds)?.per_second);
        drop(etcd);
        let ours = Cluster::init(options, 4)?.start()?;
        let bench = |workload| ours.bench(workload, seconds);
        let (single, unary) =
            (bench("propose")?.p50_ms, bench("propose --in-flight 256")?.per_second);
        turns.push([
            latency,
            rate,
            single,
            unary,
            bench("stream --in-flight 32768")?.per_second,
            bench("log --in-flight 65536")?.per_second,
            ours.memory_mib("VmHWM")? as f64,
        ]);
    }
    let [latency, rate, single, unary, stream, log, peak] =
        std::array::from_fn(|at| median(turns.iter().map(|turn| turn[at]).collect()));
    let mut table = Beside::new("etcd", ratios);
    table.latency("One caller, median latency", [single, latency], 0.8);
    table.rate("256 single calls in flight", [unary, rate], 2.5);
    table.rate("ProposeStream, 32,768 in flight", [stream, rate], 20.0);
    table.rate("The log, 65,536 in flight", [log, rate], 25.0);

    let (sync, hop) = (disks::sync_ms()?, disks::hop_ms()?);
    let floor = 5.0 * sync + 6.0 * hop;
    println!(
        "\nFloor: 5 syncs of {sync:.3} ms and 6 hops of {hop:.3} ms are {floor:.2} ms; the latency is {:.1} times that.",
        single / floor
    );
    println!("On one disk, the 16 syncs of a decision take {:.2} ms.", disks::sixteen_syncs_ms()?);
    println!("Four gRPC servers that do nothing answer {:.0} calls per second.", empty_calls(1)?);
    println!("The largest node peaked at {peak} MiB.");
    Ok(())
}

/// The most that 256 single calls can reach here: each exports no span to a collector.
fn empty_calls(seconds: u64) -> Result<f64> {
    let urls = (0..4).map(|_| Ok(format!("http://127.0.0.1:{}", Collector::default().serve()?)));
    let path = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
    Ok(calls::bench(&urls.collect::<Result<Vec<_>>>()?, path, drop, 256, seconds)?.per_second)
}

pub(crate) fn pauses(options: &Options, ratios: &mut Vec<Ratio>) -> Result<()> {
    let theirs = (0..TURNS).map(|_| {
        let etcd = Etcd::start()?;
        let followers = [(etcd.leader + 1) % 3, (etcd.leader + 2) % 3];
        let load = || etcd.bench(&followers, 64, 5);
        Ok(etcd.members[etcd.leader].interrupt(CALM, Signal::KILL, load)?.longest_pause_ms)
    });
    let (theirs, mut worst) = (median(theirs.collect::<Result<_>>()?), 0f64);
    for (victim, signal) in
        (0..4).flat_map(|victim| [(victim, Signal::KILL), (victim, Signal::STOP)])
    {
        let ours = Cluster::init(options, 4)?.start()?;
        let others = [1, 2, 3].map(|step| format!("node-{}", (victim + step) % 4)).join(",");
        let load = || ours.bench(&format!("propose --in-flight 64 --node {others}"), 3);
        worst = worst.max(ours.processes[victim].interrupt(CALM, signal, load)?.longest_pause_ms);
    }
    Beside::new("etcd", ratios).latency("Longest pause when a node fails", [worst, theirs], 10.0);
    Ok(())
}

/// The turn of tables with many cells, so that they too take about a minute.
fn short(options: &Options) -> u64 {
    (2 * options.seconds).div_ceil(3)
}

fn workloads_header() {
    header(&["Cluster", "One caller", "ProposeStream", "Split votes", "Log", "Idle", "Peak"]);
}

fn workloads(label: &str, cluster: Cluster, seconds: u64) -> Result<()> {
    let cluster = cluster.start()?;
    let (idle, single) = (cluster.memory_mib("VmRSS")?, cluster.bench("propose", seconds)?.p50_ms);
    let rate =
        |workload| cluster.bench(workload, seconds).map(|figures| show(figures.per_second, "/s"));
    let (stream, log, votes) =
        (rate("stream --in-flight 8192")?, rate("log")?, rate("votes --split --in-flight 512")?);
    let peak = cluster.memory_mib("VmHWM")?;
    let single = show(single, " ms");
    println!("| {label} | {single} | {stream} | {votes} | {log} | {idle} MiB | {peak} MiB |");
    Ok(())
}

pub(crate) fn sizes(options: &Options) -> Result<()> {
    workloads_header();
    for nodes in [4, 7, 10, 17] {
        workloads(&format!("{nodes} nodes"), Cluster::init(options, nodes)?, short(options))?;
    }
    let far = Cluster::init(options, 4)?.with_delay(FAR)?;
    workloads("4 nodes, 50 ms each way", far, options.seconds)
}

pub(crate) fn tracing(options: &Options) -> Result<()> {
    let collector = Collector::default();
    let endpoint = format!("http://127.0.0.1:{}", collector.clone().serve()?);
    workloads_header();
    workloads("4 nodes, tracing off", Cluster::init(options, 4)?, short(options))?;
    for (label, share) in [("4 nodes, 1% traced", "0.01"), ("4 nodes, all traced", "1")] {
        let mut cluster = Cluster::init(options, 4)?;
        cluster.variables = vec![
            ("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint.clone()),
            ("OTEL_TRACES_SAMPLER", "traceidratio".to_owned()),
            ("OTEL_TRACES_SAMPLER_ARG", share.to_owned()),
        ];
        workloads(label, cluster, short(options))?;
    }
    println!("\nThe collector got {} spans.", collector.0.load(Ordering::Relaxed));
    Ok(())
}

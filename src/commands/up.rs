//! `asymbft up`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use asymbft_common::cluster::Cluster;
use serde_json::json;

use crate::exit::Answer;
use crate::launcher::Launcher;
use crate::output::{Output, printable, remark, shell_word};
use crate::runtime::interrupted;
use crate::target::{local_nodes, reachable};

/// Run all of a folder's services until Ctrl-C
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  asymbft init --nodes 4 --out cluster && asymbft up cluster")]
pub(crate) struct Args {
    /// A folder from `asymbft init`
    dir: PathBuf,
}

pub(crate) async fn run(Args { dir }: Args, output: Output) -> Result<Answer> {
    let (interrupted, mut launcher) = (interrupted()?, Launcher::default());
    let outcome = tokio::select! {
        outcome = supervise(&mut launcher, &dir, output) => outcome,
        () = interrupted => Ok(Answer::Yes),
    };
    launcher.stop().await;
    outcome
}

async fn supervise(launcher: &mut Launcher, dir: &Path, output: Output) -> Result<Answer> {
    let nodes = local_nodes(dir)?;
    Cluster::load(&dir.join("cluster.toml"))?;
    launcher.start(dir).await?;

    let (folder, mut addresses) = (shell_word(dir), BTreeMap::new());
    let width = nodes.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    for (name, node) in &nodes {
        let (client, http) = (reachable(node.client_listen.0), reachable(node.http_listen.0));
        output.text(format_args!("{name:width$}  gRPC {client}  metrics http://{http}/metrics"))?;
        addresses.insert(name, json!({ "client": client, "http": http }));
    }
    let grpcurl = nodes.first().map(|(_, node)| {
        let (call, address) =
            (r#"'{"sequence": 2, "value": true}'"#, reachable(node.client_listen.0));
        format!("\n  grpcurl -plaintext -d {call} {address} asymbft.v1.ConsensusService/Propose")
    });
    output.result(
        &json!({ "nodes": addresses }),
        format_args!(
            "\nThe cluster is up. In another terminal, try:\n\n  asymbft propose --cluster {folder} 1 true{}\n\n\
             Each service logs to asymbft.log in its folder. Ctrl-C stops them all.",
            grpcurl.unwrap_or_default()
        ),
    )?;
    while !launcher.is_empty() {
        remark(printable(&launcher.next_exit().await));
    }
    bail!("every service has stopped")
}

//! The asymbft node service: sockets, TLS, files, timers and telemetry around one engine.
//!
//! ```
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! use asymbft_node::Start;
//!
//! // `run` serves until the future that it is given ends.
//! let outcome = asymbft_node::run("missing/node.toml".as_ref(), Start::Normal, std::future::pending());
//! assert!(outcome.await.unwrap_err().to_string().contains("missing/node.toml"));
//! # }
//! ```

mod api;
mod callers;
mod certificates;
mod dealer;
mod disk;
mod driver;
mod handle;
mod link;
mod metrics;
mod node;
mod observer;
mod permissions;
mod ports;
mod proofs;
mod queue;
mod retry;
#[doc(hidden)]
pub mod settings;
mod tracer;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use asymbft_coin::Scheme;
use asymbft_common::cluster::Cluster;
use asymbft_common::monitor::{Monitor, Refusals};
use asymbft_common::settings::Settings as _;
use asymbft_common::telemetry::Telemetry;
use asymbft_engine::DiskError;
#[doc(hidden)]
pub use asymbft_engine::wire;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use crate::certificates::Certificates;
use crate::driver::Driver;
use crate::handle::Input;
use crate::metrics::Metrics;
use crate::node::Node;
use crate::ports::Ports;
use crate::settings::Settings;

/// How a node meets its peers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// As the node that they know.
    Normal,
    /// Asking them to accept a data directory that is new or restored from a backup.
    Rejoin,
}

/// Runs a node with the settings in `config` until `stop` ends or its disk fails. It sets up the
/// process's logging, so a process can call it once.
pub async fn run(config: &Path, start: Start, stop: impl Future<Output = ()>) -> Result<()> {
    let (in_file, settings) = (|| config.display().to_string(), Settings::load(config)?);
    settings.check().with_context(in_file)?;
    let cluster = Cluster::load(&settings.cluster)?;
    let me = cluster.trust.node(&settings.name).context("name").with_context(in_file)?;
    let name = cluster.trust.name(me).to_owned();
    let refusals = Refusals::default();
    let certificates = Certificates::load(&settings, &name, cluster.member(me), &refusals)?;

    let shown = certificates.clone();
    let mut monitor = Monitor::new(refusals, move || shown.expiry());
    let node = Arc::new(Node {
        me,
        scheme: Scheme::new(&cluster.trust),
        metrics: Metrics::new(&mut monitor),
        telemetry: Telemetry::start(&name, settings.log_format)?,
        stop: CancellationToken::new(),
        cluster,
        settings,
        certificates,
    });
    let (orders, inbox) = dealer::channel();
    let opening = node.clone();
    let opened =
        spawn_blocking(move || Driver::open(opening, orders, start == Start::Rejoin)).await;
    let (engine, handle) = opened
        .map_err(|panic| DiskError::Damaged(panic.to_string()).into())
        .flatten()
        .with_context(|| node.data_dir())?;

    let ports = Ports::open(&handle, monitor).await.with_context(in_file)?;
    dealer::spawn(&handle, inbox)?;
    let mut engine = spawn_blocking(move || engine.run());
    ports.set_ready(true);
    let digest = hex::encode(node.cluster.digest.0);
    tracing::info!(node = name, clients = %node.settings.client_listen.0, cluster = digest, "the node is serving");

    let outcome = tokio::select! {
        outcome = &mut engine => outcome,
        () = stop => {
            tracing::info!("stopping");
            handle.send(Input::Stop);
            engine.await
        }
    };
    ports.set_ready(false);
    node.stop.cancel();
    ports.drain().await;
    node.telemetry.clone().stop().await;
    outcome?
}

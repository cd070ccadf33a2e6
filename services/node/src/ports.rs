//! The three ports of a node: for peers, for clients, and for metrics and probes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use asymbft_common::files::read_text;
use asymbft_common::identity::{Authority, Identity, Members};
use asymbft_common::listener::{self, Gate};
use asymbft_common::monitor::Monitor;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tonic::transport::server::TcpIncoming;

use crate::api;
use crate::handle::Handle;
use crate::link::{Links, WINDOW_BYTES};
use crate::node::Node;

/// How long clients get to read their last answers.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// Calls that one client connection may have open. Its others wait in the client.
const CALLS_PER_CONNECTION: u32 = 16_384;

pub(crate) struct Ports {
    is_ready: Arc<AtomicBool>,
    clients: JoinHandle<Result<(), tonic::transport::Error>>,
}

impl Ports {
    /// Listens on all three. `towards_clients` is the client port's own identity, if it has one.
    pub(crate) async fn open(
        handle: &Handle,
        monitor: Monitor,
        towards_clients: Option<Identity>,
    ) -> Result<Self> {
        let settings = &handle.node.settings;
        let client_gate = client_gate(&handle.node, towards_clients.as_ref())?;
        let peer_socket = listener::bind("peer_listen", settings.peer_listen).await?;
        let client_socket = listener::bind("client_listen", settings.client_listen).await?;
        let is_ready = monitor.serve(listener::bind("http_listen", settings.http_listen).await?);
        serve_peers(handle, peer_socket)?;
        Ok(Self { is_ready, clients: serve_clients(handle, client_socket, client_gate).await? })
    }

    pub(crate) fn set_ready(&self, is_ready: bool) {
        self.is_ready.store(is_ready, Ordering::Relaxed);
    }

    /// Gives clients of a node that is stopping a moment to read.
    pub(crate) async fn drain(self) {
        _ = tokio::time::timeout(DRAIN_TIMEOUT, self.clients).await;
    }
}

fn client_gate(node: &Node, identity: Option<&Identity>) -> Result<Option<Gate>> {
    let path = &node.settings.client_authority;
    if !node.settings.authenticates_clients() {
        return Ok(None);
    }
    let authority =
        Authority::parse(&read_text(path)?).with_context(|| path.display().to_string())?;
    Gate::for_clients(identity.unwrap_or(&node.identity), &authority, node.metrics.refusals.clone())
        .map(Some)
}

fn serve_peers(handle: &Handle, socket: TcpListener) -> Result<()> {
    let node = &handle.node;
    let gate = Gate::for_members(
        &node.identity,
        Members::new(&node.cluster)?,
        node.metrics.refusals.clone(),
    )?;
    let server = listener::server()
        .max_concurrent_streams(1)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .add_service(Links::start(handle)?);
    tokio::spawn(
        server.serve_with_incoming_shutdown(
            gate.incoming(socket),
            node.stop.clone().cancelled_owned(),
        ),
    );
    Ok(())
}

async fn serve_clients(
    handle: &Handle,
    socket: TcpListener,
    gate: Option<Gate>,
) -> Result<JoinHandle<Result<(), tonic::transport::Error>>> {
    let (telemetry, stop) =
        (handle.node.telemetry.clone(), handle.node.stop.clone().cancelled_owned());
    // Clients may be busy elsewhere for a while, so they get far longer than peers to answer a ping.
    let server = listener::server()
        .http2_keepalive_interval(Some(Duration::from_secs(30)))
        .http2_keepalive_timeout(Some(Duration::from_secs(60)))
        .max_concurrent_streams(CALLS_PER_CONNECTION)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .trace_fn(move |request| {
            telemetry.rpc_span(request, &["Propose", "ProposeStream", "Submit", "SubmitStream"])
        })
        .add_routes(api::routes(handle).await?);
    Ok(match gate {
        Some(gate) => {
            tokio::spawn(server.serve_with_incoming_shutdown(gate.incoming(socket), stop))
        }
        None => tokio::spawn(server.serve_with_incoming_shutdown(
            TcpIncoming::from(socket).with_nodelay(Some(true)),
            stop,
        )),
    })
}

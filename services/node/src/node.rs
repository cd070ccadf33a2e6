//! What all parts of a running node share.

use anyhow::Result;
use asymbft_coin::Scheme;
use asymbft_common::cluster::Cluster;
use asymbft_common::telemetry::Telemetry;
use asymbft_trust::NodeId;
use tokio_util::sync::CancellationToken;
use tonic::transport::Endpoint;

use crate::certificates::Certificates;
use crate::metrics::Metrics;
use crate::settings::Settings;

/// What never changes while a node runs.
pub(crate) struct Node {
    pub(crate) me: NodeId,
    pub(crate) cluster: Cluster,
    pub(crate) scheme: Scheme,
    pub(crate) settings: Settings,
    pub(crate) certificates: Certificates,
    pub(crate) metrics: Metrics,
    pub(crate) telemetry: Telemetry,
    pub(crate) stop: CancellationToken,
}

impl Node {
    pub(crate) fn name(&self, node: NodeId) -> &str {
        self.cluster.trust.name(node)
    }

    /// The way to a peer, with the certificate that this node has now.
    pub(crate) fn endpoint(&self, peer: NodeId) -> Result<Endpoint> {
        self.certificates.own.current().endpoint(self.name(peer), self.cluster.member(peer))
    }

    /// Names the data directory in an error about it.
    pub(crate) fn data_dir(&self) -> String {
        format!("the data directory {}", self.settings.data_dir.display())
    }
}

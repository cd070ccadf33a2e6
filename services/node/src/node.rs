//! What all parts of a running node share.

use asymbft_coin::Scheme;
use asymbft_common::cluster::Cluster;
use asymbft_common::identity::Identity;
use asymbft_common::telemetry::Telemetry;
use asymbft_trust::NodeId;
use tokio_util::sync::CancellationToken;

use crate::metrics::Metrics;
use crate::settings::Settings;

/// What never changes while a node runs.
pub(crate) struct Node {
    pub(crate) me: NodeId,
    pub(crate) cluster: Cluster,
    pub(crate) scheme: Scheme,
    pub(crate) settings: Settings,
    pub(crate) identity: Identity,
    pub(crate) certificate_expiry: i64,
    pub(crate) metrics: Metrics,
    pub(crate) telemetry: Telemetry,
    pub(crate) stop: CancellationToken,
}

impl Node {
    pub(crate) fn name(&self, node: NodeId) -> &str {
        self.cluster.trust.name(node)
    }

    /// Names the data directory in an error about it.
    pub(crate) fn data_dir(&self) -> String {
        format!("the data directory {}", self.settings.data_dir.display())
    }
}

//! The standard gRPC health service.

use asymbft_proto::v1::consensus_service_server::ConsensusServiceServer;
use asymbft_proto::v1::log_service_server::LogServiceServer;
use tonic_health::pb::health_server::{Health, HealthServer};

use super::Api;
use crate::engine::Handle;

pub(super) async fn service(_: &Handle) -> HealthServer<impl Health + use<>> {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<ConsensusServiceServer<Api>>().await;
    reporter.set_serving::<LogServiceServer<Api>>().await;
    health
}

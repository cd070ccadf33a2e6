//! What the client port serves.

use anyhow::Result;
use asymbft_common::accepting_compression;
use asymbft_proto::CLIENT_DESCRIPTORS;
use asymbft_proto::v1::consensus_service_server::ConsensusServiceServer;
use asymbft_proto::v1::log_service_server::LogServiceServer;
use asymbft_proto::v1::pending_service_server::PendingServiceServer;
use asymbft_proto::v1::proof_service_server::ProofServiceServer;
use tonic::service::Routes;

use super::proof::Proofs;
use super::{Api, health};
use crate::handle::Handle;
use crate::proofs::Prover;

/// The largest request. It lies above the largest entry, so that one can be refused by name.
const MAX_REQUEST_BYTES: usize = 4 << 20;
/// The largest request of the consensus service, whose only long field is a topic.
const MAX_CONSENSUS_REQUEST_BYTES: usize = 64 << 10;
/// The same for the proof service, where it is an expression.
const MAX_PROOF_REQUEST_BYTES: usize = 16 << 10;

/// The services, with health and reflection.
pub(crate) async fn routes(handle: &Handle, prover: Prover) -> Result<Routes> {
    let api = Api::new(handle);
    let health = health::service(handle).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(CLIENT_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let consensus = ConsensusServiceServer::new(api.clone())
        .max_decoding_message_size(MAX_CONSENSUS_REQUEST_BYTES);
    let pending = PendingServiceServer::new(api.clone())
        .max_decoding_message_size(MAX_CONSENSUS_REQUEST_BYTES);
    let log = LogServiceServer::new(api).max_decoding_message_size(MAX_REQUEST_BYTES);
    let proofs = ProofServiceServer::new(Proofs::new(prover))
        .max_decoding_message_size(MAX_PROOF_REQUEST_BYTES);
    Ok(Routes::new(accepting_compression!(consensus))
        .add_service(accepting_compression!(pending))
        .add_service(accepting_compression!(log))
        .add_service(accepting_compression!(proofs))
        .add_service(accepting_compression!(health))
        .add_service(accepting_compression!(reflection().build_v1()?))
        .add_service(accepting_compression!(reflection().build_v1alpha()?)))
}

//! Changes of era.

use std::time::Duration;

use asymbft_proof::{Change, Signature};
use asymbft_proto::v1::change_service_client::ChangeServiceClient;
use asymbft_proto::v1::{
    self, ApplyChangeRequest, ApplyChangeResponse, ApproveChangeRequest, GetEraRequest,
    GetEraResponse,
};
use tokio::time::timeout;
use tonic::{Code, Response, Status};

use crate::client::Client;
use crate::error::Error;
use crate::history::Pinned;
use crate::proving::from_wire;

/// The longest that a node waits for a change in one call.
const MAX_PATIENCE: Duration = Duration::from_secs(600);
/// How much longer than that it may take to say so.
const GRACE: Duration = Duration::from_secs(5);

impl Client {
    /// The last era that the node knows of, with its cluster file.
    pub async fn era(&self) -> Result<GetEraResponse, Error> {
        self.of_eras(self.changes().get_era(GetEraRequest {}).await)
    }

    /// The node's approval of `change`, to be [merged](Change::merge) into it. This gives the node
    /// its operator's consent to the trust that it has there.
    pub async fn approve(&self, change: &Change) -> Result<Signature, Error> {
        let request = ApproveChangeRequest { cluster_file: change.cluster_file.clone() };
        let approval = self.of_eras(self.changes().approve_change(request).await)?.approval;
        approval
            .map(from_wire)
            .ok_or_else(|| self.error(Status::internal("the answer holds no approval")))
    }

    /// Gets `change` ordered, once all members of its era but those in `without` have approved. It
    /// returns when that era has begun, or after `patience` with whom it waits for. Calling it again
    /// is safe, here or at another node.
    pub async fn apply(
        &self,
        change: &Change,
        without: &[String],
        patience: Duration,
    ) -> Result<ApplyChangeResponse, Error> {
        let patience = patience.clamp(Duration::from_millis(1), MAX_PATIENCE);
        let approvals = change.approvals.iter().cloned().map(|approval| {
            let Signature { node, time, certificates, signature } = approval;
            v1::Signature { node, time, certificates, signature }
        });
        let request = ApplyChangeRequest {
            change: Some(v1::Change {
                cluster_file: change.cluster_file.clone(),
                approvals: approvals.collect(),
            }),
            without: without.to_vec(),
            timeout_ms: Some(patience.as_millis() as u32),
        };
        let answer = timeout(patience + GRACE, self.changes().apply_change(request)).await;
        self.of_eras(answer.map_err(|_| Error::timed_out(self.endpoint()))?)
    }

    fn changes(&self) -> ChangeServiceClient<Pinned> {
        ChangeServiceClient::new(self.channel())
    }

    fn of_eras<T>(&self, response: Result<Response<T>, Status>) -> Result<T, Error> {
        self.answer(response.map_err(|status| match status.code() {
            Code::Unimplemented => {
                Status::unimplemented("it runs a release that knows no eras; upgrade it")
            }
            _ => status,
        }))
    }
}

//! `SigningService`, by which peers get this node's signatures.

use std::sync::Arc;

use asymbft_common::listener;
use asymbft_proof::{Fact, Statement};
use asymbft_proto::v1::signing_service_server::{SigningService, SigningServiceServer};
use asymbft_proto::v1::{SignRequest, SignResponse, Signature};
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use tokio::sync::Semaphore;
use tonic::{Code, Request, Response, Status, Streaming};

use super::notary::{Notary, Subject};
use super::share::Share;
use crate::handle::{Answer, stopping};

/// How many requests of one peer are open at a time. Further ones stay unread.
pub(super) const OPEN_REQUESTS: usize = 64;
/// A peer gets a tenth of a core.
const PEER_PARTS: u32 = 10;
/// The most that a request holds beside the cluster's id.
const REQUEST_BYTES: usize = 4 << 10;

/// One peer. All its connections share this, so calling again gains it nothing.
struct Asker {
    notary: Arc<Notary>,
    share: Share,
    open: Arc<Semaphore>,
}

pub(crate) struct Signing(Vec<Arc<Asker>>);

impl Signing {
    pub(crate) fn service(notary: &Arc<Notary>) -> SigningServiceServer<Self> {
        let askers = notary.verifier.trust().nodes().iter().map(|_| Asker {
            notary: notary.clone(),
            share: notary.share(PEER_PARTS),
            open: Semaphore::new(OPEN_REQUESTS).into(),
        });
        let id = notary.verifier.statement(Fact::Log { length: 0, hash: [0; 32] }).cluster;
        SigningServiceServer::new(Self(askers.map(Arc::new).collect()))
            .max_decoding_message_size(REQUEST_BYTES + id.len())
    }
}

impl Asker {
    async fn answer(self: Arc<Self>, request: SignRequest) -> Answer<SignResponse> {
        let seat = self.open.clone().acquire_owned().await.map_err(|_| stopping())?;
        // As a task of its own, it gives up its turns even if the peer stops reading.
        let task = tokio::spawn(async move {
            let (_seat, blank) = (seat, SignResponse { id: request.id, ..Default::default() });
            match self.countersign(&request.statement).await {
                Ok(signature) => SignResponse { signature: Some(signature), ..blank },
                Err(status) => SignResponse {
                    refusal: status.message().to_owned(),
                    behind: status.code() == Code::NotFound,
                    ..blank
                },
            }
        });
        task.await.map_err(|_| stopping())
    }

    async fn countersign(&self, text: &str) -> Answer<Signature> {
        let Self { notary, share, .. } = self;
        share.admit().await;
        let asked = text.parse::<Statement>();
        let asked = asked.map_err(|why| Status::invalid_argument(why.to_string()))?;
        let own =
            notary.verifier.statement(notary.look_up(Subject::of(&asked.fact)?, share).await?);
        if own != asked {
            return Err(Status::failed_precondition("it has stored something else"));
        }
        notary.sign(&own, share).await
    }
}

#[tonic::async_trait]
impl SigningService for Signing {
    type SignStream = BoxStream<'static, Answer<SignResponse>>;

    async fn sign(
        &self,
        request: Request<Streaming<SignRequest>>,
    ) -> Answer<Response<Self::SignStream>> {
        let asker = self.0[listener::caller(&request)?.index()].clone();
        let answers = request.into_inner().map_ok(move |request| asker.clone().answer(request));
        Ok(Response::new(answers.try_buffer_unordered(OPEN_REQUESTS).boxed()))
    }
}

//! `ConsensusService`.

use asymbft_consensus::{InstanceId, Topic};
use asymbft_engine::{Decided, Engine, Proposal};
use asymbft_proto::v1::consensus_service_server::ConsensusService;
use asymbft_proto::v1::{
    GetDecisionRequest, GetDecisionResponse, ProposeRequest, ProposeResponse, ProposeStreamRequest,
    ProposeStreamResponse, StatusRequest, StatusResponse, WatchRequest, WatchResponse,
};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use tonic::{Request, Response, Status, Streaming};

use super::guard::Grant;
use super::messages::{self, decision};
use super::{Api, Responses, account, invalid};
use crate::handle::{Answer, Input};

/// Decisions that a watcher's stream holds at a time.
const WATCH_PAGE: usize = 1024;

fn proposal(
    grant: Option<&Grant>,
    topic: &str,
    sequence: u64,
    value: Option<bool>,
) -> Answer<Proposal> {
    let topic = Topic::new(topic).map_err(invalid)?;
    grant.map_or(Ok(()), |grant| grant.check_topic(&topic))?;
    if topic.is_reserved() {
        return Err(invalid(format!(
            "the topic {topic:?} is reserved for the ordered log; choose another"
        )));
    }
    let value =
        value.ok_or_else(|| invalid("the proposal has no value; set value to true or false"))?;
    Ok((InstanceId::new(topic, sequence), value))
}

#[tonic::async_trait]
impl ConsensusService for Api {
    async fn propose(&self, request: Request<ProposeRequest>) -> Answer<Response<ProposeResponse>> {
        let (_, extensions, ProposeRequest { topic, sequence, value }) = request.into_parts();
        let proposal = proposal(extensions.get(), &topic, sequence, value)?;
        self.handle.node.telemetry.link_call(self.handle.era().cluster.trace_digest, &proposal.0);
        let decided = self.call(proposal, Input::Propose).await?;
        Ok(Response::new(ProposeResponse { decision: Some(decision(&self.handle, &decided)) }))
    }

    type ProposeStreamStream = Responses<ProposeStreamResponse>;

    async fn propose_stream(
        &self,
        request: Request<Streaming<ProposeStreamRequest>>,
    ) -> Answer<Response<Self::ProposeStreamStream>> {
        let grant = request.extensions().get::<Grant>().cloned();
        let account = account(&request);
        let proposals = request.into_inner().map(move |request| {
            request.and_then(|r| proposal(grant.as_ref(), &r.topic, r.sequence, r.value))
        });
        let handle = self.handle.clone();
        let decisions = self.pipeline(account, proposals, |_| 0, Input::Propose)?;
        let responses = decisions.map_ok(move |decided| ProposeStreamResponse {
            decision: Some(decision(&handle, &decided)),
        });
        Ok(Response::new(responses.boxed()))
    }

    async fn get_decision(
        &self,
        request: Request<GetDecisionRequest>,
    ) -> Answer<Response<GetDecisionResponse>> {
        let GetDecisionRequest { topic, sequence } = request.into_inner();
        let id = InstanceId::new(Topic::new(&topic).map_err(invalid)?, sequence);
        let (explanation, file) =
            self.handle.query(move |engine| (engine.explain(&id), engine.file().clone())).await?;
        if explanation.decided.is_none() {
            self.handle.era().check_inside()?;
        }
        Ok(Response::new(messages::explanation(&self.handle, &file.trust, explanation)))
    }

    type WatchStream = Responses<WatchResponse>;

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Response<Self::WatchStream>> {
        let (from, next) = (request.get_ref().from_index, self.handle.durable.borrow().decisions);
        if let Some(from) = from.filter(|&from| from > next) {
            return Err(Status::out_of_range(format!(
                "this node's next decision gets index {next}, so {from} would skip some; each node has \
                 its own indexes, and a rejoin starts them over"
            )));
        }
        let pages = self.follow(
            from,
            |durable| durable.decisions,
            |store, _, from| {
                let page = store
                    .history(from, WATCH_PAGE)
                    .map_err(|error| Status::data_loss(error.to_string()))?;
                let last = page
                    .last()
                    .ok_or_else(|| Status::data_loss("the node's history has a gap"))?
                    .index;
                Ok(Some((page, last + 1)))
            },
        )?;
        let handle = self.handle.clone();
        let account = account(&request);
        let one_by_one = move |page: Vec<Decided>| {
            let held = account.hold(size_of_val(&*page));
            stream::iter(page).map(move |decided| Ok((&held, decided).1))
        };
        let decisions = pages.map_ok(one_by_one).try_flatten();
        let responses = decisions
            .map_ok(move |decided| WatchResponse { decision: Some(decision(&handle, &decided)) });
        Ok(Response::new(responses.boxed()))
    }

    async fn status(&self, _: Request<StatusRequest>) -> Answer<Response<StatusResponse>> {
        let (handle, status) = (&self.handle, self.handle.query(Engine::status).await?);
        Ok(Response::new(messages::status(handle, status)))
    }
}

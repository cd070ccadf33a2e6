//! The services for clients. Wire types become domain types here, once.

mod consensus;
mod health;
mod log;
mod pipeline;
mod routes;

use std::sync::Arc;

use asymbft_common::telemetry::trace_id;
use asymbft_proto::v1;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tonic::Status;

pub(crate) use self::routes::routes;
use crate::engine::{Answer, Durable, Handle, Input, Work, stopping};
use crate::node::Node;
use crate::store::{Committed, Decided};

type Responses<T> = BoxStream<'static, Answer<T>>;

#[derive(Clone)]
struct Api {
    handle: Handle,
    calls: Arc<Semaphore>,
    streams: Arc<Semaphore>,
}

pub(crate) fn decision(node: &Node, Decided { id, decision, index }: &Decided) -> v1::Decision {
    v1::Decision {
        topic: id.topic.as_str().to_owned(),
        sequence: id.sequence,
        value: Some(decision.value),
        rounds: decision.rounds.into(),
        index: *index,
        trace_id: hex::encode(trace_id(node.cluster.digest, id).to_bytes()),
    }
}

fn invalid(why: impl ToString) -> Status {
    Status::invalid_argument(why.to_string())
}

impl Api {
    fn new(handle: &Handle) -> Self {
        let settings = &handle.node.settings;
        let [calls, streams] = [settings.max_pending_calls, settings.max_streams]
            .map(|limit| Semaphore::new(limit.get() as usize).into());
        Self { handle: handle.clone(), calls, streams }
    }

    /// Hands the engine one request, and waits for its answer.
    async fn call<R, T>(&self, request: R, input: fn(Work<R, T>) -> Input) -> Answer<T> {
        let _seat = self.calls.try_acquire().map_err(|_| {
            let limit = self.handle.node.settings.max_pending_calls;
            Status::resource_exhausted(format!(
                "the node is at its limit of {limit} waiting calls (max_pending_calls); retry later, or use a stream"
            ))
        })?;
        let (reply, answer) = oneshot::channel();
        self.handle.send(input(Work::Call(request, reply)));
        answer.await.map_err(|_| stopping())?
    }

    fn stream_seat(&self) -> Answer<OwnedSemaphorePermit> {
        self.streams.clone().try_acquire_owned().map_err(|_| {
            let limit = self.handle.node.settings.max_streams;
            Status::resource_exhausted(format!(
                "the node is at its limit of {limit} streams (max_streams); close some"
            ))
        })
    }

    /// Follows something that grows on disk, one page at a time and only when the reader wants
    /// more. `read` gives the page at a position below `length`, and the position after it.
    fn follow<T: Send + 'static>(
        &self,
        from: Option<u64>,
        length: fn(&Durable) -> u64,
        read: impl Fn(&Committed, u64) -> Answer<(T, u64)> + Clone + Send + 'static,
    ) -> Answer<Responses<T>> {
        let from = from.unwrap_or_else(|| length(&self.handle.durable.borrow()));
        let pages = stream::try_unfold(
            (self.handle.clone(), from, self.stream_seat()?),
            move |(mut handle, from, seat)| {
                let read = read.clone();
                async move {
                    handle
                        .durable
                        .wait_for(|durable| length(durable) > from)
                        .await
                        .map_err(|_| stopping())?;
                    let committed = handle.committed.clone();
                    let page = tokio::task::spawn_blocking(move || read(&committed, from));
                    let (page, next) = page.await.map_err(|_| stopping())??;
                    Ok(Some((page, (handle, next, seat))))
                }
            },
        );
        Ok(pages.boxed())
    }
}

//! The services for clients. Wire types become domain types here, once.

mod consensus;
mod guard;
mod health;
mod log;
mod messages;
mod pending;
mod pipeline;
mod proof;
mod routes;

use std::sync::Arc;

use asymbft_engine::{Archive, Durable, Event};
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tonic::Status;

pub(crate) use self::routes::routes;
use crate::handle::{Answer, Handle, Input, Work, stopping};

/// Reads for streams at a time. Each may open a file, and the ports leave only so many descriptors.
const READS: usize = 16;

type Responses<T> = BoxStream<'static, Answer<T>>;

#[derive(Clone)]
struct Api {
    handle: Handle,
    calls: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    reads: Arc<Semaphore>,
}

fn invalid(why: impl ToString) -> Status {
    Status::invalid_argument(why.to_string())
}

impl Api {
    fn new(handle: &Handle) -> Self {
        let settings = &handle.node.settings;
        let [calls, streams] = [settings.max_pending_calls, settings.max_streams]
            .map(|limit| Semaphore::new(limit.get() as usize).into());
        Self { handle: handle.clone(), calls, streams, reads: Semaphore::new(READS).into() }
    }

    /// Hands the engine one request, and waits for its answer.
    async fn call<R, T>(&self, request: R, input: fn(Work<R, T>) -> Input) -> Answer<T> {
        let _seat = self.calls.try_acquire().map_err(|_| {
            let limit = self.handle.node.settings.max_pending_calls;
            self.turn_away(format!(
                "the node is at its limit of {limit} waiting calls (max_pending_calls); retry later, or use a stream"
            ))
        })?;
        let (reply, answer) = oneshot::channel();
        self.handle.send(input(Work::Call(request, reply)));
        answer.await.map_err(|_| stopping())?
    }

    /// Refuses a client, and lets that show in the node's status and health.
    fn turn_away(&self, why: String) -> Status {
        self.handle.tell(Event::TurnedAway(why.clone()));
        Status::resource_exhausted(why)
    }

    fn stream_seat(&self) -> Answer<OwnedSemaphorePermit> {
        self.streams.clone().try_acquire_owned().map_err(|_| {
            let limit = self.handle.node.settings.max_streams;
            self.turn_away(format!(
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
        read: impl Fn(&Archive, u64) -> Answer<(T, u64)> + Clone + Send + 'static,
    ) -> Answer<Responses<T>> {
        let from = from.unwrap_or_else(|| length(&self.handle.durable.borrow()));
        let reads = self.reads.clone();
        let pages = stream::try_unfold(
            (self.handle.clone(), from, self.stream_seat()?),
            move |(mut handle, from, seat)| {
                let (read, reads) = (read.clone(), reads.clone());
                async move {
                    handle
                        .durable
                        .wait_for(|durable| length(durable) > from)
                        .await
                        .map_err(|_| stopping())?;
                    let archive = handle.archive.clone();
                    let turn = reads.acquire_owned().await.map_err(|_| stopping())?;
                    let page = tokio::task::spawn_blocking(move || (read(&archive, from), turn).0);
                    let (page, next) = page.await.map_err(|_| stopping())??;
                    Ok(Some((page, (handle, next, seat))))
                }
            },
        );
        Ok(pages.boxed())
    }
}

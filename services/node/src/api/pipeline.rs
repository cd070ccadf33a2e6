//! Connects a client's stream of requests to the engine, with backpressure both ways.
//!
//! Requests are read only while the client reads its answers and the engine has room, so neither
//! a fast writer nor a slow reader makes anything pile up.

use asymbft_common::grpc::Account;
use asymbft_engine::Caller;
use futures_util::FutureExt;
use futures_util::stream::{self, Stream, StreamExt};
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use super::Api;
use crate::handle::{Answer, Chunk, Handle, Input, Work, serial, stopping};

/// The most requests, and about the most bytes, that a stream hands the engine at once.
const CHUNK_REQUESTS: usize = 4096;
const CHUNK_BYTES: usize = 1 << 20;

struct Pipeline<S, R, T> {
    handle: Handle,
    stream: Caller,
    account: Account,
    /// `None` once it has ended.
    requests: Option<S>,
    size: fn(&R) -> usize,
    input: fn(Work<R, T>) -> Input,
    sender: mpsc::UnboundedSender<Answer<T>>,
    answers: mpsc::UnboundedReceiver<Answer<T>>,
    unanswered: usize,
    /// Ends when the engine has taken the last chunk.
    taken: Option<oneshot::Receiver<()>>,
    /// A bad request, which ends the stream once those before it are answered.
    failure: Option<Status>,
}

impl Api {
    pub(super) fn pipeline<S, R, T>(
        &self,
        account: Account,
        requests: S,
        size: fn(&R) -> usize,
        input: fn(Work<R, T>) -> Input,
    ) -> Answer<impl Stream<Item = Answer<T>> + use<S, R, T>>
    where
        S: Stream<Item = Answer<R>> + Unpin,
    {
        let (handle, requests, (sender, answers)) =
            (self.handle.clone(), Some(requests), mpsc::unbounded_channel());
        let pipeline = Pipeline {
            handle,
            stream: Caller(serial()),
            account,
            requests,
            size,
            input,
            sender,
            answers,
            unanswered: 0,
            taken: None,
            failure: None,
        };
        Ok(stream::try_unfold(Box::new((pipeline, self.stream_seat()?)), async |mut state| {
            Ok(state.0.next_answer().await?.map(|answer| (answer, state)))
        }))
    }
}

impl<S: Stream<Item = Answer<R>> + Unpin, R, T> Pipeline<S, R, T> {
    async fn next_answer(&mut self) -> Answer<Option<T>> {
        while self.unanswered > 0 || self.requests.is_some() {
            let (requests, taken) = (&mut self.requests, &mut self.taken);
            let request = async {
                if let Some(receiver) = taken {
                    _ = receiver.await;
                    *taken = None;
                }
                match requests {
                    Some(requests) => requests.next().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                Some(answer) = self.answers.recv() => {
                    self.unanswered -= 1;
                    return answer.map(Some);
                }
                () = self.handle.node.stop.cancelled() => return Err(stopping()),
                request = request => self.hand_over(request),
            }
        }
        self.failure.take().map_or(Ok(None), Err)
    }

    /// Hands the engine this request and all that are ready behind it.
    fn hand_over(&mut self, first: Option<Answer<R>>) {
        let (mut next, mut requests, mut bytes) = (Some(first), Vec::new(), 0);
        while let Some(item) = next.take() {
            let Some(Ok(request)) = item else {
                (self.requests, self.failure) = (None, item.and_then(Result::err));
                break;
            };
            bytes += (self.size)(&request);
            requests.push(request);
            if requests.len() < CHUNK_REQUESTS && bytes < CHUNK_BYTES {
                next = self.requests.as_mut().and_then(|requests| requests.next().now_or_never());
            }
        }
        let (taken, is_taken) = oneshot::channel();
        (self.unanswered, self.taken) = (self.unanswered + requests.len(), Some(is_taken));
        let taken = (taken, self.account.hold(bytes + size_of_val(&*requests)));
        self.handle.send((self.input)(Work::Stream(Chunk {
            stream: self.stream,
            requests,
            answers: self.sender.clone(),
            taken,
        })));
    }
}

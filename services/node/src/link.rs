//! One ordered stream per pair of nodes. A slow or dead peer holds up nothing but its own link.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Result;
use asymbft_common::listener::{self, KEEPALIVE_TIMEOUT};
use asymbft_common::monitor::Refusal;
use asymbft_proto::PEER_PROTOCOL_VERSION;
use asymbft_proto::v1::frame::Body;
use asymbft_proto::v1::peer_service_client::PeerServiceClient;
use asymbft_proto::v1::peer_service_server::{PeerService, PeerServiceServer};
use asymbft_proto::v1::{Frame, Hello, LinkRequest, LinkResponse};
use asymbft_trust::NodeId;
use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::transport::Endpoint;
use tonic::{Code, Request, Response, Status, Streaming};

use crate::allowance::Allowance;
use crate::engine::{Handle, Input};
use crate::retry::{Backoff, describe, one_line};
use crate::wire::MAX_FRAME_BYTES;

/// The HTTP/2 window of a link, which covers its bandwidth times its delay.
pub(crate) const WINDOW_BYTES: u32 = 4 << 20;
/// What one peer may have waiting for the engine.
const INBOX_BYTES: usize = 4 << 20;
/// What may wait to be sent to one peer. Past that the link is dropped, and resync makes up for it.
const QUEUE_BYTES: usize = 16 << 20;
/// What a queued frame costs beside its own bytes.
const FRAME_OVERHEAD_BYTES: usize = 64;

/// The engine's end of a link. Dropping it ends the link.
pub(crate) struct Link {
    queue: mpsc::UnboundedSender<Body>,
    queued_bytes: Arc<AtomicUsize>,
    guard: DropGuard,
}

impl Link {
    /// Queues frames, and says whether there was room.
    pub(crate) fn send(&self, mut frames: impl Iterator<Item = Bytes>) -> bool {
        frames.all(|frame| {
            let queued =
                self.queued_bytes.fetch_add(frame.len() + FRAME_OVERHEAD_BYTES, Ordering::Relaxed);
            _ = self.queue.send(Body::Records(frame));
            queued < QUEUE_BYTES
        })
    }

    /// Ends the link, and tells the peer why.
    pub(crate) fn refuse(self, why: String) {
        _ = self.queue.send(Body::Refusal(why));
        self.guard.disarm();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }
}

/// A frame on its way to the engine.
pub(crate) struct Inbound {
    pub(crate) records: Bytes,
    pub(crate) allowance: Arc<Allowance>,
    /// Bounds what the sender has waiting.
    pub(crate) permit: OwnedSemaphorePermit,
    pub(crate) link_dropped: CancellationToken,
}

/// What bounds a peer. All its links share this, so calling again gains it nothing.
struct Bounds {
    inbox: Arc<Semaphore>,
    allowance: Arc<Allowance>,
}

/// The peer service.
#[derive(Clone)]
pub(crate) struct Links {
    handle: Handle,
    bounds: Arc<[Bounds]>,
}

impl Links {
    /// Starts dialling the nodes that sort after this one, and returns the service for the others.
    pub(crate) fn start(handle: &Handle) -> Result<PeerServiceServer<Self>> {
        let (node, nodes) = (&handle.node, handle.node.cluster.trust.nodes());
        let bounds = nodes.iter().map(|_| Bounds {
            inbox: Semaphore::new(INBOX_BYTES).into(),
            allowance: Allowance::new(&node.settings).into(),
        });
        let links = Self { handle: handle.clone(), bounds: bounds.collect() };
        for peer in nodes.iter().filter(|&peer| peer > node.me) {
            let endpoint = node.identity.endpoint(node.name(peer), node.cluster.member(peer))?;
            let endpoint = endpoint.initial_stream_window_size(WINDOW_BYTES);
            tokio::spawn(
                node.stop
                    .clone()
                    .run_until_cancelled_owned(links.clone().keep_dialling(peer, endpoint)),
            );
        }
        Ok(PeerServiceServer::new(links).max_decoding_message_size(MAX_FRAME_BYTES))
    }

    async fn keep_dialling(self, peer: NodeId, endpoint: Endpoint) {
        let mut backoff = Backoff::default();
        loop {
            let started = Instant::now();
            let why = self.dial(peer, &endpoint).await.unwrap_or_else(|error| describe(&*error));
            if why.starts_with("invalid peer certificate") {
                let refusal = Refusal::new("bad_server_certificate", why.clone());
                self.handle.node.metrics.refusals.report(self.handle.node.name(peer), &refusal);
            }
            self.handle.send(Input::Unlinked(peer, why));
            if started.elapsed() > KEEPALIVE_TIMEOUT {
                backoff = Backoff::default();
            }
            backoff.wait().await;
        }
    }

    async fn dial(&self, peer: NodeId, endpoint: &Endpoint) -> Result<String> {
        let mut client = PeerServiceClient::new(endpoint.connect().await?)
            .max_decoding_message_size(MAX_FRAME_BYTES);
        let (outbound, frames) = self.outbound();
        let response =
            timeout(KEEPALIVE_TIMEOUT, client.link(frames.map(|frame| LinkRequest { frame })))
                .await??;
        Ok(self.run(peer, response.into_inner().map_ok(|response| response.frame), outbound).await)
    }

    /// The stream to a peer, which starts with this node's hello.
    fn outbound(&self) -> (mpsc::Sender<Body>, impl Stream<Item = Option<Frame>> + use<>) {
        let (sender, receiver) = mpsc::channel(2);
        _ = sender.try_send(Body::Hello(Hello {
            version: PEER_PROTOCOL_VERSION,
            cluster_digest: self.handle.node.cluster.digest.0.to_vec(),
            data_id: hex::decode(&self.handle.label.id).unwrap_or_default(),
            rejoined: self.handle.label.rejoined,
            progress: self.handle.durable.borrow().progress(),
        }));
        (sender, ReceiverStream::new(receiver).map(|body| Some(Frame { body: Some(body) })))
    }

    /// Runs a link to its end, and returns why it ended if that is news to the engine.
    async fn run(
        &self,
        peer: NodeId,
        inbound: impl Stream<Item = Result<Option<Frame>, Status>> + Unpin,
        outbound: mpsc::Sender<Body>,
    ) -> String {
        let mut inbound = inbound.map_ok(|frame| frame.and_then(|frame| frame.body));
        let hello = match timeout(KEEPALIVE_TIMEOUT, inbound.next()).await {
            Ok(Some(Ok(Some(Body::Hello(hello))))) => hello,
            Ok(other) => return self.ending(peer, other),
            Err(_) => return "it sent no hello".to_owned(),
        };
        let ((queue, mut queued), queued_bytes) =
            (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let dropped = self.handle.node.stop.child_token();
        let link =
            Link { queue, queued_bytes: queued_bytes.clone(), guard: dropped.clone().drop_guard() };
        self.handle.send(Input::Linked(peer, hello, link));

        // The engine's first word is a refusal or records, and nothing is read before it.
        let accepted = CancellationToken::new();
        let send = async {
            while let Some(body) = queued.recv().await {
                if let Body::Records(frame) = &body {
                    queued_bytes.fetch_sub(frame.len() + FRAME_OVERHEAD_BYTES, Ordering::Relaxed);
                    accepted.cancel();
                }
                // If the stream is gone, the reading half finds out why.
                _ = outbound.send(body).await;
            }
            // Time for a refusal to arrive.
            sleep(Duration::from_millis(500)).await;
        };
        let receive = async {
            accepted.cancelled().await;
            self.receive(peer, inbound, &dropped).await
        };
        tokio::select! {
            why = receive => why,
            () = send => String::new(),
            () = dropped.cancelled() => String::new(),
        }
    }

    async fn receive(
        &self,
        peer: NodeId,
        mut inbound: impl Stream<Item = Result<Option<Body>, Status>> + Unpin,
        dropped: &CancellationToken,
    ) -> String {
        let Bounds { inbox, allowance } = &self.bounds[peer.index()];
        loop {
            allowance.wait().await;
            let records = match inbound.next().await {
                Some(Ok(Some(Body::Records(records)))) => records,
                other => return self.ending(peer, other),
            };
            // Small records cost the engine far more than their bytes.
            let cost = records.len() + 16 * records.len().min(16 << 10) + 2 * FRAME_OVERHEAD_BYTES;
            let Ok(permit) = inbox.clone().acquire_many_owned(cost as u32).await else {
                return String::new();
            };
            let link_dropped = dropped.clone();
            let frame = Inbound { records, permit, link_dropped, allowance: allowance.clone() };
            self.handle.send(Input::Frame(peer, frame));
        }
    }

    /// Why a stream that yielded this is over.
    fn ending(&self, peer: NodeId, item: Option<Result<Option<Body>, Status>>) -> String {
        let (kind, why) = match item {
            None => return "it closed the link".to_owned(),
            Some(Ok(Some(Body::Refusal(why)))) => {
                return format!("it refuses this node: {}", one_line(&why));
            }
            Some(Ok(_)) => ("malformed_frame", "it sent a frame out of turn".to_owned()),
            Some(Err(status)) if status.code() == Code::OutOfRange => (
                "oversized_frame",
                format!("its frame size is over the limit of {MAX_FRAME_BYTES} bytes"),
            ),
            Some(Err(status)) if status.message().starts_with("failed to decode") => {
                ("malformed_frame", describe(&status))
            }
            Some(Err(status)) => return describe(&status),
        };
        self.handle.send(Input::Fault(peer, kind));
        why
    }
}

#[tonic::async_trait]
impl PeerService for Links {
    type LinkStream = BoxStream<'static, Result<LinkResponse, Status>>;

    async fn link(
        &self,
        request: Request<Streaming<LinkRequest>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let peer = listener::caller(&request)?;
        if peer == self.handle.node.me {
            return Err(Status::failed_precondition(
                "this node has the caller's name; check the addresses in cluster.toml",
            ));
        }
        let (links, (outbound, frames)) = (self.clone(), self.outbound());
        tokio::spawn(async move {
            let why = links
                .run(peer, request.into_inner().map_ok(|request| request.frame), outbound)
                .await;
            links.handle.send(Input::Unlinked(peer, why));
        });
        Ok(Response::new(frames.map(|frame| Ok(LinkResponse { frame })).boxed()))
    }
}

//! What waits to be sent on a link.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use asymbft_proto::v1::frame::Body;
use asymbft_trust::NodeId;
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

/// What may wait to be sent to one peer. Past that the link is dropped, and resync makes up for it.
const QUEUE_BYTES: usize = 16 << 20;
/// What a queued frame costs beside its own bytes.
pub(crate) const FRAME_OVERHEAD_BYTES: usize = 64;

/// The engine's end of a link. Dropping it ends the link.
pub(crate) struct Queue {
    pub(crate) peer: NodeId,
    bodies: mpsc::UnboundedSender<Body>,
    bytes: Arc<AtomicUsize>,
    guard: DropGuard,
}

/// The socket's end.
pub(crate) struct Drain {
    bodies: mpsc::UnboundedReceiver<Body>,
    bytes: Arc<AtomicUsize>,
}

impl Queue {
    /// Dropping the queue cancels `dropped`.
    pub(crate) fn new(peer: NodeId, dropped: CancellationToken) -> (Self, Drain) {
        let ((sender, bodies), bytes) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let drain = Drain { bodies, bytes: bytes.clone() };
        (Self { peer, bodies: sender, bytes, guard: dropped.drop_guard() }, drain)
    }

    /// Queues a frame, and says whether there was room.
    pub(crate) fn send(&self, frame: Bytes) -> bool {
        let queued = self.bytes.fetch_add(frame.len() + FRAME_OVERHEAD_BYTES, Relaxed);
        _ = self.bodies.send(Body::Records(frame));
        queued < QUEUE_BYTES
    }

    /// Ends the link, and tells the peer why.
    pub(crate) fn refuse(self, why: String) {
        _ = self.bodies.send(Body::Refusal(why));
        self.guard.disarm();
    }
}

impl Drain {
    pub(crate) async fn next(&mut self) -> Option<Body> {
        let body = self.bodies.recv().await?;
        if let Body::Records(frame) = &body {
            self.bytes.fetch_sub(frame.len() + FRAME_OVERHEAD_BYTES, Relaxed);
        }
        Some(body)
    }
}

//! The bodies of a client's call, charged to its account.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame, SizeHint};
use tokio::sync::oneshot;
use tonic::Status;
use tonic::body::Body;

use super::memory::{Account, Held};

/// A flag for compression, and the message's length.
pub(super) const PREFIX_BYTES: usize = 5;
/// The most by which deflate shrinks a message, and the largest that any service unpacks.
const MAX_RATIO: usize = 1032;
const MAX_UNPACKED_BYTES: usize = 4 << 20;
/// An answer goes out in pieces of this size, each of which shows that its caller still reads.
const PIECE_BYTES: usize = 64 << 10;
/// Smaller frames are bounded by the connection's own buffer.
const LARGE_BYTES: usize = 16 << 10;

type Polled = Poll<Option<Result<Frame<Bytes>, Status>>>;

/// A request in gRPC. Its decoder keeps room for the largest message so far, beside a decoded copy.
pub(super) struct Messages {
    body: Body,
    held: Held,
    prefix: Vec<u8>,
    /// How much of the current message has come.
    read: usize,
}

impl Messages {
    pub(super) fn new(body: Body, account: &Account) -> Self {
        Self { body, held: account.hold(0), prefix: Vec::new(), read: 0 }
    }

    /// Follows the messages through `data`, and returns the most room that one of them needs.
    fn follow(&mut self, mut data: &[u8]) -> usize {
        let mut most = 0;
        while !data.is_empty() {
            let (start, rest) = data.split_at((PREFIX_BYTES - self.prefix.len()).min(data.len()));
            self.prefix.extend_from_slice(start);
            let [flag, a, b, c, d] = self.prefix[..] else { break };
            let length = u32::from_be_bytes([a, b, c, d]) as usize;
            let part = (length - self.read).min(rest.len());
            (self.read, data) = (self.read + part, &rest[part..]);
            most = most.max(self.read);
            if self.read == length {
                let unpacked = length.saturating_mul(MAX_RATIO).min(MAX_UNPACKED_BYTES);
                most = most.max(length + if flag == 0 { length } else { 2 * unpacked });
                self.prefix.clear();
                self.read = 0;
            }
        }
        most
    }
}

impl HttpBody for Messages {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            let room = self.follow(data);
            self.held.raise(room);
        }
        Poll::Ready(frame)
    }
}

/// An answer. A large frame is charged until its last byte is written, and the next waits for that.
pub(super) struct Answers {
    body: Body,
    account: Account,
    /// What is left of a large frame.
    rest: Bytes,
    written: Option<oneshot::Receiver<()>>,
    /// What the call costs by being open.
    _call: Held,
}

struct Charged {
    data: Bytes,
    _until_written: (Held, oneshot::Sender<()>),
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Answers {
    pub(super) fn new(body: Body, account: Account, call: Held) -> Self {
        Self { body, account, rest: Bytes::new(), written: None, _call: call }
    }
}

impl HttpBody for Answers {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if self.rest.is_empty() {
            if let Some(written) = &mut self.written {
                _ = ready!(Pin::new(written).poll(cx));
                self.written = None;
            }
            let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
            self.account.touch();
            let data = match frame.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(data))) if data.len() >= LARGE_BYTES => data,
                other => {
                    let whole = |frame: Result<_, _>| frame.map_or_else(|frame| frame, Frame::data);
                    return Poll::Ready(other.map(|frame| frame.map(whole)));
                }
            };
            let (held, (sender, written)) = (self.account.hold(data.len()), oneshot::channel());
            self.rest = Bytes::from_owner(Charged { data, _until_written: (held, sender) });
            self.written = Some(written);
        }
        self.account.touch();
        let piece = match self.rest.len() > PIECE_BYTES {
            true => self.rest.split_to(PIECE_BYTES),
            false => std::mem::take(&mut self.rest),
        };
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.written.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact().map(|bytes| bytes + self.rest.len() as u64);
        exact.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

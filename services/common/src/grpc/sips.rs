//! A socket that is read a little at a time.
//!
//! h2 reads for as long as there is something to read, and after a pause that can be megabytes of
//! tiny frames and cancelled calls. Between sips they are dealt with, and other tasks get a turn.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A sip ends with the read that reaches this size.
pub(super) const SIP_BYTES: usize = 64 << 10;

/// Counts what is read. Only the connection's own task uses it.
pub(super) struct Meter {
    read: AtomicU64,
    allowed: AtomicU64,
}

impl Meter {
    pub(super) fn bytes_read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    pub(super) fn allow_sip(&self) {
        self.allowed.store(self.bytes_read() + SIP_BYTES as u64, Relaxed);
    }
}

pub(super) struct Sips<S> {
    socket: S,
    meter: Arc<Meter>,
}

impl<S> Sips<S> {
    /// The first sip is allowed already.
    pub(super) fn new(socket: S) -> (Self, Arc<Meter>) {
        let meter = Arc::new(Meter { read: 0.into(), allowed: (SIP_BYTES as u64).into() });
        (Self { socket, meter: meter.clone() }, meter)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Sips<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.meter.bytes_read() >= self.meter.allowed.load(Relaxed) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buf))?;
        self.meter.read.fetch_add((buf.filled().len() - before) as u64, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Sips<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

//! One HTTP/2 connection, from its preface to its end.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong, Reason, RecvStream};
use tokio::time::{sleep, timeout};
use tonic::body::Body;
use tonic::codegen::http::Request;

use super::call;
use super::inbound::{self, Packer};
use super::port::{Party, Port};
use super::sips::{Meter, SIP_BYTES, Sips};
use crate::keepalive::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use crate::listener::Connection;

/// A call with more metadata fails alone. Four times as much ends the connection.
pub(super) const MAX_HEADER_BYTES: u32 = 16 << 10;
/// The size of the frame that cancels a call.
const RESET_FRAME_BYTES: usize = 13;

type Http2 = h2::server::Connection<Sips<Connection>, Bytes>;

/// What a port allows each connection.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Open calls. Further ones wait at the caller.
    pub calls: u32,
    /// What one call may send beyond what its service has read.
    pub call_window_bytes: u32,
    /// The same for all calls together. Calls that wait hold up the others once they fill it.
    pub connection_window_bytes: u32,
    /// How long the connection may be silent before it is pinged.
    pub ping_interval: Duration,
    /// How long the answer to a ping may take.
    pub ping_timeout: Duration,
    /// How long a call may wait for its answer to begin, unless it asks for less.
    pub call_timeout: Option<Duration>,
}

impl Limits {
    /// For a port on which members open up to `calls` calls.
    pub fn for_members(calls: u32, window_bytes: u32) -> Self {
        Self {
            calls,
            call_window_bytes: window_bytes,
            connection_window_bytes: window_bytes,
            ping_interval: KEEPALIVE_INTERVAL,
            ping_timeout: KEEPALIVE_TIMEOUT,
            call_timeout: None,
        }
    }

    fn builder(&self) -> Builder {
        let mut builder = Builder::new();
        builder
            .max_concurrent_streams(self.calls)
            .initial_window_size(self.call_window_bytes)
            .initial_connection_window_size(self.connection_window_bytes)
            .max_header_list_size(MAX_HEADER_BYTES)
            // These two guard memory, as the sips do: frames are packed and calls are accepted
            // after each. The budget also pays for every late frame of a call that has ended.
            .data_frame_budget(usize::MAX)
            .max_pending_accept_reset_streams(2 * SIP_BYTES / RESET_FRAME_BYTES)
            // This one counts over the connection's life, so any number would end it some day.
            .max_local_error_reset_streams(None);
        builder
    }
}

struct Session<'a> {
    port: &'a Port,
    party: &'a Party,
    http2: Http2,
    meter: &'a Meter,
    packers: FuturesUnordered<Packer>,
}

impl Port {
    pub(super) async fn serve_http2(&self, party: &Party, connection: Connection) {
        let mut dismissed = pin!(party.dismissed());
        let (socket, meter) = Sips::new(connection);
        let preface = timeout(self.limits.ping_timeout, self.limits.builder().handshake(socket));
        let greeted = tokio::select! {
            greeted = preface => greeted,
            () = &mut dismissed => return,
            () = self.stop.cancelled() => return,
        };
        let Ok(Ok(mut http2)): Result<Result<Http2, _>, _> = greeted else { return };
        let Some(pings) = http2.ping_pong() else { return };

        let packers = FuturesUnordered::new();
        let mut session = Session { port: self, party, http2, meter: &meter, packers };
        let mut dead = pin!(self.until_dead(pings, &meter));
        let mut stop = pin!(self.stop.cancelled().fuse());
        loop {
            tokio::select! {
                biased;
                () = poll_fn(|cx| session.poll(cx)) => return,
                () = &mut dead => break,
                () = &mut dismissed => break,
                () = &mut stop => session.http2.graceful_shutdown(),
            }
        }
        // If the socket takes it, the caller learns which of its calls are safe to repeat.
        session.http2.abrupt_shutdown(Reason::NO_ERROR);
        _ = poll_fn(|cx| Poll::Ready(session.http2.poll_closed(cx))).await;
    }

    /// Only a silent connection is pinged, since on a busy one the answer can queue for long.
    async fn until_dead(&self, mut pings: PingPong, meter: &Meter) {
        let mut is_pinged = false;
        loop {
            let before = meter.bytes_read();
            sleep(self.limits.ping_interval).await;
            if meter.bytes_read() != before {
                continue;
            }
            // On a thin line the ping can queue behind what this side sends, so any byte will do.
            if !is_pinged || poll_fn(|cx| Poll::Ready(pings.poll_pong(cx))).await.is_ready() {
                _ = pings.send_ping(Ping::opaque());
            }
            let pong = timeout(self.limits.ping_timeout, poll_fn(|cx| pings.poll_pong(cx))).await;
            is_pinged = pong.is_err();
            if !matches!(pong, Ok(Ok(_))) && meter.bytes_read() == before {
                return;
            }
        }
    }
}

impl Session<'_> {
    /// Reads one sip and leaves none of it with h2. It is ready when the connection has ended.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.meter.allow_sip();
        let progress = loop {
            match self.http2.poll_accept(cx) {
                Poll::Ready(Some(Ok((request, respond)))) => self.start(request, respond),
                Poll::Ready(Some(Err(error))) => {
                    tracing::debug!("a connection has failed: {error}");
                    break Poll::Ready(());
                }
                Poll::Ready(None) => break Poll::Ready(()),
                Poll::Pending => break Poll::Pending,
            }
        };
        while let Poll::Ready(Some(())) = self.packers.poll_next_unpin(cx) {}
        progress
    }

    fn start(&mut self, request: Request<RecvStream>, respond: SendResponse<Bytes>) {
        let is_grpc = self.port.is_grpc(&request);
        let (head, frames) = request.into_parts();
        let account = self.port.account();
        let (packer, mut body) = inbound::split(frames, &account);
        self.packers.push(packer);
        let linger = (!is_grpc).then(|| body.linger());
        let request = Request::from_parts(head, Body::new(body));
        let asked = call::patience(request.headers()).filter(|_| is_grpc);
        let patience = asked.into_iter().chain(self.port.limits.call_timeout).min();
        let (response, open_call) = self.port.start(self.party, request, account.clone());
        tokio::spawn(async move {
            // An error here is the caller's hanging up.
            _ = call::answer(response, patience, respond, account).await;
            drop(open_call);
            if let Some(linger) = linger {
                linger.await;
            }
        });
    }
}

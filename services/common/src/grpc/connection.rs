//! One HTTP/2 connection, from its preface to its end.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong, Reason, RecvStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::codegen::http::Request;
use tonic::service::Routes;
use tower::ServiceExt;
use tracing::Instrument;

use super::call;
use super::inbound::{self, Packer};
use super::sips::{Meter, SIP_BYTES, Sips};
use crate::keepalive::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use crate::listener::{Caller, Connection};
use crate::seats::Seat;
use crate::telemetry::Telemetry;

/// A call with more metadata fails alone. Four times as much ends the connection.
const MAX_HEADER_BYTES: u32 = 16 << 10;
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

/// Every request has this among its extensions. It ends the request's connection, which is the only
/// way to be rid of a stream that the caller does not read.
#[derive(Clone, Debug, Default)]
pub struct HangUp(CancellationToken);

impl HangUp {
    /// Ends the connection, with all its calls.
    pub fn now(&self) {
        self.0.cancel();
    }
}

/// Every request has this among its extensions too. It bounds the costly calls of one connection,
/// so that they leave room for those of others.
#[derive(Clone, Debug)]
pub struct Turns(pub Arc<Semaphore>);

impl Turns {
    /// How many a connection has.
    pub const COUNT: usize = 256;
}

impl Default for Turns {
    fn default() -> Self {
        Self(Semaphore::new(Self::COUNT).into())
    }
}

/// What the connections of a port share.
pub(super) struct Port {
    pub(super) routes: Routes,
    pub(super) limits: Limits,
    pub(super) telemetry: Telemetry,
    pub(super) traced: &'static [&'static str],
    pub(super) stop: CancellationToken,
}

struct Session<'a> {
    port: &'a Port,
    http2: Http2,
    meter: &'a Meter,
    caller: Caller,
    hang_up: &'a HangUp,
    turns: Turns,
    seat: Option<&'a Arc<Seat>>,
    packers: FuturesUnordered<Packer>,
}

impl Port {
    pub(super) async fn serve(self: Arc<Self>, connection: Connection) {
        let (caller, seat) = (connection.caller, connection.seat.clone());
        let mut evicted = pin!(async {
            match &seat {
                Some(seat) => seat.evicted().await,
                None => pending().await,
            }
        });
        let (socket, meter) = Sips::new(connection);
        let preface = timeout(self.limits.ping_timeout, self.limits.builder().handshake(socket));
        let greeted = tokio::select! {
            greeted = preface => greeted,
            () = &mut evicted => return,
            () = self.stop.cancelled() => return,
        };
        let Ok(Ok(mut http2)): Result<Result<Http2, _>, _> = greeted else { return };
        let Some(pings) = http2.ping_pong() else { return };

        let (packers, seat) = (FuturesUnordered::new(), seat.as_ref());
        let (hang_up, turns) = (&HangUp::default(), Turns::default());
        let mut session =
            Session { port: &self, http2, meter: &meter, caller, hang_up, turns, seat, packers };
        let mut hung_up = pin!(hang_up.0.cancelled());
        let mut dead = pin!(self.until_dead(pings, &meter));
        let mut stop = pin!(self.stop.cancelled().fuse());
        loop {
            tokio::select! {
                biased;
                () = poll_fn(|cx| session.poll(cx)) => return,
                () = &mut dead => break,
                () = &mut hung_up => break,
                () = &mut evicted => break,
                () = &mut stop => session.http2.graceful_shutdown(),
            }
        }
        // If the socket takes it, the caller learns which of its calls are safe to repeat.
        session.http2.abrupt_shutdown(Reason::NO_ERROR);
        _ = poll_fn(|cx| Poll::Ready(session.http2.poll_closed(cx))).await;
    }

    /// Only a silent connection is pinged, since on a busy one the answer can queue for long.
    async fn until_dead(&self, mut pings: PingPong, meter: &Meter) {
        loop {
            let before = meter.bytes_read();
            sleep(self.limits.ping_interval).await;
            if meter.bytes_read() == before {
                let pong = timeout(self.limits.ping_timeout, pings.ping(Ping::opaque())).await;
                if !matches!(pong, Ok(Ok(_))) {
                    return;
                }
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

    fn start(&mut self, request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
        let open_call = match self.seat.map(Seat::open_call).transpose() {
            Ok(open_call) => open_call,
            Err(status) => return drop(respond.send_response(status.into_http(), true)),
        };
        let (head, frames) = request.into_parts();
        let mut request = Request::from_parts(head, ());
        request.extensions_mut().insert(self.caller);
        request.extensions_mut().insert(self.hang_up.clone());
        request.extensions_mut().insert(self.turns.clone());
        let span = self.port.telemetry.rpc_span(&request, self.port.traced);
        let patience = call::patience(request.headers())
            .into_iter()
            .chain(self.port.limits.call_timeout)
            .min();
        let (packer, body) = inbound::split(frames);
        self.packers.push(packer);
        let response = self.port.routes.clone().oneshot(request.map(|()| body)).instrument(span);
        tokio::spawn(async move {
            // An error here is the caller's hanging up.
            _ = call::answer(response, patience, respond).await;
            drop(open_call);
        });
    }
}

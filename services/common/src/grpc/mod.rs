//! Serves gRPC so that waiting never costs a caller its connection.
//!
//! h2 keeps each unread DATA frame apart, at some 256 bytes apiece, and ends a connection that has
//! too many. A stream of small messages that is made to wait gets there long before its window is
//! full. The cure is to take frames from h2 at once, pack them, and open the window only as the
//! service reads. hyper ties the two together, so this module drives h2 itself, in place of tonic's
//! server. Routing and the gRPC encoding remain tonic's.

mod call;
mod connection;
mod inbound;
mod sips;

use std::io;
use std::sync::Arc;

use futures_util::{Stream, StreamExt};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use self::connection::Port;
pub use self::connection::{HangUp, Limits, Turns};
use crate::listener::Connection;
use crate::telemetry::Telemetry;

/// Makes a generated service take compressed requests. Its answers stay uncompressed.
#[doc(hidden)]
#[macro_export]
macro_rules! accepting_compression {
    ($service:expr) => {
        $service
            .accept_compressed(::tonic::codec::CompressionEncoding::Gzip)
            .accept_compressed(::tonic::codec::CompressionEncoding::Deflate)
    };
}

/// The services of one port.
pub struct Server {
    /// What it serves.
    pub routes: Routes,
    /// What it allows each connection.
    pub limits: Limits,
    /// Where spans go.
    pub telemetry: Telemetry,
    /// The methods whose calls get a span.
    pub traced: &'static [&'static str],
}

impl Server {
    /// Serves until `stop`, and then until the open calls have ended.
    pub async fn serve(
        self,
        mut incoming: impl Stream<Item = io::Result<Connection>> + Unpin,
        stop: CancellationToken,
    ) {
        let Self { routes, limits, telemetry, traced } = self;
        let port = Arc::new(Port { routes: routes.prepare(), limits, telemetry, traced, stop });
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(Ok(connection)) = incoming.next() => {
                    connections.spawn(port.clone().serve(connection));
                }
                Some(_) = connections.join_next() => {}
                () = port.stop.cancelled() => break,
            }
        }
        drop(incoming);
        while connections.join_next().await.is_some() {}
    }
}

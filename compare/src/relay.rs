//! Servers on loopback that stand in for a slow network and for a trace collector.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Result;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep_until};
use tonic::{Request, Response, Status};

use crate::process::block_on;

/// The one-way delay between organisations that are far apart.
pub(crate) const FAR: Duration = Duration::from_millis(50);

/// Runs a server on a free port for as long as this program runs, and returns the port.
fn serve<F: Future<Output = Result<()>>>(
    server: impl FnOnce(TcpListener) -> F + Send + 'static,
) -> Result<u16> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let port = listener.local_addr()?.port();
    std::thread::spawn(move || block_on(async { server(TcpListener::from_std(listener)?).await }));
    Ok(port)
}

/// A way to `port` on which bytes take `delay` in each direction.
pub(crate) fn delayed(port: u16, delay: Duration) -> Result<u16> {
    if delay.is_zero() {
        return Ok(port);
    }
    serve(async move |listener| {
        loop {
            let (near, _) = listener.accept().await?;
            let Ok(far) = TcpStream::connect(("127.0.0.1", port)).await else { continue };
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
            forward(from_near, to_far, delay);
            forward(from_far, to_near, delay);
        }
    })
}

fn forward(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            _ = sender.send((Instant::now() + delay, buffer[..length].to_vec()));
        }
    });
    tokio::spawn(async move {
        while let Some((due, bytes)) = receiver.recv().await {
            sleep_until(due).await;
            _ = to.write_all(&bytes).await;
        }
    });
}

/// Counts the spans that it is sent.
#[derive(Clone, Default)]
pub(crate) struct Collector(pub(crate) Arc<AtomicUsize>);

impl Collector {
    pub(crate) fn serve(self) -> Result<u16> {
        serve(async |listener| {
            let incoming =
                tonic::transport::server::TcpIncoming::from(listener).with_nodelay(Some(true));
            Ok(tonic::transport::Server::builder()
                .serve_with_incoming(TraceServiceServer::new(self), incoming)
                .await?)
        })
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        let scopes =
            request.get_ref().resource_spans.iter().flat_map(|resource| &resource.scope_spans);
        self.0.fetch_add(scopes.map(|scope| scope.spans.len()).sum(), Ordering::Relaxed);
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

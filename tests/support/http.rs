//! A client of plain HTTP, as an application without gRPC would be.

use std::sync::Arc;

use axum::body::{Body, BodyDataStream};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use hyper::client::conn::{http1, http2};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Bed;

pub(crate) const JSON: (&str, &str) = ("content-type", "application/json");

/// Makes a new connection for each request.
#[derive(Clone)]
pub(crate) struct Http {
    node: String,
    address: String,
    tls: Option<ClientConfig>,
    is_http2: bool,
}

impl Http {
    pub(crate) fn new(bed: &Bed, node: &str) -> Self {
        let address = bed.addresses[node].0.clone();
        Self { node: node.to_owned(), address, tls: None, is_http2: false }
    }

    pub(crate) fn http2(self) -> Self {
        Self { is_http2: true, ..self }
    }

    /// Shows `stem.crt` and `stem.key` of the cluster's folder.
    pub(crate) fn with_tls(self, bed: &Bed, stem: &str) -> Self {
        let certificate = |path: String| CertificateDer::from_pem_file(bed.path(path)).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate(format!("{}/authority.crt", self.node))).unwrap();
        let key = PrivateKeyDer::from_pem_file(bed.path(format!("{stem}.key"))).unwrap();
        #[allow(deprecated, reason = "it is the provider that the product has")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.unwrap().with_root_certificates(roots);
        let config = config.with_client_auth_cert(vec![certificate(format!("{stem}.crt"))], key);
        Self { tls: Some(config.unwrap()), ..self }
    }

    pub(crate) async fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> anyhow::Result<Response<Body>> {
        let uri =
            if self.is_http2 { format!("http://{}{path}", self.address) } else { path.into() };
        let request = Request::builder().method(method).uri(uri).header("host", &self.address);
        let request = headers.iter().fold(request, |all, &(name, value)| all.header(name, value));
        let (request, socket) =
            (request.body(body.into())?, TcpStream::connect(&self.address).await?);
        let Some(mut config) = self.tls.clone() else { return self.over(socket, request).await };
        config.alpn_protocols = vec![if self.is_http2 { "h2" } else { "http/1.1" }.into()];
        let connector = TlsConnector::from(Arc::new(config));
        self.over(connector.connect(self.node.clone().try_into()?, socket).await?, request).await
    }

    async fn over(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        request: Request<Body>,
    ) -> anyhow::Result<Response<Body>> {
        let response = if self.is_http2 {
            let (mut sender, connection) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        } else {
            let (mut sender, connection) = http1::handshake(TokioIo::new(socket)).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        };
        Ok(response.map(Body::new))
    }

    /// Posts JSON to a method such as `LogService/Submit`. Returns the status and all lines.
    pub(crate) async fn post(&self, method: &str, body: impl Into<Body>) -> (u16, Vec<Value>) {
        let response = self.send("POST", &format!("/asymbft.v1.{method}"), &[JSON], body).await;
        read(response.unwrap()).await
    }
}

pub(crate) async fn read(response: Response<Body>) -> (u16, Vec<Value>) {
    (response.status().as_u16(), lines(response).try_collect().await.unwrap())
}

/// Each line of the body, as soon as it has come.
pub(crate) fn lines(response: Response<Body>) -> BoxStream<'static, Result<Value, axum::Error>> {
    let start: (BodyDataStream, Vec<u8>) = (response.into_body().into_data_stream(), Vec::new());
    let lines = stream::try_unfold(start, async |(mut chunks, mut unread)| {
        loop {
            if let Some(end) = unread.iter().position(|&byte| byte == b'\n') {
                let rest = unread.split_off(end + 1);
                return Ok(Some((serde_json::from_slice(&unread).unwrap(), (chunks, rest))));
            }
            let Some(chunk) = chunks.try_next().await? else { return Ok(None) };
            unread.extend_from_slice(&chunk);
        }
    });
    lines.boxed()
}

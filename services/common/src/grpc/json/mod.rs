//! Calls in JSON, which become gRPC calls to the same routes and so meet the same checks.
//!
//! A unary call is that of the Connect protocol. A stream, in either direction, is one JSON value
//! per line. All that is known of the messages comes from their descriptors.

mod answers;
mod requests;

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};
use prost_reflect::{DescriptorPool, MethodDescriptor};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::header::{ALLOW, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use tonic::codegen::http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use tonic::service::Routes;
use tower::ServiceExt;

pub(super) use self::answers::refusal;
use super::memory::Account;
use super::pages;

const JSON: &str = "application/json";

/// The methods that take JSON.
pub struct Json {
    pool: DescriptorPool,
    /// By path, each with the size of its largest request.
    methods: HashMap<String, (MethodDescriptor, usize)>,
}

impl Json {
    /// Knows the messages in these encoded sets of descriptors, and serves nothing yet.
    pub fn new(descriptor_sets: &[&[u8]]) -> Result<Self> {
        let mut pool = DescriptorPool::new();
        descriptor_sets.iter().try_for_each(|set| pool.decode_file_descriptor_set(*set))?;
        Ok(Self { pool, methods: HashMap::new() })
    }

    /// Serves all methods of a service, with requests of up to `max_bytes` of JSON.
    pub fn add(&mut self, service: &str, max_bytes: usize) -> Result<()> {
        let found = self.pool.get_service_by_name(service);
        for method in found.with_context(|| format!("{service} has no descriptor"))?.methods() {
            self.methods.insert(format!("/{service}/{}", method.name()), (method, max_bytes));
        }
        Ok(())
    }

    pub(super) async fn serve(&self, routes: Routes, request: Request<Body>) -> Response<Body> {
        if let Some(refusal) = misdirected(&request) {
            return refusal;
        }
        self.call(routes, request).await.unwrap_or_else(|status| refusal(&status))
    }

    async fn call(&self, routes: Routes, request: Request<Body>) -> Result<Response<Body>, Status> {
        let (mut head, body) = request.into_parts();
        let (method, max_bytes) = self.methods.get(head.uri.path()).ok_or_else(|| {
            Status::unimplemented(
                "there is no such method; the path is like /asymbft.v1.ConsensusService/Status",
            )
        })?;
        if head.headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
            return Err(Status::unimplemented("JSON cannot be compressed; send it as it is"));
        }
        let patience = patience(&head.headers)?;
        let length = number(&head.headers, CONTENT_LENGTH.as_str());
        head.headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/grpc"))]);
        let account = head.extensions.get::<Account>().cloned().unwrap_or_default();
        let answer = async {
            let frames = match method.is_client_streaming() {
                true => requests::lines(body, method.input(), *max_bytes, &account),
                false => {
                    requests::whole(body, length, method.input(), *max_bytes, &account).await?
                }
            };
            let Ok(response) = routes.oneshot(Request::from_parts(head, frames)).await;
            let response = pages::unpack(response);
            match method.is_server_streaming() {
                true => answers::lines(response, method.output()),
                false => answers::whole(response, method.output()).await,
            }
        };
        let Some(patience) = patience else { return answer.await };
        tokio::time::timeout(patience, answer).await.map_err(|_| {
            Status::deadline_exceeded("connect-timeout-ms has passed; what was taken stands")
        })?
    }
}

/// The answer to what is no call at all.
fn misdirected(request: &Request<Body>) -> Option<Response<Body>> {
    let content = request.headers().get(CONTENT_TYPE).and_then(|content| content.to_str().ok());
    let content = content.and_then(|content| content.split(';').next()).unwrap_or_default();
    let (code, why) = if request.method() != Method::POST {
        let why = "this is asymbft's client port, which takes gRPC, or a POST with JSON to a path \
                   like /asymbft.v1.ConsensusService/Status";
        (StatusCode::METHOD_NOT_ALLOWED, why)
    } else if !content.trim().eq_ignore_ascii_case(JSON) {
        let why = "the content type must be application/json; with curl, use --json in place of -d";
        (StatusCode::UNSUPPORTED_MEDIA_TYPE, why)
    } else {
        return None;
    };
    let mut response = refusal(&Status::invalid_argument(why));
    *response.status_mut() = code;
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
    Some(response)
}

fn number(headers: &HeaderMap, name: &str) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// How long the caller will wait for the answer to begin.
fn patience(headers: &HeaderMap) -> Result<Option<Duration>, Status> {
    const NAME: &str = "connect-timeout-ms";
    match number(headers, NAME) {
        None if headers.contains_key(NAME) => {
            Err(Status::invalid_argument(format!("{NAME} must be a whole number")))
        }
        milliseconds => Ok(milliseconds.map(Duration::from_millis)),
    }
}

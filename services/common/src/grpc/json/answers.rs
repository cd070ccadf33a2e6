//! A gRPC answer as JSON.

use std::convert::Infallible;
use std::future::ready;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http_body::Frame;
use http_body_util::BodyStream;
use prost_reflect::{DynamicMessage, MessageDescriptor, SerializeOptions};
use serde_json::{Value, json};
use tonic::body::Body;
use tonic::codegen::http::header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use tonic::codegen::http::{HeaderMap, HeaderValue, Response, StatusCode};
use tonic::{Code, Status};

use super::JSON;
use crate::grpc::charged::PREFIX_BYTES;

/// One line for each message in a frame. The services put only whole messages into one.
fn to_lines(mut frame: Bytes, output: &MessageDescriptor) -> Result<Vec<u8>, Status> {
    let mut lines = Vec::new();
    while let Some(&[_, a, b, c, d]) = frame.first_chunk() {
        let end = PREFIX_BYTES + u32::from_be_bytes([a, b, c, d]) as usize;
        let bytes = frame.split_to(end.min(frame.len())).slice(PREFIX_BYTES..);
        let message = DynamicMessage::decode(output.clone(), bytes);
        // Without defaults, position 0 would be `{}`.
        let options = SerializeOptions::new().skip_default_fields(false);
        message
            .map_err(|error| Status::internal(error.to_string()))?
            .serialize_with_options(&mut serde_json::Serializer::new(&mut lines), &options)
            .map_err(|error| Status::internal(error.to_string()))?;
        lines.push(b'\n');
    }
    lines.shrink_to_fit();
    Ok(lines)
}

fn failure(headers: &HeaderMap) -> Option<Status> {
    Status::from_header_map(headers).filter(|status| status.code() != Code::Ok)
}

fn decode(
    response: Response<Body>,
    output: MessageDescriptor,
) -> Result<impl Stream<Item = Result<Vec<u8>, Status>> + Unpin + use<>, Status> {
    let (head, body) = response.into_parts();
    let lines = BodyStream::new(body).filter_map(move |frame| {
        ready(match frame.map(Frame::into_data) {
            Ok(Ok(data)) => Some(to_lines(data, &output)),
            Ok(Err(last)) => last.trailers_ref().and_then(failure).map(Err),
            Err(status) => Some(Err(status)),
        })
    });
    failure(&head.headers).map_or(Ok(lines), Err)
}

fn respond(content: &'static str, body: axum::body::Body) -> Response<Body> {
    let mut response = Response::new(Body::new(body));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub(super) async fn whole(
    response: Response<Body>,
    output: MessageDescriptor,
) -> Result<Response<Body>, Status> {
    let line = decode(response, output)?.next().await;
    Ok(respond(JSON, line.ok_or_else(|| Status::internal("the answer is missing"))??.into()))
}

/// One line per message, at the reader's pace. An error is the last line.
pub(super) fn lines(
    response: Response<Body>,
    output: MessageDescriptor,
) -> Result<Response<Body>, Status> {
    let lines = decode(response, output)?.scan(false, |has_failed, line| {
        let is_over = std::mem::replace(has_failed, line.is_err());
        let last = |status| format!("{}\n", json!({ "error": error(&status) })).into_bytes();
        ready((!is_over).then(|| Ok::<_, Infallible>(line.unwrap_or_else(last))))
    });
    Ok(respond("application/x-ndjson", axum::body::Body::from_stream(lines)))
}

pub(in crate::grpc) fn refusal(status: &Status) -> Response<Body> {
    let mut response = respond(JSON, format!("{}\n", error(status)).into());
    *response.status_mut() = StatusCode::from_u16(meaning(status.code()).1).unwrap_or_default();
    response
}

fn error(status: &Status) -> Value {
    json!({ "code": meaning(status.code()).0, "message": status.message() })
}

/// The name and the HTTP status that the Connect protocol gives a code.
fn meaning(code: Code) -> (&'static str, u16) {
    match code {
        Code::Cancelled => ("canceled", 499),
        Code::Ok | Code::Unknown => ("unknown", 500),
        Code::InvalidArgument => ("invalid_argument", 400),
        Code::DeadlineExceeded => ("deadline_exceeded", 504),
        Code::NotFound => ("not_found", 404),
        Code::AlreadyExists => ("already_exists", 409),
        Code::PermissionDenied => ("permission_denied", 403),
        Code::ResourceExhausted => ("resource_exhausted", 429),
        Code::FailedPrecondition => ("failed_precondition", 400),
        Code::Aborted => ("aborted", 409),
        Code::OutOfRange => ("out_of_range", 400),
        Code::Unimplemented => ("unimplemented", 501),
        Code::Internal => ("internal", 500),
        Code::Unavailable => ("unavailable", 503),
        Code::DataLoss => ("data_loss", 500),
        Code::Unauthenticated => ("unauthenticated", 401),
    }
}

//! A body of JSON as a body of gRPC messages.

use bytes::Bytes;
use futures_util::stream::{self, TryStreamExt};
use prost_reflect::{DynamicMessage, MessageDescriptor};
use serde_json::{Map, Value};
use tonic::Status;
use tonic::body::Body;

use crate::grpc::memory::{Account, Held};
use crate::grpc::pages;

/// A parser's complaint can quote a value of any length.
const MAX_COMPLAINT_CHARACTERS: usize = 200;
/// From here on, a number that was read as a float may have been rounded to another whole one.
const INEXACT: u64 = 1 << 52;

type Chunks = axum::body::BodyDataStream;

fn chunks(body: Body) -> Chunks {
    axum::body::Body::new(body).into_data_stream()
}

async fn next_chunk(chunks: &mut Chunks) -> Result<Option<Bytes>, Status> {
    chunks.try_next().await.map_err(|_| Status::invalid_argument("the request was cut off"))
}

fn check_size(bytes: u64, max_bytes: usize) -> Result<(), Status> {
    if bytes <= max_bytes as u64 {
        return Ok(());
    }
    let limit = max_bytes >> 10;
    Err(Status::out_of_range(format!("the request is over the limit of {limit} KiB; send less")))
}

/// Only what may have been rounded is parsed a second time.
fn is_rounded(message: &DynamicMessage, json: &[u8]) -> bool {
    let is_large_float = |value: &Value| value.is_f64() && value.as_f64() >= Some(INEXACT as f64);
    message.fields().any(|(_, value)| value.as_u64() >= Some(INEXACT))
        && serde_json::from_slice::<Map<_, _>>(json)
            .is_ok_and(|fields| fields.values().any(is_large_float))
}

/// The parser follows the descriptor, so it goes no deeper than the message does.
fn frame(json: &[u8], input: &MessageDescriptor) -> Result<Bytes, Status> {
    let mut parser = serde_json::Deserializer::from_slice(json);
    let message = DynamicMessage::deserialize(input.clone(), &mut parser);
    let message = message.and_then(|message| parser.end().map(|()| message)).map_err(|error| {
        let complaint: String = error.to_string().chars().take(MAX_COMPLAINT_CHARACTERS).collect();
        let fields: Vec<_> = input.fields().map(|field| field.json_name().to_owned()).collect();
        Status::invalid_argument(format!(
            "this is no {} in JSON: {complaint}; send an object with any of {fields:?}, and bytes in \
             base64",
            input.name()
        ))
    })?;
    if is_rounded(&message, json) {
        return Err(Status::invalid_argument(
            "a number is too large to be read exactly; write all its digits, in quotes",
        ));
    }
    Ok(pages::frame(&message))
}

/// The one request that is the whole body. An empty body stands for `{}`.
pub(super) async fn whole(
    body: Body,
    declared_bytes: Option<u64>,
    input: MessageDescriptor,
    max_bytes: usize,
    account: &Account,
) -> Result<Body, Status> {
    check_size(declared_bytes.unwrap_or(0), max_bytes)?;
    let (mut chunks, mut json) = (chunks(body), Vec::new());
    let mut held = account.hold(0);
    while let Some(chunk) = next_chunk(&mut chunks).await? {
        check_size((json.len() + chunk.len()) as u64, max_bytes)?;
        json.extend_from_slice(&chunk);
        held.raise(json.capacity());
    }
    let json = if json.is_empty() { b"{}" } else { json.as_slice() };
    Ok(Body::new(axum::body::Body::from(frame(json, &input)?)))
}

/// One request per line, each read only when the service wants it.
pub(super) fn lines(
    body: Body,
    input: MessageDescriptor,
    max_bytes: usize,
    account: &Account,
) -> Body {
    let (chunks, held) = (Some(chunks(body)), account.hold(0));
    let lines = Lines { chunks, unread: Bytes::new(), number: 0, max_bytes, held };
    let frames = stream::try_unfold((lines, input), async |(mut lines, input)| {
        let next = lines.next().await.and_then(|line| line.map(|l| frame(&l, &input)).transpose());
        let next = next.map_err(|status| {
            Status::new(status.code(), format!("request {}: {}", lines.number, status.message()))
        })?;
        Ok::<_, Status>(next.map(|frame| (frame, (lines, input))))
    });
    Body::new(axum::body::Body::from_stream(frames))
}

struct Lines {
    /// `None` once they have ended.
    chunks: Option<Chunks>,
    unread: Bytes,
    /// Of the line that was asked for last, from 1 and not counting blank ones.
    number: u64,
    max_bytes: usize,
    /// For the longest line so far, since the service's decoder keeps that much room.
    held: Held,
}

impl Lines {
    /// The next line that is not blank.
    async fn next(&mut self) -> Result<Option<Vec<u8>>, Status> {
        self.number += 1;
        let mut line = Vec::new();
        while let Some(chunks) = &mut self.chunks {
            let end = self.unread.iter().position(|&byte| byte == b'\n');
            let part = self.unread.split_to(end.map_or(self.unread.len(), |end| end + 1));
            line.extend_from_slice(&part[..end.unwrap_or(part.len())]);
            check_size(line.len() as u64, self.max_bytes)?;
            self.held.raise(2 * line.len());
            match end {
                Some(_) if line.trim_ascii().is_empty() => line.clear(),
                Some(_) => break,
                None => match next_chunk(chunks).await? {
                    Some(chunk) => self.unread = chunk,
                    None => self.chunks = None,
                },
            }
        }
        Ok(Some(line).filter(|line| !line.trim_ascii().is_empty()))
    }
}

//! `LogService`.

use asymbft_engine::ReadError;
use asymbft_log::Entry;
use asymbft_proto::v1::log_service_server::LogService;
use asymbft_proto::v1::{
    self, SubmitRequest, SubmitResponse, SubmitStreamRequest, SubmitStreamResponse,
    SubscribeRequest, SubscribeResponse,
};
use futures_util::stream::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status, Streaming};

use super::{Api, Responses, invalid};
use crate::handle::{Answer, Input};

fn entry(id: Vec<u8>, payload: Vec<u8>) -> Answer<Entry> {
    Entry::new(id.into(), payload.into()).map_err(invalid)
}

#[tonic::async_trait]
impl LogService for Api {
    async fn submit(&self, request: Request<SubmitRequest>) -> Answer<Response<SubmitResponse>> {
        let SubmitRequest { payload, id } = request.into_inner();
        Ok(Response::new(SubmitResponse {
            position: self.call(entry(id, payload)?, Input::Submit).await?,
        }))
    }

    type SubmitStreamStream = Responses<SubmitStreamResponse>;

    async fn submit_stream(
        &self,
        request: Request<Streaming<SubmitStreamRequest>>,
    ) -> Answer<Response<Self::SubmitStreamStream>> {
        let entries =
            request.into_inner().map(|request| request.and_then(|r| entry(r.id, r.payload)));
        let positions = self.pipeline(entries, Entry::packed_bytes, Input::Submit)?;
        Ok(Response::new(positions.map_ok(|position| SubmitStreamResponse { position }).boxed()))
    }

    type SubscribeStream = Responses<SubscribeResponse>;

    async fn subscribe(
        &self,
        request: Request<SubscribeRequest>,
    ) -> Answer<Response<Self::SubscribeStream>> {
        let latest = self.handle.durable.clone();
        let pages = self.follow(
            request.into_inner().from_position,
            |durable| durable.log_length,
            move |store, durable, from| {
                let found = match store.entries(from) {
                    Ok(found) => found,
                    Err(ReadError::Dropped) if durable.is_coming(from) => return Ok(None),
                    Err(ReadError::Dropped) => {
                        return Err(Status::out_of_range(format!(
                            "retention has dropped position {from}; the oldest that is kept is {}",
                            latest.borrow().oldest_position
                        )));
                    }
                    Err(ReadError::Disk(error)) => {
                        return Err(Status::data_loss(error.to_string()));
                    }
                };
                let next = from + found.len() as u64;
                let entries = found.into_iter().map(|(position, origin, payload)| v1::Entry {
                    position,
                    payload,
                    origin: origin.to_string(),
                });
                Ok(Some((SubscribeResponse { entries: entries.collect() }, next)))
            },
        );
        pages.map(Response::new)
    }
}

//! The votes that are undecided at one node.

use asymbft_proto::v1::pending_service_client::PendingServiceClient;
use asymbft_proto::v1::{
    ListPendingRequest, ListPendingResponse, PendingVote, WatchPendingRequest,
};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use tonic::Status;

use crate::client::{Client, Responses};
use crate::error::Error;

impl Client {
    /// One page of the undecided votes whose topics start with `topic_prefix`. The first page has
    /// the empty token, and a `page_size` of 0 leaves the size to the node.
    pub async fn pending_page(
        &self,
        topic_prefix: &str,
        page_size: u32,
        page_token: &str,
    ) -> Result<ListPendingResponse, Error> {
        let (topic_prefix, page_token) = (topic_prefix.to_owned(), page_token.to_owned());
        let request = ListPendingRequest { topic_prefix, page_size, page_token };
        self.answer(PendingServiceClient::new(self.channel()).list_pending(request).await)
    }

    /// The votes of all pages.
    pub fn pending(&self, topic_prefix: &str) -> Responses<PendingVote> {
        let start = (self.clone(), topic_prefix.to_owned(), Some(String::new()));
        let pages = stream::try_unfold(start, async |(client, prefix, token)| {
            let Some(token) = token else { return Ok::<_, Error>(None) };
            let page = client.pending_page(&prefix, 0, &token).await?;
            let next = Some(page.next_page_token).filter(|token| !token.is_empty());
            Ok(Some((stream::iter(page.votes).map(Ok), (client, prefix, next))))
        });
        pages.try_flatten().boxed()
    }

    /// The votes that are listed now, and then each new one. A vote may come more than once.
    pub async fn watch_pending(&self, topic_prefix: &str) -> Result<Responses<PendingVote>, Error> {
        let request = WatchPendingRequest { topic_prefix: topic_prefix.to_owned() };
        self.answers(
            PendingServiceClient::new(self.channel()).watch_pending(request).await,
            |client, answer| {
                answer
                    .vote
                    .ok_or_else(|| client.error(Status::internal("the answer holds no vote")))
            },
        )
    }
}

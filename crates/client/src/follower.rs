//! Reads the log from whichever node can give its next entry.

use std::time::Duration;

use asymbft_proto::v1::{Entry, SubscribeRequest, SubscribeResponse};
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::client::{Client, Responses};
use crate::error::Error;

/// After this long without an entry, the other nodes are asked whether they have one.
const QUIET: Duration = Duration::from_secs(3);

pub(crate) struct Follower {
    /// Not empty.
    clients: Vec<Client>,
    current: usize,
    position: u64,
    /// Stands for the log up to there.
    cursor: Vec<u8>,
    pages: Responses<SubscribeResponse>,
    /// What is left of the last page.
    entries: std::vec::IntoIter<Entry>,
}

impl Follower {
    /// `None` if there is no node.
    pub(crate) fn new(clients: &[Client], position: u64) -> Option<Self> {
        let (pages, (cursor, entries)) =
            (subscribe(clients.first()?, position, &[]), Default::default());
        Some(Self { clients: clients.to_vec(), current: 0, position, cursor, pages, entries })
    }

    /// Fails when all nodes in a row have, with a node's own answer if there was one.
    pub(crate) async fn next(&mut self) -> Result<Entry, Error> {
        let mut failures = Vec::new();
        loop {
            if let Some(entry) = self.entries.next() {
                self.position = entry.position.saturating_add(1);
                return Ok(entry);
            }
            let (clients, current) = (&self.clients, self.current);
            let read = tokio::select! {
                biased;
                read = self.pages.next() => read,
                (is_up, ahead) = look_around(clients, current, self.position) => {
                    if is_up || ahead.is_some() {
                        failures.clear();
                    }
                    ahead.into_iter().for_each(|node| self.move_to(node));
                    continue;
                }
            };
            let error = match read {
                Some(Ok(SubscribeResponse { entries, cursor })) => {
                    self.entries = entries.into_iter();
                    if !cursor.is_empty() {
                        self.cursor = cursor;
                    }
                    continue;
                }
                Some(Err(error)) if error.is_other_history() => return Err(error),
                Some(Err(error)) => error,
                None => clients[current].error(Status::unavailable("it ended the stream early")),
            };
            if failures.len() + 1 == self.clients.len() {
                let is_answer = |error: &Error| matches!(error, Error::Refused { .. });
                return Err(failures.into_iter().find(is_answer).unwrap_or(error));
            }
            failures.push(error);
            self.move_to((self.current + 1) % self.clients.len());
        }
    }

    fn move_to(&mut self, node: usize) {
        (self.current, self.pages) =
            (node, subscribe(&self.clients[node], self.position, &self.cursor));
    }
}

/// After a quiet spell: whether the current node answers, and another that has the entry at
/// `position` if the current one does not.
///
/// A node that is frozen, or cut off from its peers, looks just like a quiet log. One that has the
/// entry is merely slow to send it, and starting over elsewhere would be no quicker.
async fn look_around(clients: &[Client], current: usize, position: u64) -> (bool, Option<usize>) {
    sleep(QUIET).await;
    if clients.len() == 1 {
        return (true, None);
    }
    let asks = clients.iter().enumerate().map(|(node, client)| async move {
        Some((node, timeout(QUIET, client.status()).await.ok()?.ok()?.log?))
    });
    let (mut answers, mut is_up, mut ahead) = (asks.collect::<FuturesUnordered<_>>(), false, None);
    while let Some(answer) = answers.next().await {
        let Some((node, log)) = answer else { continue };
        match (node == current, (log.oldest_position..log.length).contains(&position)) {
            (true, true) => return (true, None),
            (true, false) => is_up = true,
            (false, true) => ahead = ahead.or(Some(node)),
            (false, false) => {}
        }
    }
    (is_up, ahead)
}

/// Makes the call when it is first read.
fn subscribe(client: &Client, position: u64, cursor: &[u8]) -> Responses<SubscribeResponse> {
    let request = SubscribeRequest { from_position: Some(position), cursor: cursor.to_vec() };
    let client = client.clone();
    stream::once(async move { client.pages(request).await }).try_flatten().boxed()
}

//! Reads the log from whichever node can give its next entry.

use std::time::Duration;

use asymbft_proto::v1::Entry;
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use tokio::time::timeout;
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
    entries: Responses<Entry>,
}

impl Follower {
    /// `None` if there is no node.
    pub(crate) fn new(clients: &[Client], position: u64) -> Option<Self> {
        let entries = subscribe(clients.first()?, position);
        Some(Self { clients: clients.to_vec(), current: 0, position, entries })
    }

    /// Fails when all nodes in a row have, with a node's own answer if there was one.
    pub(crate) async fn next(&mut self) -> Result<Entry, Error> {
        let mut failures = Vec::new();
        loop {
            let error = match timeout(QUIET, self.read()).await {
                Ok(Ok(entry)) => return Ok(entry),
                Ok(Err(error)) => error,
                Err(_) => {
                    let (is_up, ahead) = self.look_around().await;
                    if is_up || ahead.is_some() {
                        failures.clear();
                    }
                    ahead.into_iter().for_each(|node| self.move_to(node));
                    continue;
                }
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
        (self.current, self.entries) = (node, subscribe(&self.clients[node], self.position));
    }

    async fn read(&mut self) -> Result<Entry, Error> {
        let ended =
            || self.clients[self.current].error(Status::unavailable("it ended the stream early"));
        let entry = self.entries.next().await.ok_or_else(ended)??;
        self.position = entry.position.saturating_add(1);
        Ok(entry)
    }

    /// Whether this node answers, and another that has the next entry if this one does not.
    ///
    /// A node that is frozen, or cut off from its peers, looks just like a quiet log. One that has
    /// the entry is merely slow to send it, and starting over elsewhere would be no quicker.
    async fn look_around(&mut self) -> (bool, Option<usize>) {
        if self.clients.len() == 1 {
            return (true, None);
        }
        let asks = self.clients.iter().enumerate().map(|(node, client)| async move {
            Some((node, timeout(QUIET, client.status()).await.ok()?.ok()?.log?))
        });
        let (mut answers, mut is_up, mut ahead) =
            (asks.collect::<FuturesUnordered<_>>(), false, None);
        while let Some(answer) = answers.next().await {
            let Some((node, log)) = answer else { continue };
            let has_next = (log.oldest_position..log.length).contains(&self.position);
            match (node == self.current, has_next) {
                (true, true) => return (true, None),
                (true, false) => is_up = true,
                (false, true) => ahead = ahead.or(Some(node)),
                (false, false) => {}
            }
        }
        (is_up, ahead)
    }
}

/// Makes the call when it is first read.
fn subscribe(client: &Client, position: u64) -> Responses<Entry> {
    let client = client.clone();
    stream::once(async move { client.subscribe(Some(position)).await }).try_flatten().boxed()
}

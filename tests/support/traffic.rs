//! Bulk work for a cluster.

use std::collections::BTreeMap;
use std::ops::Range;

use asymbft_client::{Client, Entry};
use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt, TryStreamExt};

use super::finish;

pub(crate) type Decisions = BTreeMap<u64, bool>;

/// Proposes `value` in all these instances at once.
pub(crate) async fn propose_all(
    client: &Client,
    topic: &str,
    sequences: Range<u64>,
    value: impl Fn(u64) -> bool,
) -> Decisions {
    let proposals: Vec<_> = sequences.map(|sequence| (sequence, value(sequence))).collect();
    let count = proposals.len();
    let decisions = client.propose_stream(topic, stream::iter(proposals)).await.unwrap();
    let decisions = decisions.map_ok(|decision| (decision.sequence, decision.value()));
    let decisions: Decisions =
        finish("the proposals are decided", decisions.try_collect()).await.unwrap();
    assert_eq!(decisions.len(), count);
    decisions
}

/// What voter `index` proposes. Neighbours always differ.
pub(crate) fn ballot(index: usize, sequence: u64) -> bool {
    (index as u64 + sequence).is_multiple_of(2)
}

/// Holds split votes among `voters`, and checks that all decide alike.
pub(crate) async fn split_votes(voters: &[Client], sequences: Range<u64>) -> Decisions {
    let calls = voters.iter().enumerate().map(|(index, client)| {
        propose_all(client, "votes", sequences.clone(), move |sequence| ballot(index, sequence))
    });
    let mut outcomes = join_all(calls).await;
    assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]), "the nodes disagree");
    outcomes.remove(0)
}

/// Submits each number as text, with itself as its id, and returns the positions.
pub(crate) async fn submit_all(client: &Client, numbers: Range<u64>) -> Vec<u64> {
    let entries = stream::iter(numbers)
        .map(|number| (number.to_string().into_bytes(), number.to_le_bytes().to_vec()));
    finish("the entries are ordered", client.submit_stream(entries).await.unwrap().try_collect())
        .await
        .unwrap()
}

pub(crate) async fn read_log(client: &Client, positions: Range<u64>) -> Vec<Entry> {
    let entries =
        client.subscribe(Some(positions.start)).await.unwrap().take(positions.clone().count());
    let entries: Vec<_> = finish("the log is read", entries.try_collect()).await.unwrap();
    assert!(entries.iter().map(|entry| entry.position).eq(positions));
    entries
}

/// Submits entries of 1 MiB, each filled with its number, and returns the last position.
pub(crate) async fn submit_mib(client: &Client, count: u8) -> u64 {
    let entries = stream::iter(0..count).map(|number| (vec![number; 1 << 20], Vec::new()));
    let positions = client.submit_stream(entries).await.unwrap().try_collect::<Vec<_>>();
    *finish("the large entries are ordered", positions).await.unwrap().last().unwrap()
}

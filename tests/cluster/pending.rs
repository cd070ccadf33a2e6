//! The list of undecided votes.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use asymbft_client::{Client, Error, PendingVote};
use asymbft_consensus::{Message, Round};
use futures_util::TryStreamExt;
use tonic::Code;

use crate::support::member::{Mock, instance};
use crate::support::{Bed, FOUR, finish, until};

/// Casts a vote, and does not wait for its decision.
fn cast(bed: &Bed, node: &str, topic: &'static str, sequence: u64, value: bool) {
    let client = bed.client(node);
    tokio::spawn(async move { client.propose(topic, sequence, value).await });
}

async fn listed(client: &Client, prefix: &str) -> Vec<PendingVote> {
    client.pending(prefix).try_collect().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_vote_is_listed_from_its_start_to_its_decision() {
    let mut bed = Bed::four().running(&FOUR).await;
    let client = bed.client("node-1");
    let mut news = client.watch_pending("release/").await.unwrap();
    cast(&bed, "node-0", "release/app", 7, true);
    let vote = finish("it is announced", news.try_next()).await.unwrap().unwrap();
    assert_eq!((vote.topic.as_str(), vote.sequence, vote.cast), ("release/app", 7, false));
    assert!(vote.voted_true == ["node-0"] && vote.voted_false.is_empty());
    assert_eq!(vote.waiting_for, FOUR[1..]);
    assert_eq!(listed(&client, "other/").await, []);

    let shown = bed.run(&["pending", "--cluster", ".", "--node", "node-1"]).ok().stdout;
    assert!(shown.starts_with("node-1: release/app 7 needs this node's vote (true: node-0)"));
    let shown = bed.run(&["status", "--cluster", ".", "--node", "node-1"]).ok().stdout;
    assert!(shown.contains("1 waiting for this node's vote"), "{shown}");

    bed.kill("node-1");
    bed.start("node-1");
    bed.status_when("node-1", "it hears of the vote again", |s| s.awaiting_vote == 1).await;
    let client = bed.client("node-1");
    cast(&bed, "node-1", "release/app", 7, false);
    until("it is cast", async || listed(&client, "").await[0].cast).await;
    assert_eq!(listed(&client, "").await[0].voted_false, ["node-1"]);
    assert_eq!(client.status().await.unwrap().awaiting_vote, 0);

    cast(&bed, "node-2", "release/app", 7, true);
    finish("it is decided", client.propose("release/app", 7, false)).await.unwrap();
    assert_eq!(listed(&client, "").await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_follows_new_votes_and_keeps_their_topics_to_one_line() {
    let bed = Bed::four().running(&FOUR[..2]).await;
    let mut command = bed.command(&["pending", "--cluster", ".", "--node", "node-1", "--follow"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    for (topic, shown) in [("first", "first"), ("two\nlines", r"two\nlines")] {
        cast(&bed, "node-0", topic, 1, true);
        let line = lines.next().unwrap().unwrap();
        assert!(line.starts_with(&format!("node-1: {shown} 1 needs")), "{line}");
    }
    child.kill().unwrap();
    child.wait().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_follows_for_as_long_as_one_node_lives() {
    let mut bed = Bed::four().running(&FOUR[..2]).await;
    let mut command =
        bed.command(&["pending", "--cluster", ".", "--node", "node-0,node-1", "--follow"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut votes = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut remarks = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(remarks.any(|line| line.contains("following the votes at node-1")));
    bed.kill("node-0");
    assert!(remarks.next().unwrap().contains(&bed.addresses["node-0"].0));
    cast(&bed, "node-1", "later", 1, true);
    assert!(votes.next().unwrap().unwrap().starts_with("node-1: later 1"));
    bed.kill("node-1");
    assert_eq!(child.wait().unwrap().code(), Some(3));
}

#[tokio::test]
async fn a_flooding_member_cannot_push_the_votes_of_others_off_the_list() {
    const LANE: usize = 4096;
    let bed = Bed::four().running(&FOUR[1..3]).await;
    let client = bed.client("node-1");
    cast(&bed, "node-2", "z", 1, true);
    bed.status_when("node-1", "it lists the vote", |s| s.awaiting_vote == 1).await;

    // Far more than the node keeps in memory. It also names a vote that another has yet to start.
    let link = Mock::new(&bed, "node-0/tls").link("node-1").await.unwrap();
    let sent = link.send(|writer| {
        for id in (0..20_000).map(|sequence| instance("b", sequence)) {
            writer.consensus(&id, &Message::Value(Round::FIRST, true));
        }
    });
    assert!(sent.await);
    bed.status_when("node-1", "it lists the flood", |s| s.awaiting_vote > LANE as u64).await;
    until("it parks the flood", async || bed.metric("node-1", &["resident_instances"]) <= 4096.0)
        .await;
    cast(&bed, "node-2", "b", 4000, false);
    cast(&bed, "node-2", "z", 3, true);
    until("all three lead the first page", async || {
        let page = client.pending_page("", 6, "").await.unwrap();
        let is_honest = |vote: &&PendingVote| !vote.waiting_for.contains(&"node-2".to_owned());
        page.votes.iter().filter(is_honest).count() == 3
    })
    .await;

    let all = listed(&client, "").await;
    let names: BTreeSet<_> = all.iter().map(|vote| (&vote.topic, vote.sequence)).collect();
    assert!(names.len() == all.len() && (LANE + 2..=LANE + 3).contains(&all.len()));
    let refused = client.pending_page("", 0, "no token").await.unwrap_err();
    assert!(
        matches!(refused, Error::Refused { status, .. } if status.code() == Code::InvalidArgument)
    );
}

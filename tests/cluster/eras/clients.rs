//! What clients see of a change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use asymbft_client::{Cluster, Error};
use futures_util::{StreamExt, TryStreamExt, stream};
use tonic::Code;

use crate::support::{Bed, FOUR, Signal, finish, until};

#[tokio::test(flavor = "multi_thread")]
async fn streams_and_calls_stay_open_across_changes_and_entries_need_no_ids() {
    let bed = Bed::four().running(&FOUR).await;
    let (client, is_done) = (bed.client("node-3"), Arc::new(AtomicBool::new(false)));
    let numbers = || {
        let is_done = is_done.clone();
        let numbers =
            stream::iter(0u64..).take_while(move |_| std::future::ready(!is_done.load(SeqCst)));
        numbers.then(async |number| {
            tokio::time::sleep(Duration::from_millis(2)).await;
            number
        })
    };
    let (watched, entries) =
        (client.watch(None).await.unwrap(), client.subscribe(None).await.unwrap());
    let positions =
        client.submit_stream(numbers().map(|n| (n.to_string().into_bytes(), Vec::new())));
    let positions = tokio::spawn(positions.await.unwrap().try_collect::<Vec<_>>());
    let decisions = client.propose_stream("default", numbers().map(|n| (n, n % 2 == 0)));
    let decisions = tokio::spawn(decisions.await.unwrap().try_collect::<Vec<_>>());
    let lone = bed.client("node-0");
    let lone = tokio::spawn(async move { lone.propose("votes", 1, true).await });
    until("the lone vote is cast", async || {
        bed.client("node-0").decision("votes", 1).await.unwrap().round.is_some()
    })
    .await;

    // In the last change node-3 is frozen, so it misses the end and has to find out about its batches.
    for era in 2..=4 {
        let before = bed.status("node-3").await.log.unwrap().length;
        bed.status_when("node-3", "the log grows", |s| s.log.as_ref().unwrap().length > before)
            .await;
        bed.draft("node-0", "").ok();
        if era == 4 {
            bed.signal("node-3", Signal::STOP);
        }
        let without = if era == 4 { "--without node-3" } else { "" };
        assert_eq!(bed.apply("--cluster . --node node-0", without), era);
        bed.signal("node-3", Signal::CONT);
        bed.in_era(&FOUR, era).await;
    }
    is_done.store(true, SeqCst);
    let positions = finish("all entries are ordered", positions).await.unwrap().unwrap();
    assert!(positions.iter().copied().eq(0..positions.len() as u64));
    let entries = entries.take(positions.len()).try_collect::<Vec<_>>();
    for entry in finish("all entries are read", entries).await.unwrap() {
        assert_eq!(
            (entry.payload.to_vec(), &*entry.origin),
            (entry.position.to_string().into_bytes(), "node-3")
        );
    }
    let mut decisions = finish("all votes are decided", decisions).await.unwrap().unwrap();
    decisions.sort_by_key(|decision| decision.index);
    let watched = finish("all are watched", watched.take(decisions.len()).try_collect::<Vec<_>>());
    assert!(watched.await.unwrap() == decisions);
    assert!(decisions.iter().all(|decision| decision.value() == (decision.sequence % 2 == 0)));

    // The lone proposal has stood through three changes, and counts with two more.
    let others = Cluster::new(bed.clients(&["node-1", "node-2"]));
    assert!(finish("the vote", others.propose("votes", 1, true)).await.unwrap().value());
    assert!(finish("its first caller", lone).await.unwrap().unwrap().value());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_node_says_so_and_clients_move_on() {
    let mut bed = Bed::four().running(&FOUR).await;
    let (leaver, cluster) = (bed.client("node-0"), Cluster::new(bed.clients(&FOUR)));
    let (mut tail, mut own_tail) = (cluster.subscribe(0), leaver.subscribe(Some(0)).await.unwrap());
    finish("an entry", leaver.submit("before", "")).await.unwrap();
    assert_eq!(finish("it is read", tail.try_next()).await.unwrap().unwrap().payload, "before");
    let waiting = tokio::spawn({
        let leaver = leaver.clone();
        async move { leaver.propose("votes", 1, true).await }
    });
    bed.reshape(&FOUR, &FOUR[1..]).await;

    let is_refused = |error: Error| {
        error.is_outside()
            && matches!(error, Error::Refused { status, .. } if status.code() == Code::FailedPrecondition)
    };
    assert!(is_refused(finish("the waiting call", waiting).await.unwrap().unwrap_err()));
    assert!(is_refused(leaver.submit("x", "").await.unwrap_err()));
    assert!(is_refused(leaver.decision("votes", 2).await.unwrap_err()));
    assert_eq!(own_tail.try_next().await.unwrap().unwrap().payload, "before");
    assert!(is_refused(own_tail.try_next().await.unwrap_err()));
    assert_eq!(bed.metric("node-0", &["asymbft_era "]), 2.0);

    assert_eq!(finish("an entry", cluster.submit([b"after".to_vec()])).await.unwrap(), [1]);
    assert_eq!(finish("it is read", tail.try_next()).await.unwrap().unwrap().payload, "after");
    for line in ["propose 1 true", "log submit third", "log tail --from 0", "prove log"] {
        bed.run(&[&line.split(' ').collect::<Vec<_>>()[..], &["--cluster", "."]].concat()).ok();
    }
}

//! The ordered log: ids, limits, fairness, catching up and retention.

use asymbft_log::Message::{Batch, Body, Echo, Epoch, Fetch, Gone, Ready, Want};
use asymbft_log::*;
use bytes::Bytes;

use super::cluster::{Cluster, entry, id, slot};
use crate::network::Packet;

fn largest() -> Entry {
    Entry::new(Bytes::new(), vec![7; MAX_PAYLOAD_BYTES].into()).unwrap()
}

/// A cluster that has ordered this many batches of node 0 while node 3 was away.
fn ahead_of_node_3(batches: usize) -> Cluster {
    let mut cluster = Cluster::new();
    cluster.away.insert(id(3));
    (0..batches).for_each(|number| _ = cluster.submit(0, [entry("", &number.to_string())]).run());
    cluster
}

#[test]
fn an_idle_log_sends_nothing() {
    let mut cluster = Cluster::new();
    assert!((0..10).all(|_| cluster.tick().queue.is_empty()));
    cluster.submit(0, [entry("", "x")]).run().tick().run();
    assert!(cluster.seen.iter().all(|seen| seen.payloads == ["x"]));
    assert!((0..10).all(|_| cluster.tick().queue.is_empty()));
    assert!(cluster.nodes.iter().all(|node| node.replica.resident_instances() == 0));
}

#[test]
fn a_retry_gets_the_first_position_at_any_node_and_after_a_restart() {
    let mut cluster = Cluster::new();
    cluster.submit(0, [entry("", "w"), entry("k", "x"), entry("k", "x")]).run();
    cluster.restart(1).submit(1, [entry("k", "x"), entry("", "w")]).run();
    assert_eq!(cluster.seen[0].receipts, [0, 1, 1].map(Some));
    assert_eq!(cluster.seen[1].receipts, [1, 2].map(Some));
    assert!(cluster.seen.iter().all(|seen| seen.payloads == ["w", "x", "w"]));
}

#[test]
fn an_id_with_another_payload_is_another_entry() {
    let mut cluster = Cluster::new();
    cluster.submit(3, [entry("k", "forged"), entry("kr", "eal")]).run();
    cluster.submit(0, [entry("k", "real")]).run();
    assert_eq!(cluster.seen[0].receipts, [Some(2)]);
}

#[test]
fn an_id_counts_up_to_the_horizon_and_no_further_whether_or_not_a_node_restarts() {
    let mut cluster = ahead_of_node_3(0);
    cluster.submit(0, [entry("k", "x")]).run();
    cluster.submit(0, vec![entry("", ""); HORIZON as usize - 1]).run().restart(1).run();
    cluster.submit(1, [entry("k", "x"), entry("", ""), entry("k", "x")]).run().restart(2).run();
    cluster.submit(2, [entry("k", "x")]).run();
    assert_eq!(cluster.seen[1].receipts, [0, HORIZON, HORIZON + 1].map(Some));
    assert_eq!(cluster.seen[2].receipts, [Some(HORIZON + 1)]);
    let head = cluster.log(0).head().clone();
    assert!((1..3).all(|node| *cluster.log(node).head() == head));
}

#[test]
fn a_malformed_batch_appends_nothing_and_moves_its_lane_on() {
    let mut cluster = ahead_of_node_3(0);
    let good = Entry::pack(&[entry("", "x"), entry("", "y")]);
    cluster.offer(slot(3, 0), good.slice(..good.len() - 1), &[0, 1, 2]).run();
    assert_eq!((cluster.log(0).head().next[3], cluster.log(0).head().length), (1, 0));
    cluster.offer(slot(3, 1), good, &[0, 1, 2]).run();
    assert_eq!(cluster.seen[0].payloads, ["x", "y"]);
}

#[test]
fn a_withheld_body_is_fetched_from_those_who_echoed_it() {
    let mut cluster = ahead_of_node_3(0);
    cluster.tell(3, 2, Batch(slot(3, 0), Entry::pack(&[entry("", "other")])));
    cluster.offer(slot(3, 0), Entry::pack(&[entry("", "x")]), &[0, 1]).run();
    assert!(cluster.seen[..3].iter().all(|seen| seen.payloads == ["x"]));
}

#[test]
fn what_no_correct_peer_sends_is_reported_and_gets_no_echo() {
    let mut cluster = Cluster::new();
    cluster.tell(3, 0, Batch(slot(3, 0), vec![0; MAX_BATCH_BYTES + 1].into()));
    cluster.tell(3, 0, Batch(slot(1, 0), Bytes::new())).tell(3, 0, Want(slot(4, 0)));
    cluster.tell(3, 0, Batch(slot(3, WINDOW), Bytes::new())).tell(3, 0, Want(slot(0, u64::MAX)));
    cluster.tell(3, 0, Echo(slot(3, 0), BatchHash([1; 32])));
    cluster.tell(3, 0, Echo(slot(3, 0), BatchHash([2; 32])));
    let faults = [Fault::BadBatch, Fault::BadBatch, Fault::BadBatch, Fault::SecondHash];
    assert_eq!(cluster.seen[0].faults, faults.map(|fault| (id(3), fault)));
    assert!(cluster.queue.is_empty());
}

#[test]
fn a_restarted_node_echoes_no_second_batch() {
    let mut cluster = ahead_of_node_3(0);
    cluster.tell(3, 0, Batch(slot(3, 0), "one".into())).run().restart(0).run();
    assert!(cluster.tell(3, 0, Batch(slot(3, 0), "two".into())).queue.is_empty());
}

#[test]
fn entries_of_any_size_and_number_go_out_in_batches_within_the_limits() {
    let mut cluster = Cluster::new();
    let small = vec![entry("", "s"); 2 * MAX_BATCH_ENTRIES + 1];
    let entries = [&[largest(), largest()], &small[..], &[largest()]].concat();
    cluster.submit(0, entries.clone()).run();
    assert!(cluster.seen[3].payloads.iter().eq(entries.iter().map(Entry::payload)));
    assert!(cluster.seen[0].receipts.iter().copied().eq((0..entries.len() as u64).map(Some)));
}

#[test]
fn a_member_that_fills_its_lane_delays_anothers_entry_by_two_epochs_at_most() {
    let mut cluster = Cluster::new();
    cluster.away.insert(id(0));
    let mut offered = 0;
    // Each entry comes in at another point of an epoch.
    for (turn, head_start) in (1..).zip((0..400).step_by(13)) {
        let mut submitted_in = None;
        for step in 0.. {
            while offered < cluster.log(1).head().next[0] + WINDOW - 1 {
                cluster.offer(slot(0, offered), Entry::pack(&[entry("", "filler")]), &[1, 2, 3]);
                offered += 1;
            }
            if step == head_start {
                submitted_in = Some(cluster.log(3).head().epoch);
                cluster.submit(3, [entry("", "mine")]);
            }
            assert!(cluster.step());
            if cluster.seen[3].receipts.len() == turn {
                break;
            }
        }
        // Lane 3 is the last, so its epoch is over when its entry is ordered.
        assert!(cluster.log(3).head().epoch - 1 - submitted_in.unwrap() <= 2);
    }
    assert!(cluster.log(3).head().next[0] + 1 >= cluster.log(3).head().epoch, "the lane was full");
}

#[test]
fn a_node_far_behind_catches_up_from_its_peers_word_of_their_epoch() {
    let mut cluster = ahead_of_node_3(100);
    cluster.away.remove(id(3));
    cluster.tick().run();
    assert_eq!(cluster.seen[3].payloads, cluster.seen[0].payloads);
    assert_eq!(cluster.log(3).head().clone(), *cluster.log(0).head());
}

#[test]
fn a_node_that_is_catching_up_takes_nothing_on_one_peers_word() {
    let mut cluster = ahead_of_node_3(1);
    let forged = Entry::pack(&[entry("", "forged")]);
    let hash = BatchHash::of(&forged);
    let lie = |cluster: &mut Cluster| {
        for (lane, sequence) in (0..4).zip(0..) {
            let vote =
                asymbft_consensus::InstanceId::new(asymbft_consensus::Topic::log(), sequence);
            cluster.nodes[3]
                .handle(id(0), Packet::Vote(vote, asymbft_consensus::Message::Decide(true)));
            let slot = slot(lane, 0);
            let words = [Batch(slot, forged.clone()), Echo(slot, hash), Ready(slot, hash)];
            for message in
                words.into_iter().chain([Body(slot, forged.clone()), Gone(slot), Epoch(9)])
            {
                cluster.tell(0, 3, message);
            }
        }
    };
    lie(&mut cluster);
    assert_eq!((cluster.log(3).head().lanes_done, cluster.log(3).is_stranded()), (0, false));
    cluster.reconnect(3);
    while cluster.step() {
        lie(&mut cluster);
        cluster.queue.retain(|&(from, to, _)| from != 0 && to != 0);
    }
    assert_eq!(cluster.seen[3].payloads, ["0"]);
}

#[test]
fn a_node_is_stranded_only_when_every_peer_has_dropped_its_next_batch() {
    for keepers in [0, 1] {
        let mut cluster = ahead_of_node_3(3);
        cluster.nodes[keepers..3]
            .iter_mut()
            .for_each(|n| n.replica.storage().drop_batch(slot(0, 1)));
        cluster.reconnect(3).run().tick().run();
        let outcome = (cluster.log(3).is_stranded(), cluster.log(3).head().length);
        assert_eq!(outcome, if keepers == 0 { (true, 1) } else { (false, 3) });
    }
}

/// Node 3 has asked for a batch that the first `keepers` nodes still have, and the others have
/// dropped. The keepers have fallen silent.
fn fetching_from_silent(keepers: usize) -> Cluster {
    let mut cluster = ahead_of_node_3(1);
    cluster.nodes[keepers..3].iter_mut().for_each(|n| n.replica.storage().drop_batch(slot(0, 0)));
    cluster.reconnect(3);
    while cluster.step() {
        cluster.queue.retain(|sent| !matches!(sent.2, Packet::Log(Body(..))));
    }
    (0..keepers).for_each(|keeper| _ = cluster.away.insert(id(keeper)));
    cluster
}

#[test]
fn silent_peers_keep_a_node_from_being_stranded_for_a_while_only_and_can_still_save_it() {
    for (keepers, patience) in [(1, 4), (2, 60)] {
        let mut cluster = fetching_from_silent(keepers);
        let ticks = (1..100).find(|_| cluster.tick().run().log(3).is_stranded());
        assert_eq!(ticks, Some(patience));
        cluster.reconnect(0).run();
        assert_eq!((cluster.log(3).is_stranded(), cluster.log(3).head().length), (false, 1));
    }
}

#[test]
fn a_node_that_nobody_answers_is_cut_off_and_not_stranded() {
    let mut cluster = fetching_from_silent(3);
    assert!((0..100).all(|_| !cluster.tick().run().log(3).is_stranded()));
}

#[test]
fn a_false_gone_strands_no_node_that_a_slow_holder_answers() {
    let mut cluster = fetching_from_silent(3);
    cluster.away.remove(id(1));
    // Node 1's answers are twenty ticks on their way.
    for _ in 0..20 {
        assert!(!cluster.tell(0, 3, Gone(slot(0, 0))).tick().log(3).is_stranded());
    }
    while cluster.step() {
        assert!(!cluster.log(3).is_stranded());
    }
    assert_eq!(cluster.log(3).head().length, 1);
}

#[test]
fn a_peer_is_served_a_bounded_amount_per_flush() {
    let mut cluster = Cluster::new();
    cluster.submit(0, [largest()]).run();
    (0..50).for_each(|_| cluster.nodes[0].handle(id(1), Packet::Log(Fetch(slot(0, 0)))));
    assert!((1..=7).contains(&cluster.flush(0).queue.len()));
}

#[test]
fn an_offer_that_the_serving_bound_held_back_is_made_later() {
    let mut cluster = ahead_of_node_3(0);
    cluster.submit(0, [largest()]).run().away.insert(id(1));
    cluster.submit(0, [entry("", "needs node 1")]).run().away.remove(id(1));
    (0..7).for_each(|_| cluster.nodes[0].handle(id(1), Packet::Log(Fetch(slot(0, 0)))));
    cluster.reconnect(1).run().tick().run();
    assert_eq!(cluster.seen[0].receipts, [0, 1].map(Some));
}

#[test]
fn an_owner_never_offers_a_batch_that_took_the_place_of_its_own() {
    let mut cluster = Cluster::new();
    let other = Entry::pack(&[entry("", "other")]);
    cluster.submit(0, [entry("", "mine")]);
    (1..4).for_each(|liar| _ = cluster.tell(liar, 0, Ready(slot(0, 0), BatchHash::of(&other))));
    cluster.tell(1, 0, Body(slot(0, 0), other)).queue.clear();
    let answers = &cluster.tell(1, 0, Want(slot(0, 0))).queue;
    assert!(matches!(
        answers.iter().map(|sent| &sent.2).collect::<Vec<_>>()[..],
        [Packet::Log(Echo(..)), Packet::Log(Ready(..))]
    ));
}

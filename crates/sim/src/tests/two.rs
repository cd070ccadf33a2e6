//! The log under protocol 2: early votes, votes on "same as last time", and what stays on disk.

use asymbft_consensus::Message::{Decide, Value};
use asymbft_consensus::{InstanceId, Round, Topic, Version};
use asymbft_log::Message::{Batch, Echo};
use asymbft_log::{BatchHash, Entry};

use super::cluster::{Cluster, entry, id, slot};
use crate::network::Packet;

impl Cluster {
    fn two() -> Self {
        Self::under(Version::Two, 4)
    }

    /// The marks that `from` is sending to node 1.
    fn marks(&self, from: usize) -> Vec<bool> {
        let marks = self.queue.iter().filter_map(|sent| match *sent {
            (sender, 1, Packet::Vote(_, Value(Round::MARKED, bit))) if sender == from => Some(bit),
            _ => None,
        });
        marks.collect()
    }

    fn stored_votes(&mut self, node: usize) -> usize {
        self.nodes[node].replica.storage().instances().len()
    }

    fn order(&mut self, lanes: impl IntoIterator<Item = usize>) -> &mut Self {
        for lane in lanes {
            self.submit(lane, [entry("", &lane.to_string())]).run();
        }
        self
    }
}

#[test]
fn every_nodes_echo_starts_the_vote_and_only_a_quorums_ready_appends_the_batch() {
    let (mut cluster, batch) = (Cluster::two(), Entry::pack(&[entry("", "x")]));
    let echo = Echo(slot(3, 0), BatchHash::of(&batch));
    cluster.tell(3, 0, Batch(slot(3, 0), batch)).tell(3, 0, echo.clone()).tell(1, 0, echo.clone());
    assert_eq!(cluster.marks(0), [false; 0]);
    assert_eq!(cluster.tell(2, 0, echo).marks(0), [true, true, true, false]);
    for (sequence, from) in (0..4).flat_map(|sequence| [(sequence, 1), (sequence, 2)]) {
        let vote = InstanceId::new(Topic::log(), sequence);
        cluster.nodes[0].handle(id(from), Packet::Vote(vote, Decide(sequence < 3)));
    }
    let head = cluster.flush(0).log(0).head();
    assert_eq!((head.lanes_done, head.length), (3, 0));
}

#[test]
fn a_restarted_node_knows_each_lanes_last_outcome() {
    let mut cluster = Cluster::two();
    for lane in [0, 0, 2, 3, 3, 0, 1] {
        cluster.order([lane]).restart(1).run();
    }
    assert!(cluster.seen.iter().all(|seen| seen.payloads == ["0", "0", "2", "3", "3", "0", "1"]));
    assert_eq!(cluster.log(1).head().next, [3, 1, 1, 2]);
}

#[test]
fn only_a_vote_that_changes_a_lanes_outcome_stays_on_disk() {
    let mut cluster = Cluster::two();
    assert_eq!(cluster.order([0; 50]).stored_votes(1), 1);
    assert_eq!(cluster.order([2; 50]).stored_votes(1), 3);
}

#[test]
fn empty_epochs_leave_nothing_on_disk() {
    let mut cluster = Cluster::two();
    for (epoch, node) in (0..50).flat_map(|epoch| (0..4).map(move |node| (epoch, node))) {
        for vote in (0..4).map(|lane| InstanceId::new(Topic::log(), 4 * epoch + lane)) {
            cluster.nodes[node].replica.propose(&vote, true);
        }
        cluster.flush(node).run();
    }
    assert_eq!((cluster.log(0).head().epoch, cluster.stored_votes(0)), (50, 0));
}

#[test]
fn a_node_catches_up_on_votes_that_its_peers_have_not_kept_even_after_they_restart() {
    let mut cluster = Cluster::two();
    cluster.away.insert(id(3));
    cluster.order([[0; 40], [1; 40]].concat());
    (0..3).for_each(|node| _ = cluster.restart(node).run());
    cluster.reconnect(3).run().tick().run();
    assert_eq!(cluster.seen[3].payloads, cluster.seen[0].payloads);
    assert_eq!((cluster.log(3).head().length, cluster.stored_votes(3)), (80, 3));
}

#[test]
fn a_vote_that_was_not_kept_is_never_held_again() {
    let mut cluster = Cluster::two();
    cluster.order([0]).restart(0).run();
    let vote = InstanceId::new(Topic::log(), 2);
    for from in 1..4 {
        cluster.nodes[0].handle(id(from), Packet::Vote(vote.clone(), Value(Round::MARKED, false)));
    }
    let answers = (1..4).map(|to| (0, to, Packet::Vote(vote.clone(), Decide(true))));
    assert_eq!(cluster.flush(0).queue, Vec::from_iter(answers));
}

#[test]
fn a_vote_waits_for_a_batch_that_is_here_but_in_vain_only_once() {
    let mut cluster = Cluster::two();
    cluster.away.insert(id(3));
    cluster.tell(3, 0, Batch(slot(3, 0), Entry::pack(&[entry("", "half sent")])));
    for (epoch, marks) in [(1, 3), (2, 4)] {
        cluster.submit(1, [entry("", "x")]);
        while cluster.marks(0).is_empty() {
            assert!(cluster.step());
        }
        assert_eq!(cluster.marks(0).len(), marks);
        assert_eq!(cluster.run().log(0).head().epoch, epoch);
    }
}

//! The lane of a node that has lost its disk, or got an old copy back. That node is node 0.

use asymbft_log::Message::{Batch, Body, Echo, Epoch};
use asymbft_log::{BatchHash, Entry, WINDOW};

use super::cluster::{Cluster, entry, id, slot};
use crate::disk::Disk;
use crate::network::Packet;

impl Cluster {
    fn disk(&mut self) -> Disk {
        self.nodes[0].replica.storage().clone()
    }

    /// Node 0 packs a batch and goes away. Only `holders` get it, and nobody gets its echo.
    fn half_broadcast(&mut self, payload: &str, holders: &[usize]) -> &mut Self {
        self.away.remove(id(0));
        self.submit(0, [entry("", payload)]).away.insert(id(0));
        self.queue
            .retain(|(_, to, sent)| holders.contains(to) && matches!(sent, Packet::Log(Batch(..))));
        self.run()
    }

    /// Node 0 rejoins on `disk`, and is given an entry before it has a link.
    fn come_back(&mut self, disk: Disk) -> &mut Self {
        self.rejoin(0, disk).submit(0, [entry("", "new")]).reconnect(0).pass(3)
    }

    fn pass(&mut self, ticks: usize) -> &mut Self {
        (0..ticks).for_each(|_| _ = self.run().tick());
        self.run()
    }

    /// Checks that node 0's entry has the last position, and returns the entries before it.
    #[track_caller]
    fn before_new(&self) -> Vec<&str> {
        let log = self.seen[1].payloads.iter().map(|payload| str::from_utf8(payload).unwrap());
        let mut log: Vec<_> = log.collect();
        assert_eq!(log.pop(), Some("new"));
        assert_eq!(self.seen[0].receipts, [Some(log.len() as u64)]);
        log
    }
}

#[test]
fn a_wiped_node_finishes_or_replaces_its_batch_however_many_peers_hold_it() {
    for (nodes, kernel) in [(4, 2), (7, 3)] {
        for (ordered, holders) in
            [0, 3, 20].into_iter().flat_map(|o| (0..nodes).map(move |h| (o, h)))
        {
            let mut cluster = Cluster::of(nodes);
            let blank = cluster.disk();
            (0..ordered).for_each(|_| _ = cluster.submit(0, [entry("", "early")]).run());
            cluster.half_broadcast("old", &Vec::from_iter(1..=holders)).come_back(blank);
            let expected = [vec!["early"; ordered], vec!["old"; (holders >= kernel).into()]];
            assert_eq!(cluster.before_new(), expected.concat(), "{holders} of {nodes}");
            assert!(cluster.seen.iter().all(|seen| seen.faults.is_empty()));
        }
    }
}

#[test]
fn each_forgotten_slot_is_settled_by_itself() {
    let mut cluster = Cluster::of(7);
    let blank = cluster.disk();
    cluster.half_broadcast("first", &[1]).half_broadcast("second", &[2, 3, 4]).come_back(blank);
    cluster.submit(0, [entry("", "last")]).run();
    assert_eq!(cluster.seen[1].payloads, ["new", "second", "last"]);
    assert_eq!(cluster.seen[0].receipts, [0, 2].map(Some));
}

#[test]
fn a_restored_node_gets_past_a_stored_batch_that_is_long_ordered() {
    let mut cluster = Cluster::of(7);
    let backup = cluster.submit(0, [entry("", "early")]).disk();
    (0..WINDOW).for_each(|_| _ = cluster.run().submit(0, [entry("", "early")]));
    cluster.run().half_broadcast("old", &[1, 2, 3]).come_back(backup);
    assert_eq!(cluster.before_new(), [vec!["early"; WINDOW as usize + 1], vec!["old"]].concat());
}

#[test]
fn a_restored_node_offers_its_stored_batch_only_if_peers_hold_no_other() {
    for (holders, winner) in [(&[1, 2][..], "stored"), (&[1, 2, 3], "old")] {
        let mut cluster = Cluster::of(7);
        let blank = cluster.disk();
        let backup = cluster.half_broadcast("stored", &[]).disk();
        cluster.rejoin(0, blank).reconnect(0).pass(3);
        cluster.half_broadcast("old", holders).come_back(backup);
        assert_eq!(cluster.before_new(), [winner]);
    }
}

#[test]
fn a_lane_that_has_stuck_on_two_batches_is_freed_if_one_can_still_win() {
    let mut cluster = Cluster::new();
    let blank = cluster.disk();
    cluster.half_broadcast("old", &[1, 2]);
    *cluster.nodes[0].replica.storage() = blank;
    let disk = cluster.restart(0).submit(0, [entry("", "second")]).pass(3).disk();
    assert!(cluster.seen[1].payloads.is_empty());
    assert_eq!(cluster.come_back(disk).before_new(), ["old"]);
}

#[test]
fn a_faulty_peer_can_neither_put_its_batch_in_the_lane_nor_hold_it_up() {
    let mut cluster = Cluster::new();
    let (blank, forged) = (cluster.disk(), Entry::pack(&[entry("", "forged")]));
    cluster.away.insert(id(3));
    cluster.rejoin(0, blank).submit(0, [entry("", "new")]).tell(3, 0, Epoch(0));
    let lie = |cluster: &mut Cluster| {
        for slot in (0..WINDOW).map(|number| slot(0, number)) {
            cluster.tell(3, 0, Echo(slot, BatchHash::of(&forged)));
            cluster.tell(3, 0, Body(slot, forged.clone()));
        }
    };
    (0..3).for_each(|_| lie(cluster.tick()));
    cluster.reconnect(0);
    (0..3).for_each(|_| lie(cluster.pass(1)));
    assert!(cluster.before_new().is_empty());
}

#[test]
fn entries_are_reported_lost_while_the_choice_of_batch_waits_for_a_peer() {
    let mut cluster = Cluster::of(7);
    let blank = cluster.disk();
    cluster.half_broadcast("old", &[1, 2]).away.insert(id(6));
    assert_eq!(cluster.come_back(blank).seen[0].receipts, []);
    assert_eq!(std::mem::take(&mut cluster.pass(20).seen[0].receipts), [None]);
    cluster.reconnect(6).pass(3).submit(0, [entry("", "new")]).run();
    assert!(cluster.before_new().is_empty());
}

#[test]
fn a_peer_tells_an_owner_of_its_lane_before_it_names_its_epoch() {
    let mut cluster = Cluster::new();
    cluster.half_broadcast("old", &[1]).reconnect(0);
    let sent = cluster.queue.iter().filter(|sent| sent.0 == 1).map(|sent| &sent.2);
    assert!(matches!(sent.collect::<Vec<_>>()[..], [Packet::Log(Echo(..)), Packet::Log(Epoch(0))]));
}

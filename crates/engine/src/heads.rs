//! Compares a node's log with those of its linked peers, as they go.

use asymbft_log::Log;
use asymbft_trust::{NodeId, NodeSet};

use crate::store::{Archive, NO_HASH};

/// For how many ticks a node may be short of a peer's epoch, and still count as level with it.
const LAG_TICKS: u32 = 4;

/// A log's length, hash and trail. Recent hashes are in memory, and the trail, if any, on the disk.
type Claim = (u64, [u8; 32], [u8; 32]);

/// What one peer has said on its current link.
#[derive(Clone, Default)]
struct Peer {
    /// The epoch that this node is to reach, and the peer's latest.
    epochs: Option<(u64, u64)>,
    /// For how many ticks it has been short of the former, if it has ever been level.
    lag_ticks: Option<u32>,
    /// The same two for the length and hash of the peer's log. The first is checked once this log is
    /// as long, so that a peer which stays ahead is compared all the same.
    heads: Option<(Claim, Claim)>,
    is_forked: bool,
    places: Option<[u8; 32]>,
}

pub(crate) struct Heads {
    peers: Vec<Peer>,
    /// The length that peers were last told of.
    told: u64,
}

impl Heads {
    pub(crate) fn new(nodes: usize) -> Self {
        Self { peers: vec![Peer::default(); nodes], told: 0 }
    }

    pub(crate) fn link(&mut self, peer: NodeId) {
        self.peers[peer.index()] = Peer::default();
    }

    pub(crate) fn hear_epoch(&mut self, peer: NodeId, epoch: u64) {
        self.peers[peer.index()].epochs.get_or_insert((epoch, epoch)).1 = epoch;
    }

    pub(crate) fn hear_head(&mut self, peer: NodeId, claim: Claim) {
        self.peers[peer.index()].heads.get_or_insert((claim, claim)).1 = claim;
    }

    pub(crate) fn hear_fork(&mut self, peer: NodeId) {
        self.peers[peer.index()].is_forked = true;
    }

    pub(crate) fn hear_places(&mut self, peer: NodeId, hash: [u8; 32]) {
        self.peers[peer.index()].places = Some(hash);
    }

    /// Whether the log has grown since the last call.
    pub(crate) fn has_news(&mut self, log: &Log) -> bool {
        std::mem::replace(&mut self.told, log.head().length) != log.head().length
    }

    /// Returns the peers whose logs have just been found to differ.
    pub(crate) fn tick(&mut self, log: &Log, archive: &Archive, linked: NodeSet) -> NodeSet {
        let (head, before) = (log.head(), self.forked(linked));
        for peer in &mut self.peers {
            match &mut peer.epochs {
                Some((wanted, latest)) if *wanted <= head.epoch => {
                    (*wanted, peer.lag_ticks) = (*latest, Some(0))
                }
                _ => peer.lag_ticks = peer.lag_ticks.map(|ticks| ticks.saturating_add(1)),
            }
            while let Some((claim, latest)) =
                peer.heads.take_if(|(claim, _)| claim.0 <= head.length)
            {
                let (length, hash, trail) = claim;
                let by_trail =
                    || trail != NO_HASH && archive.contradicts(length, &trail).unwrap_or(false);
                peer.is_forked |= log.has_had(length, hash).map_or_else(by_trail, |has| !has);
                peer.heads = (latest != claim).then_some((latest, latest));
            }
        }
        self.forked(linked) - before
    }

    /// Those of the `linked` peers that a node in this epoch keeps up with.
    pub(crate) fn level(&self, epoch: u64, linked: NodeSet) -> NodeSet {
        self.select(linked, |peer| {
            peer.epochs.is_some_and(|(_, latest)| latest <= epoch)
                || peer.lag_ticks.is_some_and(|ticks| ticks < LAG_TICKS)
        })
    }

    pub(crate) fn forked(&self, linked: NodeSet) -> NodeSet {
        self.select(linked, |peer| peer.is_forked)
    }

    /// Those whose cluster files have other addresses or authorities than one with this hash.
    pub(crate) fn with_other_places(&self, own: [u8; 32], linked: NodeSet) -> NodeSet {
        self.select(linked, |peer| peer.places.is_some_and(|theirs| theirs != own))
    }

    fn select(&self, among: NodeSet, is_so: impl Fn(&Peer) -> bool) -> NodeSet {
        among.iter().filter(|peer| is_so(&self.peers[peer.index()])).collect()
    }
}

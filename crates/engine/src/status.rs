//! An engine's state, as operators and clients may see it.

use std::ops::Range;
use std::sync::Arc;

use asymbft_consensus::{Ending, Progress, Topic};
use asymbft_log::Head;
use asymbft_proof::ClusterFile;
use asymbft_trust::{NodeId, NodeSet};

use crate::effects::{Refused, Role};
use crate::store::Decided;

/// The state of a node. Like all output, it must not be passed on before its step is durable.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Its era, whose trust gives all nodes here their names.
    pub era: EraStatus,
    /// Decisions outside the log's own topics.
    pub decisions: u64,
    /// Instances in which the node has spoken and not decided.
    pub undecided: u64,
    /// Listed votes that others have started and the node has not cast.
    pub awaiting_vote: u64,
    /// Instances in memory.
    pub resident: usize,
    /// Whether the node and its linked peers are one of its quorums.
    pub quorum_reachable: bool,
    /// Whether the dealer answers.
    pub dealer_connected: bool,
    /// The other nodes.
    pub peers: Vec<PeerStatus>,
    /// The windows of shares.
    pub reserves: Vec<ReserveStatus>,
    /// How far the log has come.
    pub log: Head,
    /// Its first position that retention has kept.
    pub oldest_position: u64,
    /// The size of the store.
    pub disk_bytes: u64,
    /// What is wrong.
    pub problems: Vec<Problem>,
}

/// Where a node stands in the last era that it knows of.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EraStatus {
    /// The era's cluster file.
    pub file: Arc<ClusterFile>,
    /// What the node is there.
    pub role: Role,
    /// Whether a change has been ordered, so that the era is ending.
    pub is_changing: bool,
    /// The members that have sealed it.
    pub sealers: NodeSet,
    /// How many older entries are yet to be fetched.
    pub missing_entries: u64,
    /// Whether the node has been removed, and no member needs its state any longer.
    pub may_stop: bool,
}

/// A peer, as a node sees it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStatus {
    /// The peer.
    pub id: NodeId,
    /// Whether a link is up.
    pub connected: bool,
    /// Messages that no correct node sends.
    pub faults: u64,
    /// Why the last attempt at a link failed, if it did.
    pub problem: String,
}

/// One topic's window of shares.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReserveStatus {
    /// The topic.
    pub topic: Topic,
    /// The sequences around the window whose shares are stored.
    pub stored: Range<u64>,
    /// How many of those lie in the window.
    pub ahead: u64,
    /// The window's length.
    pub window: u64,
    /// Dealer rounds per sequence.
    pub rounds: u32,
}

/// Something that makes a node refuse, lose or hold up work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    /// The node refuses work, or did so in the last seconds.
    #[error(transparent)]
    Refusing(Refused),
    /// It has turned a client away in the last seconds, with these words.
    #[error("{0}")]
    TurnedAway(String),
    /// The log cannot go on.
    #[error(
        "the log has fallen behind all its peers' retention and cannot catch up; restore this node from a newer backup, or bring back a peer that has kept more"
    )]
    Stranded,
    /// Too few peers are linked.
    #[error("this node and its linked peers are not a quorum, so work waits; bring back a peer")]
    NoQuorum,
    /// Enough are linked, but these are near their disk quotas.
    #[error("work waits for peers that are near their disk quota; make room at {0}")]
    FullPeers(String),
    /// An instance has no shares.
    #[error("a vote waits for shares from the dealer, which does not answer; bring it back")]
    NoShares,
    /// Two processes run as this peer.
    #[error("two processes run as {0}, and the second is refused; stop one of them")]
    Doubled(String),
    /// The node takes no part in its era.
    #[error("this node takes no part in its era: {0}")]
    Outside(Role),
    /// Its old entries are others than the cluster's.
    #[error(
        "this node's older entries differ from the cluster's, so more nodes have failed than its trust allows; keep a copy of its data directory, and empty it"
    )]
    Diverged,
}

impl Problem {
    /// A name for programs to go by.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Refusing(Refused::Quota(_)) => "disk_quota",
            Self::Refusing(Refused::Rejoining) => "rejoining",
            Self::Refusing(_) | Self::TurnedAway(_) => "overloaded",
            Self::Stranded => "stranded",
            Self::NoQuorum => "no_quorum",
            Self::FullPeers(_) => "full_peers",
            Self::NoShares => "no_shares",
            Self::Doubled(_) => "doubled_peer",
            Self::Outside(role) => role.kind(),
            Self::Diverged => "diverged",
        }
    }

    /// Whether it makes the node turn proposals away.
    pub fn refuses_proposals(&self) -> bool {
        use Refused::{Quota, RunningProposals, WaitingProposals};
        matches!(
            self,
            Self::Refusing(Quota(_) | RunningProposals(_) | WaitingProposals(_))
                | Self::TurnedAway(_)
        ) || self.shuts_out()
    }

    fn shuts_out(&self) -> bool {
        matches!(self, Self::Outside(role) if role.refuses())
    }

    /// Whether it makes the node turn entries away, or never order them.
    pub fn refuses_entries(&self) -> bool {
        use Refused::{Quota, Rejoining, UnorderedEntries};
        matches!(
            self,
            Self::Refusing(Quota(_) | Rejoining | UnorderedEntries(_))
                | Self::TurnedAway(_)
                | Self::Stranded
        ) || self.shuts_out()
    }

    /// Whether work that the node is given cannot end until someone steps in.
    pub fn blocks(&self) -> bool {
        !matches!(self.kind(), "overloaded" | "doubled_peer" | "fetching")
    }
}

/// Where one instance stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    /// Its decision.
    pub decided: Option<Decided>,
    /// What it is waiting for, if it is known and undecided.
    pub progress: Option<Progress>,
    /// How its rounds ended, as far as that is remembered.
    pub endings: Vec<Ending>,
}

//! What an engine gives back.

use std::time::Duration;

use asymbft_consensus::{InstanceId, Outbox, Round};
use asymbft_log::Appended;
use asymbft_trust::{NodeId, NodeSet};
use bytes::Bytes;

use crate::disk::Batch;
use crate::event::{Caller, LinkId};
use crate::store::Decided;

/// The outcome of a step.
#[derive(Debug)]
#[must_use]
pub struct Step {
    /// The streams whose chunks were taken. They may read on at once.
    pub taken: Vec<Caller>,
    /// What must be written and synced. If that fails, the process must end.
    pub writes: Batch,
    /// What may happen after that, and not before.
    pub effects: Effects,
}

/// All that leaves a node.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Effects {
    /// How much is durable.
    pub durable: Durable,
    /// Frames to send, in order. A link whose queue they overflow must be ended.
    pub frames: Vec<(LinkId, Bytes)>,
    /// Links to end, each with a refusal to send first if there is one.
    pub closed: Vec<(LinkId, Option<String>)>,
    /// Peers that are over their rates, each with the time until which it is not to be read.
    pub pauses: Vec<(NodeId, Duration)>,
    /// Answers to proposals.
    pub decisions: Vec<Answer<Decided>>,
    /// Answers to submissions, in their order.
    pub positions: Vec<Answer<u64>>,
    /// Shares to order from the dealer, for [`Event::Refilled`](crate::Event::Refilled).
    pub refills: Vec<Refill>,
    /// What the replica did. Its `needs` are to be fetched from the dealer. The rest is for
    /// telemetry alone, and may be a millisecond ahead of the disk.
    pub votes: Outbox,
    /// The batches that were ordered.
    pub appended: Vec<Appended>,
    /// The peers that are linked.
    pub connected: NodeSet,
    /// What operators should hear of.
    pub notices: Vec<Notice>,
    /// Whether the step did the housekeeping.
    pub has_ticked: bool,
}

/// The answer to one request.
#[derive(Clone, Debug)]
pub struct Answer<T> {
    /// Who asked.
    pub caller: Caller,
    /// When the request was taken.
    pub since: Duration,
    /// What came of it.
    pub outcome: Result<T, Refused>,
}

/// How much of the node's state is durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Durable {
    /// Decisions outside the log's own topics.
    pub decisions: u64,
    /// Finished epochs of the log.
    pub epochs: u64,
    /// Entries of the log.
    pub log_length: u64,
    /// The first of those that retention has kept.
    pub oldest_position: u64,
}

impl Durable {
    /// Only a rollback of the data directory makes this smaller.
    pub fn progress(self) -> u64 {
        self.decisions + self.epochs
    }
}

/// An order for the shares of consecutive instances.
#[derive(Clone, Debug)]
pub struct Refill {
    /// The first instance.
    pub start: InstanceId,
    /// How many instances.
    pub sequences: u32,
    /// The first round of each.
    pub first: Round,
    /// How many rounds.
    pub rounds: u32,
}

/// Why a client's request was not done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    /// The store is near its quota, of this many bytes.
    #[error(
        "the node is near its disk quota of {} MiB and takes no new work; raise disk_quota_mib, or set log_retention_entries",
        .0 >> 20
    )]
    Quota(u64),
    /// This many proposals are waiting.
    #[error(
        "the node is at its limit of {0} waiting proposals (max_pending_proposals); retry later"
    )]
    WaitingProposals(usize),
    /// This many own proposals are in memory.
    #[error("the node is at its limit of {0} running proposals; retry later")]
    RunningProposals(usize),
    /// This many bytes of entries are not yet ordered.
    #[error("the node is at its limit of {} MiB of unordered entries; retry later", .0 >> 20)]
    UnorderedEntries(usize),
    /// The node has lost its disk, and with it the entry's slot.
    #[error("this node is catching up after a rejoin; retry at another")]
    Rejoining,
}

/// Something to log or count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A link to this peer is up.
    Linked(NodeId),
    /// There is none, for a new reason.
    Unlinked(NodeId, String),
    /// A peer was turned away, with a label for the reason, and the cause and fix in words.
    Refused(NodeId, &'static str, String),
    /// A peer sent what no correct node sends, of this kind, and has done so this often in all.
    Blamed(NodeId, String, u64),
    /// The dealer answers again.
    DealerAnswers,
    /// It does not, for a new reason.
    DealerAway(String),
    /// It has another master secret than the stored shares.
    NewSecret,
}

//! Questions about an engine's state.

use asymbft_consensus::InstanceId;
use asymbft_trust::NodeId;

use crate::engine::Engine;
use crate::status::{Explanation, Problem, Status};

impl Engine {
    /// The state of the node.
    pub fn status(&mut self) -> Status {
        self.is_asked = true;
        let reachable = self.peers.connected() | self.config.me.into();
        let totals = self.replica.storage().totals;
        Status {
            decisions: totals.decisions,
            undecided: totals.undecided,
            awaiting_vote: self.pending.uncast(),
            resident: self.replica.resident_instances(),
            quorum_reachable: self.replica.context().is_quorum(reachable),
            dealer_connected: self.reserves.is_dealer_connected(),
            peers: self.peers.status(),
            reserves: self.reserves.status(),
            log: self.log.head().clone(),
            oldest_position: totals.oldest_position,
            disk_bytes: self.disk_bytes,
            problems: self.problems(),
        }
    }

    /// Where an instance stands. Asking wakes one that has left memory.
    pub fn explain(&mut self, id: &InstanceId) -> Explanation {
        self.is_asked = true;
        let endings = self.endings.iter().filter(|(other, _)| other == id);
        Explanation {
            endings: endings.map(|(_, ending)| *ending).collect(),
            progress: self.replica.progress(id),
            decided: self.replica.storage().decided(id),
        }
    }

    /// The bit that an instance has decided. Asking wakes nothing, and hurries a sync only if the
    /// answer depends on it.
    pub fn decided(&mut self, id: &InstanceId) -> Option<bool> {
        let decided = self.replica.storage().decided(id)?;
        self.is_asked |= id.topic.is_reserved() || decided.index >= self.durable.decisions;
        Some(decided.decision.value)
    }

    /// The length and [hash](asymbft_log::Log::hash_at) of the log, at a recent `length` or as it
    /// is now.
    pub fn log_head(&mut self, length: Option<u64>) -> Option<(u64, [u8; 32])> {
        let length = length.unwrap_or(self.log.head().length);
        self.is_asked |= length > self.durable.log_length;
        Some((length, self.log.hash_at(length)?))
    }

    /// Whether `peer` runs the first release, which is known only while it is linked.
    pub fn runs_first_release(&self, peer: NodeId) -> Option<bool> {
        self.peers.connected().contains(peer).then(|| self.peers.early_builds().contains(peer))
    }

    fn problems(&self) -> Vec<Problem> {
        let (context, trust) = (self.replica.context(), &self.config.trust);
        let (reachable, full) = (self.peers.connected() | context.me().into(), self.peers.full());
        let mut problems = self.clients.problems();
        problems.extend(self.log.is_stranded().then_some(Problem::Stranded));
        if !context.is_quorum(reachable) {
            problems.push(Problem::NoQuorum);
        } else if !context.is_quorum(reachable - full) {
            problems.push(Problem::FullPeers(trust.names(full).join(", ")));
        }
        problems.extend(self.reserves.is_starved().then_some(Problem::NoShares));
        let doubled = trust.names(self.peers.doubled());
        problems.extend(doubled.into_iter().map(|name| Problem::Doubled(name.to_owned())));
        problems
    }
}

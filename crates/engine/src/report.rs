//! Questions about an engine's state.

use asymbft_consensus::InstanceId;
use asymbft_trust::{NodeId, NodeSet};

use crate::effects::Role;
use crate::engine::Engine;
use crate::pending::PendingPage;
use crate::sitting::Sitting;
use crate::status::{EraStatus, Explanation, Problem, Status};

impl Engine {
    /// The state of the node.
    pub fn status(&mut self) -> Status {
        self.is_asked = true;
        self.clients.set_room(self.seat.store().room_for_work());
        let (totals, log, durable) = (self.seat.store().totals, self.head(), self.measure());
        let sitting = self.seat.sitting();
        let mut problems = self.clients.problems();
        problems.extend(
            sitting.map_or_else(|| vec![Problem::Outside(self.standing.1)], Sitting::problems),
        );
        problems.extend(self.passage.problems());
        problems.dedup();
        Status {
            era: EraStatus {
                file: self.file().clone(),
                role: self.standing.1,
                is_changing: sitting.is_some_and(|s| s.closer.next().is_some()),
                sealers: sitting.map_or(NodeSet::EMPTY, |s| s.closer.sealers()),
                missing_entries: self.passage.gaps.missing_entries(),
                lost_entries: self.passage.gaps.lost_entries(),
                may_stop: self.standing.1 == Role::Removed && self.passage.is_dispensable(),
            },
            decisions: totals.decisions,
            undecided: totals.undecided,
            awaiting_vote: sitting.map_or(0, |s| s.pending.uncast()),
            resident: sitting.map_or(0, |s| s.replica.resident_instances()),
            quorum_reachable: sitting.is_some_and(|s| s.replica.context().is_quorum(s.reachable())),
            dealer_connected: sitting.is_some_and(|s| s.reserves.is_dealer_connected()),
            peers: sitting.map(|s| s.peers.status()).unwrap_or_default(),
            reserves: sitting.map(|s| s.reserves.status()).unwrap_or_default(),
            log,
            oldest_position: durable.oldest_position,
            disk_bytes: self.disk_bytes,
            problems,
        }
    }

    /// Where an instance stands. Asking wakes one that has left memory.
    pub fn explain(&mut self, id: &InstanceId) -> Explanation {
        self.is_asked = true;
        let endings = self.seat.sitting().into_iter().flat_map(|sitting| &sitting.endings);
        Explanation {
            endings: endings.filter(|(other, _)| other == id).map(|(_, ending)| *ending).collect(),
            progress: self.seat.sitting_mut().and_then(|sitting| sitting.replica.progress(id)),
            decided: self.seat.store().decided(id),
        }
    }

    /// Up to `limit` undecided votes after `cursor`, as they stood at the last tick. A vote is
    /// listed once it has been at rest for a tick. An empty cursor, or one from another list, stands
    /// for the start. Asking wakes nothing.
    pub fn pending(&mut self, cursor: &[u64], topic_prefix: &str, limit: usize) -> PendingPage {
        self.is_asked = true;
        match self.seat.sitting() {
            Some(sitting) => sitting.pending.page(cursor, topic_prefix, limit),
            None => PendingPage::empty(self.file().trust.clone()),
        }
    }

    /// The bit that an instance has decided. Asking wakes nothing, and hurries a sync only if the
    /// answer depends on it.
    pub fn decided(&mut self, id: &InstanceId) -> Option<bool> {
        let decided = self.seat.store().decided(id)?;
        self.is_asked |= id.topic.is_reserved() || decided.index >= self.durable.decisions;
        Some(decided.decision.value)
    }

    /// The length and [hash](asymbft_log::Log::hash_at) of the log, at a recent `length` or as it
    /// is now.
    pub fn log_head(&mut self, length: Option<u64>) -> Option<(u64, [u8; 32])> {
        let head = self.head();
        let length = length.unwrap_or(head.length);
        self.is_asked |= length > self.durable.log_length;
        let own = (length == head.length).then_some(head.hash);
        Some((length, own.or_else(|| self.seat.sitting()?.log.hash_at(length))?))
    }

    /// Whether `peer` runs the first release, which is known only while it is linked.
    pub fn runs_first_release(&self, peer: NodeId) -> Option<bool> {
        let peers = &self.seat.sitting()?.peers;
        peers.connected().contains(peer).then(|| peers.early_builds().contains(peer))
    }
}

impl Sitting {
    fn reachable(&self) -> NodeSet {
        self.peers.connected() | self.config.me.into()
    }

    fn problems(&self) -> Vec<Problem> {
        let (context, trust) = (self.replica.context(), &self.config.trust);
        let (reachable, full) = (self.reachable(), self.peers.full());
        let mut problems = Vec::from_iter(self.log.is_stranded().then_some(Problem::Stranded));
        if !context.is_quorum(reachable) {
            problems.push(Problem::NoQuorum);
        } else if !context.is_quorum(reachable - full) {
            problems.push(Problem::FullPeers(trust.names(full).join(", ")));
        }
        if context.is_quorum(reachable) && !self.is_level() && !self.log.is_stranded() {
            problems.push(Problem::Behind);
        }
        let others = self.heads.with_other_places(self.places, self.peers.connected());
        let names = |set| trust.names(set).join(", ");
        problems.extend((!others.is_empty()).then(|| Problem::FilesDiffer(names(others))));
        let forked = self.heads.forked(self.peers.connected());
        problems.extend((!forked.is_empty()).then(|| Problem::Forked(names(forked))));
        problems.extend(self.reserves.is_starved().then_some(Problem::NoShares));
        let doubled = trust.names(self.peers.doubled());
        problems.extend(doubled.into_iter().map(|name| Problem::Doubled(name.to_owned())));
        problems
            .extend((!forked.is_empty() && context.is_kernel(forked)).then_some(Problem::Diverged));
        problems
    }
}

//! What operators ask of a node about changes.

use std::sync::Arc;

use asymbft_proof::{Change, ClusterFile, Signature};

use crate::effects::Role;
use crate::engine::Engine;
use crate::era::{Awaited, Fate, Motion, Scope, describe, is_same, outlasts};
use crate::sitting::Sitting;

/// How far a change has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Applying {
    /// These members have not approved. Some have said why.
    Unapproved(Vec<(String, String)>),
    /// These members cannot be reached, or have yet to say whom they can. Some have a reason.
    Unreached(Vec<(String, String)>),
    /// It waits for its place in the log.
    Ordering,
    /// It is ordered, and these members have not sealed the era or not been seen to sign.
    Closing(Vec<String>),
    /// The era with this number has begun.
    Begun(u64),
}

/// Why a change is not taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// No node would take it.
    #[error("{0}")]
    Invalid(String),
    /// Another node may.
    #[error("this node takes no part in its era: {0}")]
    Outside(Role),
}

impl Engine {
    /// The node's approval of a change's file, which it remembers. The change may be for an earlier
    /// era if it still stands, or have begun its era without this node.
    pub fn approve(&mut self, cluster_file: String) -> Result<Signature, String> {
        let (current, config) = (self.passage.file().clone(), self.config.clone());
        let (next, store) = (self.read(&cluster_file)?, self.seat.store());
        let change = Change::new(cluster_file, Vec::new());
        let sign = |era| config.keys.sign(&change.statement(&current.id, era));
        // A newcomer may lack the proof that would show how its era began.
        let is_current = next.digest == current.digest && store.closing(next.era - 1).is_none();
        let approval = match (self.passage.fate(store, &next), next.previous) {
            (Fate::Void(why), _) => return Err(why),
            (Fate::Begun(_), Some(previous)) => sign(previous)?,
            (Fate::Open, Some(previous)) if is_current => sign(previous)?,
            (fate, previous) => {
                let base = store.era_file(next.era - 1).filter(|_| matches!(fate, Fate::Standing));
                let (base, name) = (base.as_ref().unwrap_or(&current), config.name());
                let mut motion = Motion::new(change.clone(), base, &config)?;
                if base.node(name).or(next.node(name)).is_none() {
                    return Err(format!("{name} is a member neither now nor after this change"));
                }
                motion.check_file(&config)?;
                let approval = sign(previous.unwrap_or(base.digest))?;
                motion.add(approval.clone(), base, &*config.keys).map(|()| approval)?
            }
        };
        self.passage.consent.approve(store, &next);
        self.passage.self_approvals.refill(store);
        self.is_asked = true;
        Ok(approval)
    }

    /// Gets a change ordered once all members of its era have approved, and can reach each other, but
    /// for those in `without`. Call it again and again, until that era has begun: a change that
    /// nobody asks for is dropped.
    pub fn apply(&mut self, change: Change, without: Vec<String>) -> Result<Applying, Rejection> {
        self.is_asked = true;
        let (current, role) = (self.passage.file().clone(), self.standing.1);
        let next = self.read(&change.cluster_file).map_err(Rejection::Invalid)?;
        let fate = self.passage.fate(self.seat.store(), &next);
        if let Fate::Begun(era) = fate {
            let is_entering = role == Role::Fetching && era == current.era;
            return Ok(if is_entering {
                Applying::Closing(Vec::new())
            } else {
                Applying::Begun(era)
            });
        }
        let sitting = self.seat.sitting().ok_or(Rejection::Outside(role))?;
        if let Fate::Void(why) = fate {
            return Err(Rejection::Invalid(why));
        }
        if let Some(ordered) = sitting.closer.next() {
            return self.behind(sitting, ordered, &next);
        }
        let without: Vec<_> = without.iter().map(|name| name.trim().to_ascii_lowercase()).collect();
        // What a peer says of its release must not keep it from being removed or waived.
        let mut early = current.trust.names(sitting.peers.early_builds());
        early.retain(|name| next.node(name).is_some() && without.iter().all(|other| other != name));
        early.retain(|name| change.approvals.iter().all(|approval| approval.node != *name));
        if !early.is_empty() {
            return Err(Rejection::Invalid(format!(
                "the release that {} runs knows no changes; upgrade that first, or waive it",
                early.join(" and ")
            )));
        }
        let awaited = self.passage.take_change(self.seat.store(), (change, &next), without);
        Ok(match awaited.map_err(Rejection::Invalid)? {
            Awaited::Approvals(names) => Applying::Unapproved(names),
            Awaited::Reach(names) if names.is_empty() => Applying::Ordering,
            Awaited::Reach(names) => Applying::Unreached(names),
        })
    }

    /// Accepts that the entries which the node has given up are lost, and returns how many they are.
    pub fn accept_loss(&mut self) -> Result<u64, String> {
        self.is_asked = true;
        self.passage.gaps.accept_loss(self.seat.store()).map_err(|missing| {
            format!("the node is still fetching {missing} entries; wait until it has given them up")
        })
    }

    fn read(&self, cluster_file: &str) -> Result<Arc<ClusterFile>, String> {
        let file = self.config.library.parse(cluster_file);
        file.map_err(|why| format!("the change's cluster file is unreadable: {why}"))
    }

    /// How far the change to `next` has come, now that the one to `ordered` ends the era.
    fn behind(
        &self,
        sitting: &Sitting,
        ordered: &ClusterFile,
        next: &ClusterFile,
    ) -> Result<Applying, Rejection> {
        let current = self.passage.file();
        if is_same(ordered, next) {
            let (trust, sealers) = (&current.trust, sitting.closer.sealers());
            let done = if trust.has_closed_set(sealers) { self.passage.signers() } else { sealers };
            let names = trust.names(trust.nodes() - done).into_iter().map(String::from);
            return Ok(Applying::Closing(names.collect()));
        }
        match Scope::of(current, ordered) {
            scope if outlasts(next, &scope) && Scope::of(current, next) == Scope::Shared => {
                Ok(Applying::Ordering)
            }
            scope => Err(Rejection::Invalid(format!(
                "{} was ordered first, so this one is void; make a new one from `asymbft change \
                 export` when that has ended",
                describe(&scope)
            ))),
        }
    }
}

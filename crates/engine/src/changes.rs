//! What operators ask of a node about changes.

use asymbft_proof::{Change, Signature};

use crate::effects::Role;
use crate::engine::Engine;
use crate::era::Motion;

/// How far a change has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Applying {
    /// These members have not approved. Some have said why.
    Unapproved(Vec<(String, String)>),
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
    /// The node's approval of the next era's file, which it remembers. The file may also be that of
    /// an era that has begun without it.
    pub fn approve(&mut self, cluster_file: String) -> Result<Signature, String> {
        let (current, keys) = (self.passage.file().clone(), &*self.config.keys);
        let (name, change) = (self.config.name(), Change::new(cluster_file, Vec::new()));
        // A rival that differs only in addresses or authorities has the digest of the winner.
        let has_lost = (self.seat.store().closing(current.era - 1))
            .is_some_and(|closing| closing.cluster_file != change.cluster_file);
        let (file, approval) =
            match (self.config.library.parse(&change.cluster_file), current.previous) {
                (Ok(file), Some(before)) if file.digest == current.digest && !has_lost => {
                    (file, keys.sign(&change.statement(&current.id, before))?)
                }
                _ => {
                    let mut motion = Motion::new(change, &current, &self.config)?;
                    if current.node(name).or(motion.next.node(name)).is_none() {
                        return Err(format!(
                            "{name} is a member neither now nor after this change"
                        ));
                    }
                    motion.check_file(&self.config)?;
                    let approval = keys.sign(&motion.statement)?;
                    motion.add(approval.clone(), &current, keys)?;
                    (motion.next, approval)
                }
            };
        self.passage.consent.approve(self.seat.store(), &file);
        self.is_asked = true;
        Ok(approval)
    }

    /// Gets a change ordered once all members of its era have approved, but for those in `without`.
    /// Call it again and again, until that era has begun: a change that nobody asks for is dropped.
    pub fn apply(&mut self, change: Change, without: Vec<String>) -> Result<Applying, Rejection> {
        self.is_asked = true;
        let (current, role) = (self.passage.file().clone(), self.standing.1);
        if let Ok(next) = self.config.library.parse(&change.cluster_file)
            && let Some(closing) = self.seat.store().closing(next.era - 1)
            && closing.cluster_file == change.cluster_file
        {
            let is_entering = role == Role::Fetching && next.era == current.era;
            return Ok(if is_entering {
                Applying::Closing(Vec::new())
            } else {
                Applying::Begun(next.era)
            });
        }
        let sitting = self.seat.sitting().ok_or(Rejection::Outside(role))?;
        match sitting.closer.next() {
            Some(next) if next.text == change.cluster_file => {
                let (trust, sealers) = (&current.trust, sitting.closer.sealers());
                let done =
                    if trust.has_closed_set(sealers) { self.passage.signers() } else { sealers };
                let names = trust.names(trust.nodes() - done).into_iter().map(String::from);
                return Ok(Applying::Closing(names.collect()));
            }
            Some(_) => {
                let why = "another change was ordered first, so this one is void; make a new one \
                           from `asymbft change export` when that has ended";
                return Err(Rejection::Invalid(why.to_owned()));
            }
            None => {}
        }
        let early = current.trust.names(sitting.peers.early_builds() & sitting.peers.connected());
        if !early.is_empty() {
            return Err(Rejection::Invalid(format!(
                "the release that {} runs knows no changes; upgrade or stop that first",
                early.join(" and ")
            )));
        }
        let without = without.iter().map(|name| name.trim().to_ascii_lowercase()).collect();
        let missing =
            self.passage.desk.petition(&current, self.config.name(), change, Some(without));
        self.passage.stir();
        let missing = missing.map_err(Rejection::Invalid)?;
        Ok(if missing.is_empty() { Applying::Ordering } else { Applying::Unapproved(missing) })
    }
}

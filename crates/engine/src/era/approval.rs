//! What makes a change valid, and which changes need no operator.

use std::sync::Arc;

use asymbft_proof::{Change, ClusterFile, Place, Signature, Statement};
use asymbft_trust::{NodeSet, Verdict};

use crate::config::{Config, rules_of};
use crate::keys::Keys;

/// The largest change, which leaves room in a batch.
const MAX_CHANGE_BYTES: usize = 1 << 20;

/// The longest next file that a node approves by itself, unless it is a plain renewal. Every later
/// proof carries that file, so one member must not be able to pad it.
fn routine_bytes(current: &ClusterFile) -> usize {
    let places = current.members.iter().chain([&current.dealer]);
    let symbols = |place: &Place| place.authority.split_whitespace().map(str::len).sum::<usize>();
    places.map(|place| 2 * symbols(place) + 1024).sum::<usize>() + (8 << 10)
}

/// Whether a change is short enough that it may need no operator, which costs nothing to find out.
pub(crate) fn may_be_routine(change: &Change, current: &ClusterFile) -> bool {
    change.cluster_file.len() <= routine_bytes(current).max(current.text.len() + 1024)
}

/// Whether a closed set of the current era has signed the change. Checked before its file is read,
/// this keeps one member from having others check approvals under authorities of its own making.
pub(crate) fn has_backing(change: &Change, current: &ClusterFile, keys: &dyn Keys) -> bool {
    let statement = change.statement(&current.id, current.digest);
    let approvers = current.names().into_iter().filter_map(|name| {
        let approval = change.approvals.iter().find(|approval| approval.node == name)?;
        keys.check(current, &statement, approval).ok()
    });
    current.trust.has_closed_set(approvers.collect())
}

/// A change that follows the current era, and whose approvals are all good.
#[derive(Clone, Debug)]
pub(crate) struct Motion {
    pub(crate) change: Change,
    pub(crate) next: Arc<ClusterFile>,
    pub(crate) statement: Statement,
    /// Who has approved, as members of the current era.
    pub(crate) old: NodeSet,
    /// The same for the next.
    pub(crate) new: NodeSet,
}

impl Motion {
    /// Checks all but the next file's [soundness](Self::check_file), which may take a while.
    pub(crate) fn new(
        change: Change,
        current: &ClusterFile,
        config: &Config,
    ) -> Result<Self, String> {
        let keys = &*config.keys;
        let Change { cluster_file, approvals, .. } = change;
        let next = config
            .library
            .parse(&cluster_file)
            .map_err(|why| format!("the change's cluster file is unreadable: {why}"))?;
        next.check_follows(current).map_err(|why| {
            format!("the change does not fit: {why}; make a new one from `asymbft change export`")
        })?;
        let change = Change::new(cluster_file, Vec::new());
        let statement = change.statement(&current.id, current.digest);
        let mut motion = Self { change, next, statement, old: NodeSet::EMPTY, new: NodeSet::EMPTY };
        approvals.into_iter().try_for_each(|approval| motion.add(approval, current, keys))?;
        motion.check_size().map(|()| motion)
    }

    /// Checks that a cluster could run by the next file.
    pub(crate) fn check_file(&self, config: &Config) -> Result<(), String> {
        let trust = &self.next.trust;
        rules_of(&self.next)?;
        match config.library.verdict(&self.next) {
            Verdict::Valid => config.keys.vet(&self.next),
            Verdict::Invalid(witness) => {
                Err(format!("the trust is invalid: {}", witness.describe(trust)))
            }
            Verdict::TooHard => Err("the trust is too hard to check; simplify it".to_owned()),
        }
    }

    /// Takes one more approval. It counts in each era whose authority for that member it has.
    pub(crate) fn add(
        &mut self,
        approval: Signature,
        current: &ClusterFile,
        keys: &dyn Keys,
    ) -> Result<(), String> {
        let name = approval.node.as_str();
        if self.is_approved_by(name) {
            return Ok(());
        }
        let check = |file| keys.check(file, &self.statement, &approval);
        let (old, new) = match (current.member(name), self.next.member(name)) {
            (Some(was), Some(is)) if was.has_authority_of(is) => {
                let old = check(current);
                (old.clone(), old.and_then(|_| self.next.node(name).ok_or_else(String::new)))
            }
            _ => (check(current), check(&self.next)),
        };
        if let (Err(as_old), Err(as_new)) = (&old, &new) {
            let why = if current.node(name).is_some() { as_old } else { as_new };
            return Err(format!(
                "an approval does not count: {why}; take it out, or get the change as it was approved"
            ));
        }
        self.old |= old.into_iter().collect();
        self.new |= new.into_iter().collect();
        self.change.approvals.push(approval);
        Ok(())
    }

    pub(crate) fn is_approved_by(&self, name: &str) -> bool {
        self.change.approvals.iter().any(|approval| approval.node == name)
    }

    /// Whether a closed set of the old trust has approved, and one of the new.
    pub(crate) fn is_carried(&self, current: &ClusterFile) -> bool {
        current.trust.has_closed_set(self.old) && self.next.trust.has_closed_set(self.new)
    }

    pub(crate) fn check_size(&self) -> Result<(), String> {
        match self.change.to_json().len() <= MAX_CHANGE_BYTES {
            true => Ok(()),
            false => Err("the change is over the limit of 1 MiB; shorten its file".to_owned()),
        }
    }

    /// Whether the change is nobody's business but one member's, who has approved it: that member
    /// alters its own trust or address, or is renewed. A plain renewal is for `asker`.
    pub(crate) fn beneficiary(
        &self,
        current: &ClusterFile,
        asker: &str,
        config: &Config,
    ) -> Option<String> {
        let next = &self.next;
        let mut pairs = current.members.iter().zip(&next.members);
        let is_same_cluster = current.names() == next.names()
            && (current.protocol, &current.coin) == (next.protocol, &next.coin)
            && current.dealer.address == next.dealer.address
            && current.dealer.has_authority_of(&next.dealer)
            && pairs.all(|(was, is)| was.has_authority_of(is));
        let is_plain = || next.text == current.renewed(next.renews.as_ref());
        if !is_same_cluster || (next.text.len() > routine_bytes(current) && !is_plain()) {
            return None;
        }
        let forms = [current, next].map(|file| config.library.normal_form(file));
        let entries = forms[0].lines().zip(forms[1].lines());
        let mut concerned =
            current.trust.nodes().iter().zip(entries).filter(|(node, (was, is))| {
                let (name, index) = (current.trust.name(*node), node.index());
                was != is
                    || current.members[index].address != next.members[index].address
                    || next.renews.as_ref().is_some_and(|renewal| renewal.node == name)
            });
        match (concerned.next(), concerned.next()) {
            (None, _) => Some(asker.to_owned()),
            (Some((node, _)), None) if self.old.contains(node) => {
                Some(current.trust.name(node).to_owned())
            }
            _ => None,
        }
    }
}

//! What a node does for a change that its operator or a peer wants ordered.

use asymbft_proof::{Change, ClusterFile, Signature};

use super::approval::{Motion, Scope, has_backing};
use super::contacts::Relation;
use super::desk::Petition;
use super::passage::Passage;
use super::reach::Unreached;
use super::standing::{Fate, bears_own_approval};
use crate::store::Store;

/// Whom a change waits for, each with a reason if there is one.
pub(crate) enum Awaited {
    Approvals(Vec<(String, String)>),
    /// With nobody in the list, it waits only for its place in the log.
    Reach(Vec<(String, String)>),
}

impl Passage {
    /// What has become of the change with the file `next`.
    pub(crate) fn fate(&mut self, store: &mut Store, next: &ClusterFile) -> Fate {
        self.scopes.fate(store, self.chain.current().era, next)
    }

    /// Takes an operator's change, whose file is `next`, or hears that it is still wanted.
    ///
    /// One for an earlier era is printed anew. So is one that needs no operator and lacks approvals,
    /// since nodes give those only to what they would print.
    pub(crate) fn take_change(
        &mut self,
        store: &mut Store,
        (change, next): (Change, &ClusterFile),
        waived: Vec<String>,
    ) -> Result<Awaited, String> {
        let (current, me) = (self.file().clone(), self.config.name().to_owned());
        self.stir();
        if !matches!(self.fate(store, next), Fate::Standing) {
            let petition =
                self.desk.draw_up(&current, &me, change.clone(), Some(waived.clone()))?;
            let Motion { is_printed, scope, .. } = &petition.motion;
            if *is_printed || *scope == Scope::Shared || petition.is_approved(&current) {
                return Ok(self.pursue(store, petition));
            }
        }
        let reissued = self.scopes.reissue(store, &current, next)?;
        let mut petition = self.desk.draw_up(&current, &me, reissued, Some(waived))?;
        let precedent = petition.precedent.get_or_insert_with(|| change.clone());
        match precedent.cluster_file == change.cluster_file {
            true => precedent.merge(change.approvals.iter().cloned()),
            false => *precedent = change.clone(),
        }
        if !petition.motion.is_approved_by(&me) && change.approvals.iter().any(|a| a.node == me) {
            petition.hear((&current, &self.config.clone()), &me, self.reaffirm(store, &change));
        }
        Ok(self.pursue(store, petition))
    }

    /// Adds what this node can give to a petition of its operator, and files it.
    fn pursue(&mut self, store: &mut Store, mut petition: Petition) -> Awaited {
        let (current, config) = (self.file().clone(), self.config.clone());
        let (me, next) = (config.name(), petition.motion.next.clone());
        petition.is_routine = petition.motion.beneficiary(&current, me, &config).is_ok();
        if petition.is_routine && !petition.motion.is_approved_by(me) {
            let approval = self.self_approvals.give(store, &current, me, &petition.motion);
            petition.hear((&current, &config), me, approval);
        }
        self.invite(&next);
        let awaited = if petition.is_approved(&current) {
            let report =
                petition.needs_reports(&current).then(|| self.probes.report(me, &current, &next));
            report.into_iter().flatten().for_each(|report| petition.hear_report(me, report));
            Awaited::Reach(petition.unreached(&current))
        } else {
            Awaited::Approvals(petition.unapproved(&current))
        };
        self.desk.file(petition);
        awaited
    }

    /// Takes a member's request for its own renewal. For any other change, this node would be the
    /// asker whose allowance the others charge.
    pub(super) fn take_renewal(
        &mut self,
        store: &mut Store,
        member: &str,
        change: Change,
    ) -> Result<(), String> {
        let (current, config) = (self.file().clone(), self.config.clone());
        let mut petition = self.desk.draw_up(&current, member, change, None)?;
        if petition.motion.scope != Scope::Renewal(member.to_owned()) {
            return Err("it takes nothing but a member's own renewal".to_owned());
        }
        let approval = self.self_approvals.give(store, &current, member, &petition.motion)?;
        petition.hear((&current, &config), config.name(), Ok(approval));
        petition.is_routine = true;
        self.desk.file(petition);
        Ok(())
    }

    /// This node's approval, for the current era, of what its operator has approved in `earlier`.
    pub(super) fn reaffirm(
        &mut self,
        store: &mut Store,
        earlier: &Change,
    ) -> Result<Signature, String> {
        let (current, config) = (self.file().clone(), self.config.clone());
        let unknown = || "its operator has not approved that".to_owned();
        let next = config.library.parse(&earlier.cluster_file).map_err(|_| unknown())?;
        if !bears_own_approval(store, &config, (earlier, &next), &current) {
            return Err(unknown());
        }
        let motion = Motion::new(self.scopes.reissue(store, &current, &next)?, &current, &config)?;
        motion.check_file(&config)?;
        self.consent.approve(store, &motion.next);
        config.keys.sign(&motion.statement)
    }

    /// Whom this node cannot reach after `change`, once it has tried. It calls no address that a
    /// closed set has not approved.
    pub(super) fn try_addresses(&mut self, change: &Change) -> Result<Option<Unreached>, String> {
        let current = self.file().clone();
        if !has_backing(change, &current, &*self.config.keys) {
            return Err("it does not know that change to be approved".to_owned());
        }
        let next = self.config.library.parse(&change.cluster_file)?;
        self.invite(&next);
        Ok(self.probes.report(self.config.name(), &current, &next))
    }

    /// Lets the node call those who are to join.
    fn invite(&mut self, next: &ClusterFile) {
        for (name, place) in next.names().into_iter().zip(&next.members) {
            if name != self.config.name() {
                self.contacts.add(name, place, Relation::Joiner);
            }
        }
    }
}

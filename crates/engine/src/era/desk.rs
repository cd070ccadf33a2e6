//! Gathers the approvals of changes that are to be ordered, and gives those that need no operator.

use std::collections::BTreeMap;
use std::sync::Arc;

use asymbft_proof::{Change, ClusterFile, Signature};

use super::approval::Motion;
use crate::config::Config;

/// A change is dropped when nobody has asked for it for this many ticks.
const PETITION_TICKS: u64 = 20;
/// How many changes of the node's own clients may wait at once.
const OWN_PETITIONS: usize = 4;
/// Ticks between two requests to one member for its approval.
const REASK_TICKS: u64 = 2;
/// How many changes a member can have approved at once, before its rate sets in.
const BURST: u64 = 4;
const TICKS_PER_HOUR: u64 = 7200;
/// How many of its own approvals the node keeps, to give them again for nothing.
const REMEMBERED: usize = 64;

struct Petition {
    motion: Motion,
    /// The member that it came from, which for clients is this node.
    asker: String,
    /// The members of the next era that need not approve. Without a list, validity is enough.
    waived: Option<Vec<String>>,
    /// Whether nodes may approve it by themselves.
    is_routine: bool,
    asked_at: u64,
    /// For each member, when it was last asked, and why it declined.
    answers: BTreeMap<String, (u64, String)>,
}

impl Petition {
    fn is_ready(&self, current: &ClusterFile) -> bool {
        self.motion.is_carried(current) && self.wanted().next().is_none()
    }

    /// The members of the next era whose approval is wanted, and missing.
    fn wanted(&self) -> impl Iterator<Item = &str> {
        self.motion.next.names().into_iter().filter(|name| {
            let is_waived =
                self.waived.as_ref().is_none_or(|names| names.iter().any(|n| n == name));
            !is_waived && !self.motion.is_approved_by(name)
        })
    }

    /// Those, and whoever else could make the change valid, each with a reason if there is one.
    fn missing(&self, current: &ClusterFile) -> Vec<(String, String)> {
        let Motion { next, old, new, .. } = &self.motion;
        let mut names: Vec<_> = self.wanted().collect();
        for (file, approvers) in [(current, *old), (&**next, *new)] {
            if !file.trust.has_closed_set(approvers) {
                names.extend(file.trust.names(file.trust.nodes() - approvers));
            }
        }
        names.sort_unstable();
        names.dedup();
        let why =
            |name: &str| self.answers.get(name).map(|(_, why)| why.clone()).unwrap_or_default();
        names.into_iter().map(|name| (name.to_owned(), why(name))).collect()
    }
}

pub(crate) struct Desk {
    config: Arc<Config>,
    ticks: u64,
    petitions: Vec<Petition>,
    endorsed: Vec<([u8; 32], Signature)>,
    /// For each member, the tick by which its rate would have covered all that it was granted.
    paid: BTreeMap<String, u64>,
}

impl Desk {
    pub(crate) fn new(config: Arc<Config>) -> Self {
        Self {
            config,
            ticks: 0,
            petitions: Vec::new(),
            endorsed: Vec::new(),
            paid: BTreeMap::new(),
        }
    }

    /// Forgets all changes, which were for the era that has ended.
    pub(crate) fn clear(&mut self) {
        self.petitions.clear();
        self.endorsed.clear();
    }

    pub(crate) fn tick(&mut self) {
        self.ticks += 1;
        self.petitions.retain(|petition| petition.asked_at + PETITION_TICKS > self.ticks);
    }

    /// Takes a change to get ordered, or hears that it is still wanted. Returns who is missing.
    pub(crate) fn petition(
        &mut self,
        current: &ClusterFile,
        asker: &str,
        change: Change,
        waived: Option<Vec<String>>,
    ) -> Result<Vec<(String, String)>, String> {
        let (config, is_own) = (self.config.clone(), asker == self.config.name());
        let is_same =
            |p: &Petition| p.asker == asker && p.motion.change.cluster_file == change.cluster_file;
        let place = self.petitions.iter().position(is_same);
        let mut petition = match place.map(|place| self.petitions.remove(place)) {
            Some(mut known) => {
                let add = |approval| known.motion.add(approval, current, &*config.keys);
                change.approvals.into_iter().try_for_each(add).map(|()| known)?
            }
            None => {
                let motion = Motion::new(change, current, &config)?;
                if is_own {
                    motion.check_file(&config)?;
                }
                let (asker, answers) = (asker.to_owned(), BTreeMap::new());
                Petition { motion, asker, waived: None, is_routine: false, asked_at: 0, answers }
            }
        };
        let is_member =
            |name: &&String| current.node(name).or(petition.motion.next.node(name)).is_some();
        if let Some(name) = waived.iter().flatten().find(|name| !is_member(name)) {
            return Err(format!(
                "{name:?} is no member, so there is nothing to waive; check the name"
            ));
        }
        (petition.waived, petition.asked_at) = (waived, self.ticks);
        petition.is_routine = petition.motion.beneficiary(current, asker, &config).is_some();
        if petition.is_routine && !petition.motion.is_approved_by(config.name()) {
            match self.endorse(current, asker, &petition.motion) {
                Ok(approval) => petition.motion.add(approval, current, &*config.keys)?,
                Err(why) => {
                    _ = petition.answers.insert(config.name().to_owned(), (self.ticks, why))
                }
            }
        }
        if !is_own && !petition.motion.is_approved_by(config.name()) {
            return Err("this node does not approve it by itself".to_owned());
        }
        petition.motion.check_size()?;
        let (missing, room) = (petition.missing(current), if is_own { OWN_PETITIONS } else { 1 });
        let mut others =
            self.petitions.iter().enumerate().filter(|(_, other)| other.asker == asker);
        if let Some((oldest, _)) = others.clone().next().filter(|_| others.nth(room - 1).is_some())
        {
            self.petitions.remove(oldest);
        }
        self.petitions.push(petition);
        Ok(missing)
    }

    /// This node's approval of a change that needs no operator.
    pub(crate) fn endorse(
        &mut self,
        current: &ClusterFile,
        asker: &str,
        motion: &Motion,
    ) -> Result<Signature, String> {
        let (hash, keys) = (motion.next.sha256(), &*self.config.keys);
        if let Some((_, approval)) = self.endorsed.iter().find(|(known, _)| *known == hash) {
            return Ok(approval.clone());
        }
        let member = motion
            .beneficiary(current, asker, &self.config)
            .ok_or("its operator has to approve it")?;
        let interval = TICKS_PER_HOUR.checked_div(self.config.self_approvals_per_hour.into());
        let interval = interval.ok_or("it approves nothing by itself (self_approvals_per_hour)")?;
        let paid = self.paid.entry(member.clone()).or_default();
        if *paid > self.ticks + (BURST - 1) * interval {
            return Err(format!(
                "it has approved too many changes for {member} of late (self_approvals_per_hour)"
            ));
        }
        *paid = self.ticks.max(*paid) + interval;
        motion.check_file(&self.config)?;
        let approval = keys.sign(&motion.statement)?;
        self.endorsed.drain(..self.endorsed.len().saturating_sub(REMEMBERED));
        self.endorsed.push((hash, approval.clone()));
        Ok(approval)
    }

    /// A change for which it is time to ask `member`, with its file's hash.
    pub(crate) fn ask(&mut self, member: &str) -> Option<([u8; 32], Change)> {
        let petition = self.petitions.iter_mut().find(|petition| {
            let is_due =
                petition.answers.get(member).is_none_or(|(at, _)| at + REASK_TICKS <= self.ticks);
            petition.is_routine
                && is_due
                && petition.motion.next.node(member).is_some()
                && !petition.motion.is_approved_by(member)
        })?;
        petition.answers.entry(member.to_owned()).or_default().0 = self.ticks;
        Some((petition.motion.next.sha256(), petition.motion.change.clone()))
    }

    pub(crate) fn hear(
        &mut self,
        current: &ClusterFile,
        (member, hash): (&str, [u8; 32]),
        answer: Result<Signature, String>,
    ) {
        for petition in self.petitions.iter_mut().filter(|p| p.motion.next.sha256() == hash) {
            let add = |approval| petition.motion.add(approval, current, &*self.config.keys);
            if let Err(why) = answer.clone().and_then(add) {
                petition.answers.insert(member.to_owned(), (self.ticks, why));
            }
        }
    }

    /// A change that has all the approvals that were wanted.
    pub(crate) fn ready(&self, current: &ClusterFile) -> Option<&Change> {
        let is_ready = |p: &&Petition| p.is_ready(current) && p.motion.check_size().is_ok();
        self.petitions.iter().find(is_ready).map(|petition| &petition.motion.change)
    }
}

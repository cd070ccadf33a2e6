//! Gathers what a change needs before it is ordered: approvals, and word that its members can reach
//! each other.

use std::collections::BTreeMap;
use std::sync::Arc;

use asymbft_proof::{Change, ClusterFile, Signature};

use super::approval::Motion;
use super::reach::{self, Unreached};
use super::talk::Request;
use crate::config::Config;

/// A change is dropped when nobody has asked for it for this many ticks.
const PETITION_TICKS: u64 = 20;
/// How many changes of the node's own clients may wait at once.
const OWN_PETITIONS: usize = 8;
/// Ticks between two requests to one member for its approval.
const REASK_TICKS: u64 = 2;

/// A change that waits.
pub(crate) struct Petition {
    pub(crate) motion: Motion,
    /// The member that it came from, which for clients is this node.
    asker: String,
    /// The members of the next era that need not approve. Without a list, validity is enough.
    waived: Option<Vec<String>>,
    /// The same change as operators have approved it, for an earlier era or in another spelling.
    pub(crate) precedent: Option<Change>,
    /// Whether nodes may approve it by themselves.
    pub(crate) is_routine: bool,
    asked_at: u64,
    /// For each member, the tick from which it may be asked again, and why it declined.
    answers: BTreeMap<String, (u64, String)>,
    /// Whom each member cannot reach.
    reports: BTreeMap<String, Unreached>,
}

impl Petition {
    pub(crate) fn is_approved(&self, current: &ClusterFile) -> bool {
        self.motion.is_carried(current) && self.wanted().next().is_none()
    }

    /// The members of the next era that are not waived.
    fn expected(&self) -> impl Iterator<Item = &str> {
        let is_expected = |name: &&str| {
            self.waived.as_ref().is_some_and(|waived| waived.iter().all(|other| other != name))
        };
        self.motion.next.names().into_iter().filter(is_expected)
    }

    /// Those of them whose approval is missing.
    fn wanted(&self) -> impl Iterator<Item = &str> {
        self.expected().filter(|name| !self.motion.is_approved_by(name))
    }

    /// Whether members have to try new addresses. A peer's petition is a renewal, and has none.
    pub(crate) fn needs_reports(&self, current: &ClusterFile) -> bool {
        let newcomers = reach::newcomers(current, &self.motion.next);
        self.expected().any(|name| newcomers.contains(&name))
    }

    /// The members that have yet to approve, and whoever else could make the change valid. Each has
    /// a reason if there is one.
    pub(crate) fn unapproved(&self, current: &ClusterFile) -> Vec<(String, String)> {
        let Motion { next, old, new, .. } = &self.motion;
        let mut names: Vec<_> = self.wanted().collect();
        for (file, approvers) in [(current, *old), (&**next, *new)] {
            if !file.trust.has_closed_set(approvers) {
                names.extend(file.trust.names(file.trust.nodes() - approvers));
            }
        }
        names.sort_unstable();
        names.dedup();
        names.into_iter().map(|name| (name.to_owned(), self.excuse(name))).collect()
    }

    /// The members that cannot be reached, or have yet to say whom they can, each with a reason.
    pub(crate) fn unreached(&self, current: &ClusterFile) -> Vec<(String, String)> {
        if !self.needs_reports(current) {
            return Vec::new();
        }
        let waived = self.waived.as_deref().unwrap_or_default();
        let reports = self.reports.iter().filter(|(name, _)| !waived.contains(name));
        let obstacles = reach::obstacles(current, &self.motion.next, waived, reports);
        let silent = self.expected().filter(|name| !self.reports.contains_key(*name));
        let silent = silent.map(|name| (name.to_owned(), self.excuse(name)));
        let by_name: BTreeMap<_, _> = silent.chain(obstacles).collect();
        by_name.into_iter().collect()
    }

    fn excuse(&self, name: &str) -> String {
        self.answers.get(name).map(|(_, why)| why.clone()).unwrap_or_default()
    }

    /// Takes a member's approval, or why it gives none.
    pub(crate) fn hear(
        &mut self,
        (current, config): (&ClusterFile, &Config),
        member: &str,
        answer: Result<Signature, String>,
    ) {
        let outcome = answer.and_then(|approval| self.motion.add(approval, current, &*config.keys));
        let (due, why) = self.answers.entry(member.to_owned()).or_default();
        (*due, *why) = outcome.map_or_else(|why| (*due, why), |()| (0, String::new()));
    }

    pub(crate) fn hear_report(&mut self, member: &str, report: Unreached) {
        self.reports.insert(member.to_owned(), report);
    }

    /// What there is to ask of `member`.
    fn request(&self, current: &ClusterFile, member: &str) -> Option<Request> {
        let Motion { change, next, .. } = &self.motion;
        if self.is_approved(current) {
            let is_open = self.reports.get(member).is_none_or(|report| !report.is_empty());
            let is_wanted = is_open && self.expected().any(|name| name == member);
            return (is_wanted && self.needs_reports(current))
                .then(|| Request::Reach(change.clone()));
        }
        if self.motion.is_approved_by(member) {
            return None;
        }
        let earlier = self.precedent.as_ref().and_then(|earlier| {
            let approval = earlier.approvals.iter().find(|approval| approval.node == member)?;
            Some(Change::new(earlier.cluster_file.clone(), vec![approval.clone()]))
        });
        let is_routine = self.is_routine && next.node(member).is_some();
        earlier
            .map(Request::Reaffirm)
            .or_else(|| is_routine.then(|| Request::Endorse(change.clone())))
    }
}

pub(crate) struct Desk {
    config: Arc<Config>,
    ticks: u64,
    petitions: Vec<Petition>,
}

impl Desk {
    pub(crate) fn new(config: Arc<Config>) -> Self {
        Self { config, ticks: 0, petitions: Vec::new() }
    }

    /// Forgets all changes, which were for the era that has ended.
    pub(crate) fn clear(&mut self) {
        self.petitions.clear();
    }

    pub(crate) fn tick(&mut self) {
        self.ticks += 1;
        self.petitions.retain(|petition| petition.asked_at + PETITION_TICKS > self.ticks);
    }

    /// The petition for a change, new or with all that it has gathered. It waits here only once it
    /// is [filed](Self::file) again.
    pub(crate) fn draw_up(
        &mut self,
        current: &ClusterFile,
        asker: &str,
        change: Change,
        waived: Option<Vec<String>>,
    ) -> Result<Petition, String> {
        let is_same =
            |p: &Petition| p.asker == asker && p.motion.change.cluster_file == change.cluster_file;
        let place = self.petitions.iter().position(is_same);
        let petition = match place.map(|place| self.petitions.remove(place)) {
            Some(mut known) => {
                let add = |approval| known.motion.add(approval, current, &*self.config.keys);
                change.approvals.into_iter().try_for_each(add).map(|()| known)?
            }
            None => {
                let motion = Motion::new(change, current, &self.config)?;
                if asker == self.config.name() {
                    motion.check_file(&self.config)?;
                }
                let (waived, precedent, is_routine, asked_at, answers, reports) =
                    Default::default();
                let asker = asker.to_owned();
                Petition {
                    motion,
                    asker,
                    waived,
                    precedent,
                    is_routine,
                    asked_at,
                    answers,
                    reports,
                }
            }
        };
        let is_member =
            |name: &&String| current.node(name).or(petition.motion.next.node(name)).is_some();
        if let Some(name) = waived.iter().flatten().find(|name| !is_member(name)) {
            return Err(format!(
                "{name:?} is no member, so there is nothing to waive; check the name"
            ));
        }
        petition.motion.check_size()?;
        Ok(Petition { waived, asked_at: self.ticks, ..petition })
    }

    /// Keeps a petition, in place of its asker's oldest if that has too many.
    pub(crate) fn file(&mut self, petition: Petition) {
        let room = if petition.asker == self.config.name() { OWN_PETITIONS } else { 1 };
        let mut others =
            self.petitions.iter().enumerate().filter(|(_, other)| other.asker == petition.asker);
        if let Some((oldest, _)) = others.clone().next().filter(|_| others.nth(room - 1).is_some())
        {
            self.petitions.remove(oldest);
        }
        self.petitions.push(petition);
    }

    /// What it is time to ask of `member`, with the hash of the change's file.
    pub(crate) fn ask(
        &mut self,
        current: &ClusterFile,
        member: &str,
    ) -> Option<([u8; 32], Request)> {
        self.petitions.iter_mut().find_map(|petition| {
            let is_due = petition.answers.get(member).is_none_or(|(due, _)| *due <= self.ticks);
            let request = is_due.then(|| petition.request(current, member)).flatten()?;
            let pause = if matches!(request, Request::Reach(_)) { 1 } else { REASK_TICKS };
            petition.answers.entry(member.to_owned()).or_default().0 = self.ticks + pause;
            Some((petition.motion.next.sha256(), request))
        })
    }

    /// The petitions for the file with this hash.
    pub(crate) fn about(&mut self, hash: [u8; 32]) -> impl Iterator<Item = &mut Petition> {
        self.petitions.iter_mut().filter(move |petition| petition.motion.next.sha256() == hash)
    }

    /// A change that has all that it needs.
    pub(crate) fn ready(&self, current: &ClusterFile) -> Option<&Change> {
        let is_ready = |p: &&Petition| {
            p.is_approved(current)
                && p.unreached(current).is_empty()
                && p.motion.check_size().is_ok()
        };
        self.petitions.iter().find(is_ready).map(|petition| &petition.motion.change)
    }
}

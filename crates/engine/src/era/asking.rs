//! The requests that a node makes outside its links, and what it makes of the replies.

use std::mem::take;
use std::time::Duration;

use asymbft_log::MAX_BATCH_BYTES;
use asymbft_trust::{MAX_NODES, NodeSet};
use bytes::Bytes;

use super::contacts::{Asked, Relation};
use super::gaps::Filled;
use super::passage::Passage;
use super::talk::{self, Hail, Remarks, Reply, Request};
use super::transfer;
use crate::backlog::Backlog;
use crate::codec::Put;
use crate::effects::{Effects, Notice};
use crate::store::Store;

/// Ticks between two hails of a node that is not linked, and between two requests for a renewal.
const HAIL_TICKS: u64 = 2;
const PETITION_TICKS: u64 = 2;
/// How much of a peer's excuse is passed on.
const EXCUSE_CHARACTERS: usize = 200;
/// About the most that one piece of state or one closing proof takes.
const STATE_BYTES: u64 = 128 << 10;

/// A peer's words, fit to be passed on.
fn excuse(why: &str) -> String {
    why.chars().take(EXCUSE_CHARACTERS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

impl Passage {
    /// Makes the requests that are due. The members in `settled` are linked, and so in this era,
    /// and no change is under way that they should hear of.
    pub(crate) fn ask(
        &mut self,
        store: &mut Store,
        now: Duration,
        settled: NodeSet,
        effects: &mut Effects,
    ) {
        if !take(&mut self.is_stirred) {
            return;
        }
        // State comes first. Else the hails, which fall due together, could keep all live nodes busy
        // just when a source is picked.
        self.fetch(store, now, effects);
        let ticks = self.contacts.ticks;
        if let Some((_, due)) = self.renewal.as_mut().filter(|(_, due)| *due <= ticks) {
            *due = ticks + PETITION_TICKS;
            self.contacts.owe_petition();
        }
        for name in self.contacts.idle() {
            let is_settled = self.file().node(&name).is_some_and(|node| settled.contains(node));
            let elsewhere = self.probes.due(&name);
            let errand = match &elsewhere {
                Some(place) => {
                    let hail = Hail { era: self.file().era, closings: Vec::new(), signed: None };
                    Some((Asked::Probe(place.address.clone()), Request::Hail(hail)))
                }
                None => self.errand(store, &name, is_settled),
            };
            if let Some((asked, request)) = errand {
                self.contacts.send((&name, elsewhere), asked, talk::encode(&request, &[]), effects);
            }
        }
    }

    /// Asks some source for what the node needs next, unless that is on its way or has no room.
    fn fetch(&mut self, store: &mut Store, now: Duration, effects: &mut Effects) {
        if self.sources.is_waiting(now) || store.room() == 0 {
            return;
        }
        let Some((asked, request)) = self.need(store) else { return };
        let (mut free, mut unit) = (self.contacts.free_sources(), STATE_BYTES);
        if let Asked::Past(end) = asked {
            free.retain(|(name, _)| self.gaps.may_help(name, end));
            unit = MAX_BATCH_BYTES as u64;
        }
        if let Some((name, page)) = self.sources.pick(now, &free, unit) {
            // Small batches take twice their size on the disk.
            let mut bytes = Vec::new();
            bytes.put_number(page.min(store.room() / 2));
            if let Asked::Past(end) = asked {
                bytes.put_number(self.gaps.start_of(end));
            }
            let request = talk::encode(&request, &[bytes.into()]);
            self.contacts.send((&name, None), asked, request, effects);
        }
    }

    /// What is due with one contact in particular.
    fn errand(
        &mut self,
        store: &mut Store,
        name: &str,
        is_settled: bool,
    ) -> Option<(Asked, Request)> {
        if let Some((hash, request)) = self.desk.ask(self.chain.current(), name) {
            let asked = if let Request::Reach(_) = request { Asked::Reach } else { Asked::Endorse };
            return Some((asked(hash), request));
        }
        let (ticks, contact) = (self.contacts.ticks, self.contacts.get(name)?);
        if take(&mut contact.is_owed_petition)
            && let Some((change, _)) = &self.renewal
        {
            return Some((Asked::Petition, Request::Petition(change.clone())));
        }
        if is_settled {
            (contact.era, contact.is_owed_news) = (self.chain.current().era, false);
        }
        let is_wanted =
            contact.is_owed_news || (!is_settled && contact.relation == Relation::Member);
        if !is_wanted || contact.hail_at > ticks {
            return None;
        }
        (contact.is_owed_news, contact.hail_at) = (false, ticks + HAIL_TICKS);
        let theirs = contact.era;
        Some((Asked::Hail(self.file().era), Request::Hail(self.hail(store, theirs))))
    }

    /// What to tell a node that is in the era `theirs`.
    pub(super) fn hail(&self, store: &mut Store, theirs: u64) -> Hail {
        Hail {
            era: self.file().era,
            closings: self.chain.closings_from(store, theirs),
            signed: self.me().and_then(|me| self.signatures.of(me)).cloned().map(Box::new),
        }
    }

    /// What a member is to fetch next from anyone: its era's state, then the eras and entries before.
    fn need(&mut self, store: &mut Store) -> Option<(Asked, Request)> {
        self.me()?;
        if let Some((shelf, hash)) = self.lacking_chunk(store) {
            return Some((Asked::Chunks(shelf, hash), Request::Chunks(shelf, hash)));
        }
        if let Some(era) = self.chain.lacking() {
            let anchor = self.chain.anchor(store).or_else(|| self.vouched_anchor())?;
            return Some((Asked::Earlier(era, anchor), Request::Earlier(era)));
        }
        let is_due = store.heritage.era == self.file().era && !self.has_diverged;
        let end = self.gaps.wanted().filter(|_| is_due)?;
        Some((Asked::Past(end), Request::Past(end)))
    }

    /// A node that was given only the file of a later era cannot check how that era began. It takes
    /// the word of members that no closed set can do without, since a guild member is among those.
    fn vouched_anchor(&self) -> Option<[u8; 32]> {
        let file = self.file();
        self.contacts.anchors().find(|&anchor| {
            let vouchers =
                self.contacts.among(file, |contact| contact.remarks.anchor == Some(anchor));
            !file.trust.has_closed_set(file.trust.nodes() - vouchers)
        })
    }

    /// Takes the reply of `from`, or why there is none.
    pub(crate) fn hear_reply(
        &mut self,
        store: &mut Store,
        backlog: &mut Backlog,
        (now, from): (Duration, &str),
        reply: Result<Bytes, String>,
        effects: &mut Effects,
    ) {
        self.is_stirred = true;
        let Some(asked) = self.contacts.take_asked(from) else { return };
        if let Asked::Probe(address) = asked {
            return self.probes.hear(from, address, reply.map(drop));
        }
        let bytes = reply.as_ref().map_or(0, Bytes::len);
        let unreadable = || "its reply is unreadable".to_owned();
        let outcome = match reply.and_then(|bytes| talk::decode(&bytes).ok_or_else(unreadable)) {
            Ok(reply) => {
                self.use_reply(store, backlog, (from, asked.clone()), reply).map_err(|why| {
                    effects.notices.push(Notice::Misled(from.to_owned(), why));
                })
            }
            Err(why) => {
                self.hear_excuse(from, &asked, &why);
                Err(())
            }
        };
        let is_useful = outcome == Ok(true);
        match is_useful {
            true => self.contacts.trust_again(from),
            false => self.contacts.rest(from, outcome.is_err()),
        }
        if let (Asked::Past(end), false) = (&asked, is_useful) {
            self.gaps.hear_nothing(from, *end, false);
        }
        if matches!(asked, Asked::Chunks(..) | Asked::Past(_) | Asked::Earlier(..)) {
            self.sources.hear(now, from, if is_useful { bytes } else { 0 });
        }
    }

    /// Says whether the reply was of use, or else what is false about it.
    fn use_reply(
        &mut self,
        store: &mut Store,
        backlog: &mut Backlog,
        (from, asked): (&str, Asked),
        (reply, parts): (Reply, Vec<Bytes>),
    ) -> Result<bool, String> {
        let (current, config) = (self.file().clone(), self.config.clone());
        if let (Asked::Past(end), Reply::Gone | Reply::No(_)) = (&asked, &reply) {
            self.gaps.hear_lack([from, config.name()], *end);
        }
        match (asked, reply) {
            (Asked::Hail(era), Reply::Hail(hail, remarks)) => {
                self.hear_remarks(from, (era, hail.era), remarks);
                self.hear_hail(store, Some(from), hail)?;
            }
            (Asked::Endorse(hash), Reply::Endorsed(approval)) => {
                for petition in self.desk.about(hash) {
                    petition.hear((&current, &config), from, Ok(approval.clone()));
                }
            }
            (Asked::Reach(_), Reply::Unreached(None)) | (Asked::Petition, Reply::Done) => {}
            // An earlier release cannot tell, and its word would be no better than a liar's.
            (Asked::Reach(hash), reply) => {
                let report =
                    if let Reply::Unreached(Some(report)) = reply { report } else { vec![] };
                let report =
                    report.iter().take(MAX_NODES).map(|(to, why)| (excuse(to), excuse(why)));
                self.desk
                    .about(hash)
                    .for_each(|one| one.hear_report(from, report.clone().collect()));
            }
            (Asked::Chunks(shelf, hash), Reply::Done) if !parts.is_empty() => {
                if self.lacking_chunk(store) != Some((shelf, hash)) {
                    return Ok(false);
                }
                transfer::take(store, shelf, hash, parts)?;
            }
            (Asked::Past(end), Reply::Done) if parts.len() > 1 => {
                let found = |appended: &_, hash| backlog.find(appended, hash);
                let filled = self.gaps.fill(store, (from, end, parts), &self.chain, found)?;
                if filled == Filled::Diverged {
                    self.note_divergence(store);
                }
                return Ok(filled == Filled::Some);
            }
            (Asked::Earlier(era, anchor), Reply::Earlier(closing, before)) => {
                let is_kept = self.chain.lacking() == Some(era)
                    && self.chain.prepend(
                        store,
                        &*config.keys,
                        (from, anchor),
                        &closing,
                        *before,
                    )?;
                if is_kept {
                    self.meet_former_members(store);
                }
                return Ok(is_kept);
            }
            (Asked::Past(end), Reply::Gone) => {
                self.gaps.hear_nothing(from, end, true);
                return Ok(false);
            }
            (asked, reply) => {
                if let Reply::No(why) = reply {
                    self.hear_excuse(from, &asked, &why);
                }
                // One that has left may have missed the era in which this node joined.
                let former = self.contacts.get(from).filter(|c| c.relation != Relation::Member);
                former.into_iter().for_each(|contact| contact.is_owed_news = true);
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn hear_excuse(&mut self, from: &str, asked: &Asked, why: &str) {
        if let Asked::Endorse(hash) | Asked::Reach(hash) = asked {
            for petition in self.desk.about(*hash) {
                petition.hear((self.chain.current(), &self.config), from, Err(excuse(why)));
            }
        }
    }

    /// `eras` are this node's when it hailed, and that of the answer.
    fn hear_remarks(&mut self, from: &str, eras: (u64, u64), remarks: Remarks) {
        let current = self.file().era;
        if let Some(contact) = self.contacts.get(from).filter(|_| eras.0 == current) {
            let is_level = eras.1 == current;
            contact.remarks = Remarks {
                refused_run: remarks.refused_run.filter(|_| is_level),
                is_whole: remarks.is_whole && eras.1 >= current,
                ..remarks
            };
            self.notice_forgetfulness();
        }
    }

    /// Takes what a member or a stranger says of its era.
    pub(super) fn hear_hail(
        &mut self,
        store: &mut Store,
        from: Option<&str>,
        hail: Hail,
    ) -> Result<(), String> {
        let (keys, era) = (self.config.keys.clone(), self.file().era);
        let outcome =
            hail.closings.iter().try_for_each(|closing| self.chain.hear(store, &*keys, closing));
        if self.file().era > era {
            self.arrive(store);
        }
        let current = self.file().era;
        if let Some(contact) = from.and_then(|name| self.contacts.get(name)) {
            // Only while it gains on this node is it told more at once, or the two could spin.
            if (contact.era + 1..current).contains(&hail.era) {
                (contact.is_owed_news, contact.hail_at) = (true, 0);
            }
            contact.era = hail.era.min(current);
        }
        outcome.map_err(|why| format!("its closing proof is false: {why}"))?;
        let heard =
            hail.signed.map(|signed| self.signatures.hear(self.chain.current(), &*keys, *signed));
        heard.unwrap_or(Ok(())).map_err(|why| format!("its checkpoint is false: {why}"))
    }
}

//! The requests that a node makes outside its links, and what it makes of the replies.

use std::mem::take;

use asymbft_trust::NodeSet;
use bytes::Bytes;

use super::contacts::Asked;
use super::passage::Passage;
use super::talk::{self, Hail, Remarks, Reply, Request};
use super::transfer;
use crate::backlog::Backlog;
use crate::effects::{Effects, Notice};
use crate::store::Store;

/// Ticks between two hails of a node that is not linked, and between two requests for a renewal.
const HAIL_TICKS: u64 = 2;
const PETITION_TICKS: u64 = 2;
/// How much of a peer's excuse is passed on.
const EXCUSE_CHARACTERS: usize = 200;

impl Passage {
    /// Makes the requests that are due. The members in `settled` are linked, and so in this era,
    /// and no change is under way that they should hear of.
    pub(crate) fn ask(&mut self, store: &mut Store, settled: NodeSet, effects: &mut Effects) {
        if !take(&mut self.is_stirred) {
            return;
        }
        // State comes first. Else the hails, which fall due together, could keep all live nodes busy
        // just when a source is picked.
        if let Some((asked, request)) = self.need(store)
            && let Some(name) = self.contacts.next_source()
        {
            self.contacts.send(&name, asked, &request, effects);
        }
        let ticks = self.contacts.ticks;
        if let Some((_, due)) = self.renewal.as_mut().filter(|(_, due)| *due <= ticks) {
            *due = ticks + PETITION_TICKS;
            self.contacts.owe_petition();
        }
        for name in self.contacts.idle() {
            let is_settled = self.file().node(&name).is_some_and(|node| settled.contains(node));
            if let Some((asked, request)) = self.errand(store, &name, is_settled) {
                self.contacts.send(&name, asked, &request, effects);
            }
        }
    }

    /// What is due with one contact in particular.
    fn errand(
        &mut self,
        store: &mut Store,
        name: &str,
        is_settled: bool,
    ) -> Option<(Asked, Request)> {
        if let Some((hash, change)) = self.desk.ask(name) {
            return Some((Asked::Endorse(hash), Request::Endorse(change)));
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
        let is_wanted = contact.is_owed_news || !(is_settled || contact.is_former);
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
        let end = self.gaps.wanted().filter(|_| store.heritage.era == self.file().era)?;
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
        from: &str,
        reply: Result<Bytes, String>,
        effects: &mut Effects,
    ) {
        self.is_stirred = true;
        let Some(asked) = self.contacts.take_asked(from) else { return };
        let (reply, parts) = match reply.map(|bytes| talk::decode(&bytes)) {
            Ok(Some(reply)) => reply,
            failure => {
                let why = failure.err().unwrap_or_else(|| "its reply is unreadable".to_owned());
                self.hear_excuse(from, asked, why);
                return self.contacts.rest(from, true);
            }
        };
        let (keys, mut is_useful) = (self.config.keys.clone(), true);
        let outcome = match (asked, reply) {
            (Asked::Hail(era), Reply::Hail(hail, remarks)) => {
                self.hear_remarks(from, (era, hail.era), remarks);
                self.hear_hail(store, Some(from), hail)
            }
            (Asked::Endorse(hash), Reply::Endorsed(approval)) => {
                self.desk.hear(self.chain.current(), (from, hash), Ok(approval));
                Ok(())
            }
            (Asked::Petition, Reply::Done) => Ok(()),
            (Asked::Chunks(shelf, hash), Reply::Done) if !parts.is_empty() => {
                let is_wanted = self.lacking_chunk(store) == Some((shelf, hash));
                transfer::take(store, shelf, hash, if is_wanted { parts } else { Vec::new() })
            }
            (Asked::Past(end), Reply::Done) if parts.len() > 1 => {
                let found = |appended: &_, hash| backlog.find(appended, hash);
                self.gaps.fill(store, end, parts, found).map(|fits| self.has_diverged |= !fits)
            }
            (Asked::Earlier(era, anchor), Reply::Earlier(closing, before)) => {
                match self.chain.lacking() == Some(era) {
                    true => self.chain.prepend(store, &*keys, (from, anchor), &closing, *before),
                    false => Ok(()),
                }
            }
            (asked, reply) => {
                match (asked, reply) {
                    (Asked::Past(end), Reply::Gone) => self.gaps.hear_gone(from, end),
                    (_, Reply::No(why)) => self.hear_excuse(from, asked, why),
                    _ => {}
                }
                is_useful = false;
                Ok(())
            }
        };
        match outcome {
            Ok(()) if is_useful => self.contacts.trust_again(from),
            Ok(()) => self.contacts.rest(from, false),
            Err(why) => {
                effects.notices.push(Notice::Misled(from.to_owned(), why));
                self.contacts.rest(from, true);
            }
        }
    }

    fn hear_excuse(&mut self, from: &str, asked: Asked, why: String) {
        if let Asked::Endorse(hash) = asked {
            let plain = |c: char| if c.is_control() { ' ' } else { c };
            let why = why.chars().take(EXCUSE_CHARACTERS).map(plain).collect();
            self.desk.hear(self.chain.current(), (from, hash), Err(why));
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
            self.arrive();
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

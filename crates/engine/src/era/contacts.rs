//! Whom a node talks to outside its links, and when. Each has one request at a time.

use std::collections::BTreeMap;

use asymbft_proof::{ClusterFile, Place};
use asymbft_trust::NodeSet;

use super::talk::{self, Remarks, Request};
use crate::effects::{Call, Effects};
use crate::store::Shelf;

/// The longest pause, in ticks, after requests that have failed.
const LONGEST_REST: u64 = 8;
/// After so many ticks, what one source was asked for is asked of the next.
const PATIENCE: u64 = 4;

/// What a reply is to.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Asked {
    /// With the era that the node was in.
    Hail(u64),
    /// With the hash of the change's file.
    Endorse([u8; 32]),
    Petition,
    Chunks(Shelf, [u8; 32]),
    Past(u64),
    /// With the era, and the hash that its checkpoint statement must have.
    Earlier(u64, [u8; 32]),
}

#[derive(Default)]
pub(crate) struct Contact {
    pub(crate) place: Place,
    /// Whether it has left, and only serves what it has.
    pub(crate) is_former: bool,
    asked: Option<Asked>,
    /// The last era that it is known or supposed to be in.
    pub(crate) era: u64,
    /// What it said when it was last hailed in the current era.
    pub(crate) remarks: Remarks,
    /// The tick from which it may be hailed again.
    pub(crate) hail_at: u64,
    /// Whether there is news for it, so that it is hailed even if it is linked.
    pub(crate) is_owed_news: bool,
    /// Whether it is its turn to be asked for this node's renewal.
    pub(crate) is_owed_petition: bool,
    /// The tick from which it may be asked for state again.
    fetch_at: u64,
    failures: u32,
}

#[derive(Default)]
pub(crate) struct Contacts {
    pub(crate) ticks: u64,
    by_name: BTreeMap<String, Contact>,
    /// The source that was last asked for state, and when, until it has answered.
    source: (String, Option<u64>),
    /// How many times a member was picked to ask for a renewal.
    petitions: usize,
}

impl Contacts {
    /// Takes the members and the former members of a new era, and owes each the news.
    pub(crate) fn enter(&mut self, era: u64, members: &[(&str, &Place)], all: &[(&str, &Place)]) {
        let mut old = std::mem::take(&mut self.by_name);
        for &(name, place) in all {
            let known = old.remove(name);
            let contact = Contact {
                place: place.clone(),
                is_former: members.iter().all(|(member, _)| *member != name),
                era: era - 1,
                is_owed_news: true,
                asked: known.and_then(|known| known.asked),
                ..Contact::default()
            };
            self.by_name.insert(name.to_owned(), contact);
        }
    }

    pub(crate) fn get(&mut self, name: &str) -> Option<&mut Contact> {
        self.by_name.get_mut(name)
    }

    /// Those that have no request.
    pub(crate) fn idle(&self) -> Vec<String> {
        let idle = self.by_name.iter().filter(|(_, contact)| contact.asked.is_none());
        idle.map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn owe_news(&mut self) {
        for contact in self.by_name.values_mut().filter(|contact| !contact.is_former) {
            (contact.is_owed_news, contact.hail_at) = (true, 0);
        }
    }

    /// Picks the next member to ask for a renewal. Each gets its turn, however busy or slow it is.
    pub(crate) fn owe_petition(&mut self) {
        let mut members: Vec<_> = self.by_name.values_mut().filter(|c| !c.is_former).collect();
        if let Some(turn) = self.petitions.checked_rem(members.len()) {
            members[turn].is_owed_petition = true;
        }
        self.petitions = self.petitions.wrapping_add(1);
    }

    /// The members of `file` of whom `is_so` holds.
    pub(crate) fn among(&self, file: &ClusterFile, is_so: impl Fn(&Contact) -> bool) -> NodeSet {
        let chosen = self.by_name.iter().filter(|(_, contact)| is_so(contact));
        chosen.filter_map(|(name, _)| file.node(name)).collect()
    }

    pub(crate) fn anchors(&self) -> impl Iterator<Item = [u8; 32]> {
        self.by_name.values().filter_map(|contact| contact.remarks.anchor)
    }

    pub(crate) fn send(
        &mut self,
        name: &str,
        asked: Asked,
        request: &Request,
        effects: &mut Effects,
    ) {
        if let Some(contact) = self.by_name.get_mut(name) {
            contact.asked = Some(asked);
            let (to, place) = (name.to_owned(), contact.place.clone());
            effects.calls.push(Call { to, place, request: talk::encode(request, &[]) });
        }
    }

    /// The next one to ask for state, unless the last still has time. They take turns, so that none
    /// can set the pace.
    pub(crate) fn next_source(&mut self) -> Option<String> {
        if self.source.1.is_some_and(|since| since + PATIENCE > self.ticks) {
            return None;
        }
        let is_free = |contact: &Contact| contact.asked.is_none() && contact.fetch_at <= self.ticks;
        let mut free =
            self.by_name.iter().filter(|(_, contact)| is_free(contact)).map(|(name, _)| name);
        let name = free.clone().find(|name| **name > self.source.0).or(free.next())?.clone();
        self.source = (name.clone(), Some(self.ticks));
        Some(name)
    }

    /// Ends a contact's request, and returns what it was.
    pub(crate) fn take_asked(&mut self, name: &str) -> Option<Asked> {
        if self.source.0 == name {
            self.source.1 = None;
        }
        self.by_name.get_mut(name)?.asked.take()
    }

    /// Lets one rest that had nothing to give, and for longer if it did not answer or has lied.
    pub(crate) fn rest(&mut self, name: &str, has_failed: bool) {
        if let Some(contact) = self.by_name.get_mut(name) {
            contact.failures = if has_failed { contact.failures.saturating_add(1) } else { 0 };
            contact.fetch_at = self.ticks + u64::from(contact.failures).clamp(1, LONGEST_REST);
            if has_failed {
                contact.hail_at = contact.hail_at.max(contact.fetch_at);
            }
        }
    }

    pub(crate) fn trust_again(&mut self, name: &str) {
        self.by_name.get_mut(name).into_iter().for_each(|contact| contact.failures = 0);
    }
}

//! Whom a node talks to outside its links, and when. Each has one request at a time.

use std::collections::BTreeMap;

use asymbft_proof::{ClusterFile, Place};
use asymbft_trust::NodeSet;
use bytes::Bytes;

use super::talk::Remarks;
use crate::effects::{Call, Effects};
use crate::store::Shelf;

/// The longest pause, in ticks, after requests that have failed.
const LONGEST_REST: u64 = 8;

/// What a reply is to.
#[derive(Clone, Debug)]
pub(crate) enum Asked {
    /// With the era that the node was in.
    Hail(u64),
    /// For an approval, with the hash of the change's file.
    Endorse([u8; 32]),
    /// For whom it can reach, with the same.
    Reach([u8; 32]),
    /// With the address that is being tried.
    Probe(String),
    Petition,
    Chunks(Shelf, [u8; 32]),
    Past(u64),
    /// With the era, and the hash that its checkpoint statement must have.
    Earlier(u64, [u8; 32]),
}

/// What a contact is to the current era.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Relation {
    #[default]
    Member,
    /// It has left with the era before, and is told so. It still serves what it has.
    Leaver,
    /// It has left earlier, and may still serve what it has.
    Former,
    /// A change that waits here would add it.
    Joiner,
}

#[derive(Default)]
pub(crate) struct Contact {
    place: Place,
    pub(crate) relation: Relation,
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
    /// Where this node dials some members, in place of their era's addresses.
    addresses: BTreeMap<String, String>,
    /// How many times a member was picked to ask for a renewal.
    petitions: usize,
}

impl Contacts {
    /// Takes those of a new era, and owes its members and leavers the news.
    pub(crate) fn enter(
        &mut self,
        era: u64,
        all: Vec<(String, Place, Relation)>,
        addresses: BTreeMap<String, String>,
    ) {
        let mut old = std::mem::take(&mut self.by_name);
        for (name, place, relation) in all {
            let asked = old.remove(&name).and_then(|known| known.asked);
            let (era, is_owed_news) = (era - 1, relation != Relation::Former);
            let contact =
                Contact { place, relation, era, is_owed_news, asked, ..Contact::default() };
            self.by_name.insert(name, contact);
        }
        // A reply that is on its way must not pass for that of a later request.
        old.retain(|_, contact| contact.relation == Relation::Joiner && contact.asked.is_some());
        self.by_name.extend(old);
        self.addresses = addresses;
    }

    pub(crate) fn addresses(&self) -> &BTreeMap<String, String> {
        &self.addresses
    }

    /// Adds a joiner or a former member, unless it is known as something else.
    pub(crate) fn add(&mut self, name: &str, place: &Place, relation: Relation) {
        let new = || Contact { relation, ..Contact::default() };
        let contact = self.by_name.entry(name.to_owned()).or_insert_with(new);
        if contact.relation == relation {
            contact.place = place.clone();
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

    fn members(&mut self) -> impl Iterator<Item = &mut Contact> {
        self.by_name.values_mut().filter(|contact| contact.relation == Relation::Member)
    }

    pub(crate) fn owe_news(&mut self) {
        self.members().for_each(|contact| (contact.is_owed_news, contact.hail_at) = (true, 0));
    }

    /// Picks the next member to ask for a renewal. Each gets its turn, however busy or slow it is.
    pub(crate) fn owe_petition(&mut self) {
        let (turn, mut members) = (self.petitions, self.members().collect::<Vec<_>>());
        if let Some(turn) = turn.checked_rem(members.len()) {
            members[turn].is_owed_petition = true;
        }
        self.petitions = turn.wrapping_add(1);
    }

    /// The members of `file` of whom `is_so` holds.
    pub(crate) fn among(&self, file: &ClusterFile, is_so: impl Fn(&Contact) -> bool) -> NodeSet {
        let chosen = self.by_name.iter().filter(|(_, contact)| is_so(contact));
        chosen.filter_map(|(name, _)| file.node(name)).collect()
    }

    pub(crate) fn anchors(&self) -> impl Iterator<Item = [u8; 32]> {
        self.by_name.values().filter_map(|contact| contact.remarks.anchor)
    }

    /// Calls `name` at its own place, or `elsewhere`.
    pub(crate) fn send(
        &mut self,
        (name, elsewhere): (&str, Option<Place>),
        asked: Asked,
        request: Bytes,
        effects: &mut Effects,
    ) {
        if let Some(contact) = self.by_name.get_mut(name) {
            contact.asked = Some(asked);
            let mut place = elsewhere.unwrap_or_else(|| contact.place.clone());
            self.addresses.get(name).into_iter().for_each(|own| place.address.clone_from(own));
            effects.calls.push(Call { to: name.to_owned(), place, request });
        }
    }

    /// All who may have state or old entries.
    pub(crate) fn sources(&self) -> impl Iterator<Item = &str> {
        let sources = self.by_name.iter().filter(|(_, c)| c.relation != Relation::Joiner);
        sources.map(|(name, _)| name.as_str())
    }

    /// Those of them that may be asked now, each with whether it is a member.
    pub(crate) fn free_sources(&self) -> Vec<(String, bool)> {
        let free = self.sources().filter_map(|name| {
            let Contact { asked, fetch_at, relation, .. } = self.by_name.get(name)?;
            let is_free = asked.is_none() && *fetch_at <= self.ticks;
            is_free.then(|| (name.to_owned(), *relation == Relation::Member))
        });
        free.collect()
    }

    /// Ends a contact's request, and returns what it was.
    pub(crate) fn take_asked(&mut self, name: &str) -> Option<Asked> {
        self.by_name.get_mut(name)?.asked.take()
    }

    /// Lets one rest that had nothing to give, and for longer if it did not answer or has lied.
    pub(crate) fn rest(&mut self, name: &str, has_failed: bool) {
        if let Some(contact) = self.by_name.get_mut(name) {
            contact.failures = if has_failed { contact.failures.saturating_add(1) } else { 0 };
            contact.fetch_at = self.ticks + u64::from(contact.failures).clamp(1, LONGEST_REST);
            if has_failed {
                contact.hail_at = contact.hail_at.max(contact.fetch_at);
                contact.remarks.is_whole = false;
            }
        }
    }

    pub(crate) fn trust_again(&mut self, name: &str) {
        self.by_name.get_mut(name).into_iter().for_each(|contact| contact.failures = 0);
    }
}

//! The node's coins: its key, windows of predistributed shares, and fetches beyond them.
//!
//! A topic has a window after its highest decided sequence. On an open topic any member can put
//! that anywhere. So there each member also has a window that only its own clients move.

use std::collections::BTreeSet;
use std::mem::replace;
use std::sync::Arc;

use asymbft_coin::ReceiverKey;
use asymbft_consensus::{InstanceId, Outbox, Replica, Topic};
use asymbft_trust::NodeId;

use crate::codec::{Put, Reader};
use crate::config::Config;
use crate::disk::{Key, Kind};
use crate::effects::{Effects, Notice, Refill};
use crate::event::Dealt;
use crate::status::ReserveStatus;
use crate::store::Store;
use crate::wire::Resync;

/// The most sequences of a topic that are refilled per tick. Most shares are never used, so a
/// window that moves faster than this is not worth following; its split votes fetch what they need.
const REFILL_SEQUENCES: u64 = 64;

#[derive(Clone, Copy, Default)]
struct Window {
    start: u64,
    start_at_last_tick: u64,
}

impl Window {
    fn at(start: u64) -> Self {
        Self { start, start_at_last_tick: start }
    }

    /// How far it has moved since the last call.
    fn tick(&mut self) -> u64 {
        self.start.abs_diff(replace(&mut self.start_at_last_tick, self.start))
    }
}

struct Reserve {
    topic: Topic,
    /// The window after the highest decided sequence, and on an open topic one more per node.
    windows: Vec<Window>,
    /// The place of this node's own window there, which on other topics is that of the first.
    own: usize,
    announced: u64,
    /// The place of the window that was refilled last.
    turn: usize,
    /// The sequences whose shares are stored.
    stored: BTreeSet<u64>,
}

impl Reserve {
    fn load(topic: &Topic, config: &Config, store: &mut Store) -> Self {
        let saved = store.tables.read(&Self::key(topic), |reader| reader.rest(Reader::number));
        let saved = saved.unwrap_or_default();
        let highest = saved.first().copied().unwrap_or(0);
        let (members, own) = match topic.is_open() {
            true => (config.trust.nodes().len(), 1 + config.me.index()),
            false => (0, 0),
        };
        let start = |member: usize| saved.get(3 + member).copied().unwrap_or(highest);
        let windows =
            [highest].into_iter().chain((0..members).map(start)).map(Window::at).collect();
        let stored = store.dealt_sequences(topic);
        Self { topic: topic.clone(), windows, own, announced: 0, turn: 0, stored }
    }

    fn key(topic: &Topic) -> Key {
        Key::new(Kind::Reserve).text(topic.as_str())
    }

    /// The first window's start and the stored sequences around it, which is all that the first
    /// release reads, and then the other starts.
    fn save(&self, store: &mut Store) {
        let (mut bytes, highest) = (Vec::new(), self.windows[0].start);
        let stored = self.stored_around(highest);
        let others = self.windows[1..].iter().map(|window| window.start);
        [highest, stored.start, stored.end]
            .into_iter()
            .chain(others)
            .for_each(|n| bytes.put_number(n));
        store.tables.put(Self::key(&self.topic), bytes);
    }

    /// The unbroken run of stored sequences that reaches `sequence`.
    fn stored_around(&self, sequence: u64) -> std::ops::Range<u64> {
        let before = self.stored.range(..sequence).rev().zip((0..sequence).rev());
        let after = self.stored.range(sequence..).zip(sequence..u64::MAX);
        let is_next = |(stored, wanted): &(&u64, u64)| *stored == wanted;
        let [before, after] =
            [before.take_while(is_next).count(), after.take_while(is_next).count()];
        sequence - before as u64..sequence + after as u64
    }

    fn drop_unless(&mut self, store: &mut Store, is_kept: impl Fn(&[Window], u64) -> bool) {
        for sequence in self.stored.extract_if(.., |&sequence| !is_kept(&self.windows, sequence)) {
            store.delete_deal(&InstanceId::new(self.topic.clone(), sequence));
        }
    }

    /// The next sequences to order, as their first and their number. Windows take turns.
    fn tick(&mut self, store: &mut Store, length: u64) -> Option<(u64, u64)> {
        let moved: Vec<_> = self.windows.iter_mut().map(Window::tick).collect();
        if moved.iter().any(|&moved| moved > 0) {
            self.save(store);
        }
        let places = (1..=moved.len()).map(|step| (self.turn + step) % moved.len());
        let (place, first, missing) =
            places.filter(|&place| moved[place] <= REFILL_SEQUENCES).find_map(|place| {
                let start = self.windows[place].start;
                let mut wanted = start..start.saturating_add(length);
                let first = wanted.find(|sequence| !self.stored.contains(sequence))?;
                let more = wanted.take_while(|sequence| !self.stored.contains(sequence));
                Some((place, first, 1 + more.count() as u64))
            })?;
        self.turn = place;
        Some((first, missing.min(REFILL_SEQUENCES)))
    }
}

/// Drops the key and the shares of an era that has ended. The next numbers the log's votes from
/// `first_vote`.
pub(crate) fn hand_over(store: &mut Store, first_vote: u64) {
    store.tables.delete(Key::new(Kind::ReceiverKey));
    store.tables.delete_all(Key::all(Kind::Dealt));
    let mut start = Vec::new();
    start.put_number(first_vote);
    store.tables.put(Reserve::key(&Topic::log()), start);
}

pub(crate) struct Reserves {
    config: Arc<Config>,
    reserves: Vec<Reserve>,
    /// Sequences per window, and rounds per sequence.
    window: u64,
    depth: u32,
    key: Option<ReceiverKey>,
    is_refilling: bool,
    /// Whether an instance has asked for shares since the dealer last sent some.
    is_waiting: bool,
    /// Why the dealer does not answer, or nothing if it does.
    problem: Option<String>,
}

impl Reserves {
    pub(crate) fn new(config: Arc<Config>, replica: &mut Replica<Store>) -> Self {
        let store = replica.storage();
        let reserves = config.topics.iter().map(|topic| Reserve::load(topic, &config, store));
        let reserves = reserves.collect();
        let key = (store.tables)
            .read(&Key::new(Kind::ReceiverKey), |reader| reader.array().map(ReceiverKey::new));
        if let Some(key) = &key {
            replica.set_key(key, config.digest);
        }
        // Where shares are large, a window is shallower and then shorter, to stay near 2 MiB.
        let hand = config.scheme.hand_bytes(config.me) as u64;
        let depth = ((16 << 10) / hand).max(4).min(config.limits.window_rounds);
        let window = ((2 << 20) / (depth * hand)).max(4).min(config.limits.window_sequences);
        let (depth, problem) = (depth as u32, Some(String::new()));
        let (is_refilling, is_waiting) = (false, false);
        Self { config, reserves, window, depth, key, is_refilling, is_waiting, problem }
    }

    pub(crate) fn is_dealer_connected(&self) -> bool {
        self.problem.is_none()
    }

    pub(crate) fn is_starved(&self) -> bool {
        self.is_waiting && !self.is_dealer_connected()
    }

    pub(crate) fn hear_dealer(
        &mut self,
        replica: &mut Replica<Store>,
        answer: Result<ReceiverKey, String>,
        effects: &mut Effects,
    ) {
        let problem = answer.as_ref().err().cloned();
        match (replace(&mut self.problem, problem), &self.problem) {
            (Some(_), None) => effects.notices.push(Notice::DealerAnswers),
            (old, Some(why)) if old.as_ref() != Some(why) => {
                effects.notices.push(Notice::DealerAway(why.clone()))
            }
            _ => {}
        }
        let Ok(key) = answer else { return };
        if self.key.as_ref().is_some_and(|known| known.expose() == key.expose()) {
            return;
        }
        let store = replica.storage();
        if self.key.is_some() {
            effects.notices.push(Notice::NewSecret);
            for reserve in &mut self.reserves {
                reserve.drop_unless(store, |_, _| false);
                reserve.save(store);
            }
        }
        store.tables.put(Key::new(Kind::ReceiverKey), key.expose().to_vec());
        replica.set_key(self.key.insert(key), self.config.digest);
    }

    /// Moves the windows. `own` are the decisions on open topics that own clients asked for.
    pub(crate) fn observe(&mut self, outbox: &Outbox, own: &[&InstanceId]) {
        self.is_waiting |= !outbox.needs.is_empty();
        for Reserve { topic, windows, own: place, .. } in &mut self.reserves {
            let after =
                |id: &InstanceId| (id.topic == *topic).then(|| id.sequence.saturating_add(1));
            let decided = outbox.decisions.iter().filter_map(|(id, _)| after(id));
            windows[0].start = decided.fold(windows[0].start, u64::max);
            // After a stray sequence far ahead, the window comes back with the clients.
            let start = &mut windows[*place].start;
            if let Some(next) = own.iter().filter_map(|id| after(id)).max()
                && !(start.saturating_sub(self.window)..*start).contains(&next)
            {
                *start = next;
            }
        }
    }

    /// Says where the own windows are: all of them, or those that have moved since the last time.
    pub(crate) fn announce(&mut self, is_for_newcomer: bool, mut tell: impl FnMut(&Resync)) {
        for reserve in self.reserves.iter_mut().filter(|reserve| reserve.topic.is_open()) {
            let start = reserve.windows[reserve.own].start;
            if is_for_newcomer || replace(&mut reserve.announced, start) != start {
                tell(&Resync::Window(InstanceId::new(reserve.topic.clone(), start)));
            }
        }
    }

    pub(crate) fn hear_window(&mut self, peer: NodeId, start: &InstanceId) {
        let reserve = self.reserves.iter_mut().find(|reserve| reserve.topic == start.topic);
        if let Some(window) = reserve.and_then(|reserve| reserve.windows.get_mut(1 + peer.index()))
        {
            window.start = start.sequence;
        }
    }

    pub(crate) fn fetched(&mut self, replica: &mut Replica<Store>, deals: Vec<Dealt>) {
        self.is_waiting = false;
        let Config { scheme, me, .. } = &*self.config;
        for Dealt { id, first, hands } in deals {
            for (round, hand) in first.onward().zip(hands.chunks(scheme.hand_bytes(*me))) {
                if let Some(hand) = scheme.hand(*me, hand) {
                    replica.take_hand(&id, round, hand);
                }
            }
        }
    }

    /// Returns what to order from the dealer.
    pub(crate) fn tick(&mut self, store: &mut Store) -> Vec<Refill> {
        let refills = self.reserves.iter_mut().filter_map(|reserve| {
            let (start, sequences) = reserve.tick(store, self.window)?;
            Some(Refill {
                start: InstanceId::new(reserve.topic.clone(), start),
                sequences: sequences as u32,
                first: self.config.version.first_dealer_round(self.config.schedule, &reserve.topic),
                rounds: self.depth,
            })
        });
        let refills: Vec<_> = refills.collect();
        let is_due = !refills.is_empty() && self.is_dealer_connected() && store.room() > 0;
        if is_due && !replace(&mut self.is_refilling, true) { refills } else { Vec::new() }
    }

    pub(crate) fn refilled(&mut self, store: &mut Store, deals: Vec<Dealt>) {
        self.is_refilling = false;
        for reserve in &mut self.reserves {
            let before = reserve.stored.len();
            for Dealt { id, first, hands } in &deals {
                if id.topic == reserve.topic
                    && store.room() > 0
                    && reserve.stored.insert(id.sequence)
                {
                    store.record_deal(id, *first, hands);
                }
            }
            if reserve.stored.len() > before {
                // Instances finish out of order, so as much again is kept behind each window.
                reserve.drop_unless(store, |windows, sequence| {
                    windows.iter().any(|window| window.start.abs_diff(sequence) <= self.window)
                });
                reserve.save(store);
            }
        }
    }

    /// Shows the window of the node's own clients, or the first if they have not used the topic.
    pub(crate) fn status(&self) -> Vec<ReserveStatus> {
        let statuses = self.reserves.iter().map(|reserve| {
            let members = reserve.windows.iter().skip(1).map(|window| window.start);
            let start = Some(reserve.windows[reserve.own].start).filter(|&start| start > 0);
            let start = start.or(members.max()).unwrap_or(0);
            let stored = reserve.stored_around(start);
            ReserveStatus {
                topic: reserve.topic.clone(),
                ahead: (stored.end - start).min(self.window),
                stored,
                window: self.window,
                rounds: self.depth,
            }
        });
        statuses.collect()
    }
}

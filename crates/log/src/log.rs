//! One node's log: its own lane's queue, the epochs, and the answers to peers.

use std::collections::VecDeque;
use std::mem::take;

use asymbft_consensus::{Context, Phase, Replica, Round, Version};
use asymbft_trust::{NodeId, NodeSet};

use crate::ballot::Ballot;
use crate::epochs::Epochs;
use crate::lanes::{Io, Lane, slots};
use crate::ledger::Ledger;
use crate::rejoin::Rejoin;
use crate::{
    Appended, BatchHash, Entry, Fault, HORIZON, Head, MAX_BATCH_BYTES, MAX_BATCH_ENTRIES, Message,
    Slot, Storage, WINDOW,
};

/// With this many own batches unordered, entries gather until they fill a batch.
const EAGER_BATCHES: u64 = 2;
/// No more own batches than this are unordered, so they fit the window of a peer that lags.
const OWN_BATCHES: u64 = WINDOW / 2;
/// How many bytes of batches one peer can have read from storage between two flushes.
const SERVED_BYTES: usize = 6 * MAX_BATCH_BYTES;

/// What the log has to say, now that it is durable.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Outbox {
    /// Messages to send, with their receivers.
    pub messages: Vec<(NodeSet, Message)>,
    /// Batches that were ordered.
    pub appended: Vec<Appended>,
    /// The position of each submitted entry, in the order of submission. `None` means that the
    /// entry is lost, because another batch took its slot or the lane is blocked. Only a node that
    /// has lost its disk can see that.
    pub receipts: Vec<Option<u64>>,
    /// Misbehaviour.
    pub faults: Vec<(NodeId, Fault)>,
}

/// An own batch whose submitters are waiting.
#[derive(Debug)]
struct Sealed {
    slot: Slot,
    hash: BatchHash,
    entries: usize,
}

/// One node's part in the ordered log. Binary votes go to the replica as usual; the log's own
/// messages come here; and [`flush`](Self::flush) takes the place of the replica's.
#[derive(Debug)]
pub struct Log {
    context: Context,
    head: Head,
    lanes: Vec<Lane>,
    epochs: Epochs,
    ledger: Ledger,
    ballot: Ballot,
    queue: VecDeque<Entry>,
    queued_bytes: usize,
    sealed: VecDeque<Sealed>,
    served_bytes: Vec<usize>,
    /// The peers that an own batch was kept from, because they had been served enough.
    unoffered: NodeSet,
    /// The epoch that peers were last told of.
    claimed: u64,
    /// Until the node knows that its peers hold no more of its lane than it does.
    rejoin: Option<Rejoin>,
    outbox: Outbox,
}

impl Log {
    /// A log that carries on from the replica's storage, under the replica's protocol. Make it
    /// before the replica is given any message.
    pub fn new<S: Storage>(replica: &mut Replica<S>) -> Self {
        let (context, mut outbox) = (replica.context().clone(), Outbox::default());
        let (epochs, head) = Epochs::restore(replica);
        let (nodes, storage) = (context.trust().nodes(), replica.storage());
        let mut ledger = Ledger::default();
        for (key, position) in storage.keys_from(head.length.saturating_sub(HORIZON)) {
            ledger.remember(key, position);
        }
        let io = &mut Io { context: &context, storage, outbox: &mut outbox };
        let lanes = nodes.iter().zip(&head.next);
        let lanes = lanes.map(|(lane, &number)| Lane::restore(Slot { lane, number }, io)).collect();
        Self {
            context,
            lanes,
            epochs,
            ledger,
            ballot: Ballot::new(nodes),
            queue: VecDeque::new(),
            queued_bytes: 0,
            sealed: VecDeque::new(),
            served_bytes: vec![0; nodes.len()],
            unoffered: NodeSet::EMPTY,
            claimed: head.epoch,
            rejoin: None,
            head,
            outbox,
        }
    }

    /// The same for a node whose storage may be wiped or an old copy. Before it offers a batch it
    /// waits to hear its peers' [`resync`](Self::resync), catches up with them, and finishes the
    /// broadcasts that it has forgotten. On sound storage that only costs two ticks.
    pub fn rejoin<S: Storage>(replica: &mut Replica<S>) -> Self {
        let log = Self::new(replica);
        let next = log.lanes[log.context.me().index()].next();
        Self { rejoin: Some(Rejoin::new(next, log.lanes.len())), ..log }
    }

    /// Queues an entry for this node's lane. The caller bounds how many are without a receipt.
    pub fn submit(&mut self, entry: Entry) {
        self.queued_bytes += entry.packed_bytes();
        self.queue.push_back(entry);
    }

    /// Takes a message from a peer. Repeats are harmless.
    pub fn handle<S: Storage>(&mut self, replica: &mut Replica<S>, from: NodeId, message: Message) {
        if !self.context.peers().contains(from) {
            return;
        }
        let storage = replica.storage();
        if let Some(rejoin) = &mut self.rejoin {
            let io = &mut Io { context: &self.context, storage, outbox: &mut self.outbox };
            rejoin.hear(from, &message, &mut self.lanes[self.context.me().index()], io);
        }
        let slot = match message {
            Message::Epoch(epoch) => return self.epochs.hear_claim(from, epoch),
            Message::Batch(slot, _) | Message::Body(slot, _) | Message::Gone(slot) => slot,
            Message::Echo(slot, _) | Message::Ready(slot, _) => slot,
            Message::Want(slot) | Message::Fetch(slot) => slot,
        };
        let outcome = match (self.lanes.get_mut(slot.lane.index()), message) {
            (None, _) => Err(Fault::BadBatch),
            (_, Message::Want(_)) => return self.repeat(storage, from, slot),
            (_, Message::Fetch(_)) => return self.serve(storage, from, slot, Message::Body),
            (Some(lane), message) => {
                let io = &mut Io { context: &self.context, storage, outbox: &mut self.outbox };
                lane.hear(from, slot, message, io)
            }
        };
        self.outbox.faults.extend(outcome.err().map(|fault| (from, fault)));
    }

    /// Repeats to `peer` what this node has said of unordered batches, and where it stands. Due
    /// whenever a link comes up.
    pub fn resync<S: Storage>(&mut self, replica: &mut Replica<S>, peer: NodeId) {
        let (theirs, rest): (Vec<_>, Vec<_>) =
            self.lanes.iter().map(Lane::next).partition(|next| next.lane == peer);
        // To a peer that rejoins, the epoch says that it has heard all about its own lane.
        for slot in theirs.into_iter().flat_map(slots) {
            self.repeat(replica.storage(), peer, slot);
        }
        self.outbox.messages.push((peer.into(), Message::Epoch(self.head.epoch)));
        for next in rest {
            slots(next).for_each(|slot| self.repeat(replica.storage(), peer, slot));
        }
        self.epochs.remind(peer.into());
        self.retry();
    }

    /// Housekeeping, a few times a second: tells peers of progress, and asks all of them again for
    /// what is missing, so that a slow one cannot set the pace. An idle log sends nothing.
    pub fn tick(&mut self) {
        if std::mem::replace(&mut self.claimed, self.head.epoch) != self.head.epoch {
            self.outbox.messages.push((self.context.peers(), Message::Epoch(self.head.epoch)));
        } else {
            self.epochs.remind(self.context.peers());
        }
        self.lanes.iter_mut().for_each(Lane::tick);
        self.rejoin.iter_mut().for_each(Rejoin::tick);
        self.retry();
    }

    /// Runs the epochs as far as they go, syncs, and hands over what both have to say.
    pub fn flush<S: Storage>(
        &mut self,
        replica: &mut Replica<S>,
    ) -> Result<(asymbft_consensus::Outbox, Outbox), S::Error> {
        for peer in take(&mut self.unoffered).iter() {
            let own = slots(self.lanes[self.context.me().index()].next());
            own.for_each(|slot| self.offer(replica.storage(), peer, slot));
        }
        let before = (self.head.epoch, self.head.lanes_done);
        loop {
            if self.context.version() >= Version::Two {
                // A batch that leaves with the votes cannot be in time for them.
                self.ballot.cast(&self.head, &self.epochs, &mut self.lanes, replica);
            }
            while self.seal(replica) {}
            self.ballot.cast(&self.head, &self.epochs, &mut self.lanes, replica);
            if !self.settle_lane(replica) {
                break;
            }
        }
        if before != (self.head.epoch, self.head.lanes_done) {
            self.epochs.record(&self.head, replica.storage());
        }
        self.epochs.catch_up(self.head.epoch, replica);
        self.epochs.send_reminders(&self.head, replica);
        self.served_bytes.fill(0);
        Ok((replica.flush()?, take(&mut self.outbox)))
    }

    /// How far the log has come.
    pub fn head(&self) -> &Head {
        &self.head
    }

    /// The hash that the log had at `length`, if it has that length or lately had it between two
    /// batches. Earlier heads are kept in memory only.
    pub fn hash_at(&self, length: u64) -> Option<[u8; 32]> {
        let head = self.head();
        if length == head.length { Some(head.hash) } else { self.ledger.earlier_hash(length) }
    }

    /// Whether the log needs a batch that retention has dropped at every peer that answers. Silent
    /// peers get some ticks, and the log goes on asking them.
    pub fn is_stranded(&self) -> bool {
        self.lanes[self.head.lanes_done].is_stranded(&self.context)
    }

    /// Takes a rejoin as far as it goes. Entries do not wait for a lane that is blocked.
    fn recover<S: Storage>(&mut self, storage: &mut S) {
        let Some(rejoin) = &mut self.rejoin else { return };
        let io = &mut Io { context: &self.context, storage, outbox: &mut self.outbox };
        if rejoin.advance(self.head.epoch, &self.lanes[self.context.me().index()], io) {
            self.rejoin = None;
        } else if rejoin.is_blocked() && self.sealed.is_empty() {
            self.outbox.receipts.extend(self.queue.drain(..).map(|_| None));
            self.queued_bytes = 0;
        }
    }

    fn withholds(&self, slot: Slot) -> bool {
        self.rejoin.as_ref().is_some_and(|rejoin| rejoin.withholds(slot))
    }

    /// Under protocol 2, entries gather behind an own batch until every node has echoed it, or else
    /// until its vote is one delay old. A second batch is of no use before the epoch after that
    /// vote, and by then it holds the entries that follow the last receipts.
    fn may_gather<S: Storage>(&self, replica: &mut Replica<S>) -> bool {
        let (me, context) = (self.context.me(), &self.context);
        if context.version() == Version::One || self.lanes[me.index()].is_echoed_by_all(context) {
            return false;
        }
        let progress = replica.progress(&self.epochs.vote(self.head.epoch, me));
        progress.is_none_or(|at| (at.round, at.phase) == (Round::FIRST, Phase::Value))
    }

    /// Packs and offers the next own batch, if one is due.
    fn seal<S: Storage>(&mut self, replica: &mut Replica<S>) -> bool {
        self.recover(replica.storage());
        let me = self.context.me();
        let lane = &self.lanes[me.index()];
        let Some(slot) = lane.first_free().filter(|_| !self.queue.is_empty()) else { return false };
        if self.rejoin.as_ref().is_some_and(|rejoin| !rejoin.may_seal(slot)) {
            return false;
        }
        let is_full = self.queued_bytes >= MAX_BATCH_BYTES || self.queue.len() >= MAX_BATCH_ENTRIES;
        let is_due = match slot.number - lane.next().number {
            0 => true,
            unordered if is_full => unordered < OWN_BATCHES,
            unordered => unordered < EAGER_BATCHES && !self.may_gather(replica),
        };
        if !is_due {
            return false;
        }
        let (storage, lane) = (replica.storage(), &mut self.lanes[me.index()]);
        let mut room = MAX_BATCH_BYTES;
        let fitting = self.queue.iter().take(MAX_BATCH_ENTRIES).map_while(|entry| {
            room = room.checked_sub(entry.packed_bytes())?;
            Some(())
        });
        let entries = fitting.count();
        let batch = Entry::pack(&self.queue.drain(..entries).collect::<Vec<_>>());
        self.queued_bytes -= batch.len();
        self.sealed.push_back(Sealed { slot, hash: BatchHash::of(&batch), entries });

        let io = &mut Io { context: &self.context, storage, outbox: &mut self.outbox };
        io.send(self.context.peers(), Message::Batch(slot, batch.clone()));
        lane.hear(me, slot, Message::Batch(slot, batch), io).is_ok()
    }

    /// Deals with the next lane of the epoch, and says whether it could.
    fn settle_lane<S: Storage>(&mut self, replica: &mut Replica<S>) -> bool {
        let lane = &mut self.lanes[self.head.lanes_done];
        let slot = lane.next();
        let Some(vote) = replica.decision(&self.epochs.vote(self.head.epoch, slot.lane)) else {
            return false;
        };
        if self.epochs.translate(slot.lane, vote.value) {
            let storage = replica.storage();
            let found = lane.ready_to_append().and_then(|hash| Some((hash, storage.batch(slot)?)));
            let io = &mut Io { context: &self.context, storage, outbox: &mut self.outbox };
            let Some((hash, batch)) = found else {
                lane.pursue(io);
                return false;
            };
            lane.advance(io);
            let (appended, positions) = self.ledger.append(&mut self.head, slot, hash, batch);
            storage.record_appended(&appended);
            self.outbox.appended.push(appended);
            match self.sealed.pop_front_if(|sealed| sealed.slot == slot) {
                Some(own) if own.hash == hash => {
                    self.outbox.receipts.extend(positions.into_iter().map(Some))
                }
                Some(lost) => self.outbox.receipts.extend(std::iter::repeat_n(None, lost.entries)),
                None => {}
            }
        }
        self.epochs.retire((self.head.epoch, slot.lane), vote, replica);
        self.head.lanes_done += 1;
        if self.head.lanes_done == self.lanes.len() {
            (self.head.epoch, self.head.lanes_done) = (self.head.epoch + 1, 0);
            self.ballot = Ballot::new(self.context.trust().nodes());
        }
        true
    }

    /// Repeats what this node said about a slot, even one that is long ordered.
    fn repeat<S: Storage>(&mut self, storage: &mut S, to: NodeId, slot: Slot) {
        let vouched = storage.vouched(slot);
        self.offer(storage, to, slot);
        let echo = vouched.echo.filter(|_| !self.withholds(slot));
        let echo = echo.map(|hash| Message::Echo(slot, hash));
        let ready = vouched.ready.map(|hash| Message::Ready(slot, hash));
        self.outbox.messages.extend(echo.into_iter().chain(ready).map(|said| (to.into(), said)));
    }

    /// Offers an own unordered batch again. Unlike a fetch, the peer will not ask twice, so an offer
    /// that cannot be served now is kept for a later flush.
    fn offer<S: Storage>(&mut self, storage: &mut S, to: NodeId, slot: Slot) {
        let is_own = slot.lane == self.context.me() && !self.withholds(slot);
        if !is_own || !self.lanes[slot.lane.index()].holds_echoed(slot) {
            return;
        }
        if self.served_bytes[to.index()] >= SERVED_BYTES {
            self.unoffered.insert(to);
        }
        self.serve(storage, to, slot, Message::Batch);
    }

    fn serve<S: Storage>(
        &mut self,
        storage: &mut S,
        to: NodeId,
        slot: Slot,
        wrap: fn(Slot, bytes::Bytes) -> Message,
    ) {
        let served = &mut self.served_bytes[to.index()];
        if *served >= SERVED_BYTES {
            return;
        }
        let answer = match storage.batch(slot) {
            Some(batch) => {
                *served += batch.len();
                wrap(slot, batch)
            }
            None if slot.number < self.head.next[slot.lane.index()] => Message::Gone(slot),
            None => return,
        };
        self.outbox.messages.push((to.into(), answer));
    }

    fn retry(&mut self) {
        self.epochs.retry();
        self.lanes.iter_mut().for_each(Lane::retry);
    }
}

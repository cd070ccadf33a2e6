//! The steps of a node.
//!
//! A step takes all events that are waiting, runs the protocol, and gathers what the node said into
//! one batch. Under load the steps grow by themselves. The only timer is for housekeeping, and no
//! decision waits for it.

use std::collections::BTreeMap;
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use asymbft_consensus::Storage as _;
use asymbft_log::{Head, Storage as _};
use asymbft_proof::ClusterFile;
use asymbft_trust::NodeSet;

use crate::clients::{Clients, Venue};
use crate::config::Config;
use crate::disk::{Batch, Disk, DiskError};
use crate::effects::{Durable, Effects, Notice, Refused, Role, Step};
use crate::era::{Control, Passage};
use crate::event::{Event, Hello, Lineage};
use crate::seat::Seat;
use crate::sitting::Sitting;
use crate::store::{Store, first_epoch};
use crate::{lineage, wire};

/// The time between two rounds of housekeeping.
pub const TICK: Duration = Duration::from_millis(500);
/// The longest that writes are held back when nothing waits for them but readers. The next step
/// that says something takes them along, which under any load saves a sync.
const HOLD: Duration = Duration::from_millis(1);

/// One node. Times are those since some moment before its start, and never go back.
pub struct Engine {
    pub(crate) config: Arc<Config>,
    pub(crate) seat: Seat,
    pub(crate) passage: Passage,
    pub(crate) clients: Clients,
    /// The era and the role that the last step ended with.
    pub(crate) standing: (u64, Role),
    pub(crate) disk_bytes: u64,
    /// Whether the current step has answered a question about the state.
    pub(crate) is_asked: bool,
    /// When the writes that are held back are due.
    held_until: Option<Duration>,
    /// Whether the next step has work that needs no event.
    is_busy: bool,
    /// Whether the directory has rejoined, and has not seen an era to its end since the start.
    may_have_forgotten: bool,
    lineage: Lineage,
    pub(crate) durable: Durable,
    next_tick: Duration,
    effects: Effects,
}

impl Engine {
    /// A node that carries on from `disk`. Its first step is due at once, and must be durable
    /// before it says hello to anyone.
    pub fn new(config: Config, disk: Arc<dyn Disk>) -> Result<Self, DiskError> {
        let config = Arc::new(config);
        let mut store = Store::open(config.clone(), disk)?;
        let lineage = lineage::begin_run(&mut store, &config.origin);
        let passage = Passage::open(config.clone(), &mut store);
        let mut engine = Self {
            clients: Clients::new(config.clone()),
            standing: (passage.file().era, passage.role(&store)),
            seat: Seat::Out(Box::new(store)),
            disk_bytes: 0,
            is_asked: false,
            held_until: None,
            is_busy: false,
            may_have_forgotten: config.origin.rejoined,
            durable: Durable::default(),
            next_tick: Duration::ZERO,
            effects: Effects::default(),
            passage,
            config,
            lineage,
        };
        if engine.standing.1 == Role::Member {
            engine.take_seat();
        }
        engine.seat.store().tables.failure().map(|()| engine)
    }

    /// What starts each link. Only its `progress` changes from step to step.
    pub fn hello(&self) -> Hello {
        Hello {
            data_id: self.config.origin.data_id.clone(),
            rejoined: self.config.origin.rejoined,
            progress: self.durable.progress(),
            lineage: Some(self.lineage.clone()),
            revision: wire::REVISION,
        }
    }

    /// The file of the last era that the node knows of.
    pub fn file(&self) -> &Arc<ClusterFile> {
        self.passage.file()
    }

    /// Where the node dials some members or the dealer in that era, in place of the file's addresses.
    pub fn addresses(&self) -> &BTreeMap<String, String> {
        self.passage.addresses()
    }

    /// The node's place in that era, while it takes part. Events of links and of the dealer count
    /// only if they come from the time of this very configuration.
    pub fn sitting(&self) -> Option<&Arc<Config>> {
        self.seat.sitting().map(|sitting| &sitting.config)
    }

    /// When a step is due even if no event comes. That may be past.
    pub fn deadline(&self) -> Duration {
        let replica = self.seat.sitting().filter(|s| !s.closer.is_sealed()).map(|s| &s.replica);
        match self.is_busy
            || self.passage.is_stirred()
            || self.clients.has_room_for_deferred(replica)
        {
            true => Duration::ZERO,
            false => {
                let intake = self.seat.sitting().and_then(|sitting| sitting.intake.deadline());
                self.held_until.into_iter().chain(intake).fold(self.next_tick, Duration::min)
            }
        }
    }

    /// Takes one event of the current step.
    pub fn handle(&mut self, now: Duration, event: Event) {
        let Self { seat, passage, clients, effects, .. } = self;
        clients.set_time(now);
        clients.set_room(seat.store().room_for_work());
        if let Some(Sitting { intake, config, .. }) = seat.sitting_mut() {
            intake.count_demand(config.me, event.requests());
        }
        match event {
            Event::Propose(caller, work) => clients.propose(&mut venue(seat), caller, work),
            Event::Submit(caller, work) => clients.submit(caller, work),
            Event::HungUp(caller) => clients.hang_up(caller),
            Event::TurnedAway(why) => clients.note_turned_away(why),
            Event::Request(caller, from, request) => {
                let refused = |name| seat.sitting()?.peers.refused_run(name);
                let from = from.as_deref().map(|name| (name, refused(name)));
                passage.serve(seat.store(), (now, caller), from, &request, effects);
                self.leave_if_due();
            }
            Event::Response(from, body) => {
                passage.hear_reply(seat.store(), &mut clients.backlog, (now, &from), body, effects);
                self.leave_if_due();
            }
            event => match (seat.sitting_mut(), event) {
                (Some(sitting), event) => sitting.handle(now, event, effects),
                (None, Event::Linked(_, link, _)) => effects.closed.push((link, None)),
                (None, _) => {}
            },
        }
    }

    /// Ends the step. An error means that a read has failed, and the process must end.
    pub fn finish_step(&mut self, now: Duration) -> Result<Step, DiskError> {
        self.clients.set_time(now);
        let was_busy = take(&mut self.is_busy);
        if now >= self.next_tick {
            self.tick();
            self.next_tick = now + TICK;
        }
        self.move_on(now)?;
        let room = self.seat.store().room_for_work();
        self.clients.set_room(room);
        let taken = self.clients.take_deferred(&mut venue(&mut self.seat));
        let (votes, log) = match self.seat.sitting_mut() {
            Some(sitting) => {
                self.clients.backlog.feed(&mut sitting.log);
                sitting.flush(now, room == 0, &mut self.effects)?
            }
            None => self.seat.store().sync().map(|()| Default::default())?,
        };
        let (mut effects, durable) = (take(&mut self.effects), self.measure());
        let own =
            self.clients.answer(self.seat.store(), &votes.decisions, &log.receipts, &mut effects);
        if let Some(sitting) = self.seat.sitting_mut() {
            sitting.reserves.observe(&votes, &own);
        }
        self.is_busy |= self.has_work_of_its_own();
        let store = self.seat.store();
        let withdrawn = store.withdrawals.drain(..).map(|(id, bit)| Notice::Withdrawn(id, bit));
        effects.notices.extend(withdrawn);
        let is_awaited = take(&mut self.is_asked)
            || was_busy
            || self.is_busy
            || effects.is_awaited()
            || !(votes.messages.is_empty() && log.messages.is_empty() && log.controls.is_empty());
        let due = self.held_until.take().unwrap_or(now + HOLD);
        let writes = if !is_awaited && now < due && store.tables.has_writes() {
            self.held_until = Some(due);
            store.tables.failure().map(|()| Batch::new())?
        } else {
            self.durable = durable;
            store.tables.take_writes()?
        };
        let effects = Effects { durable: self.durable, votes, appended: log.appended, ..effects };
        Ok(Step { taken, writes, effects })
    }

    /// How far the log has come. Its epochs count from the start of the era.
    pub(crate) fn head(&mut self) -> Head {
        let mut head = match self.seat.sitting() {
            Some(sitting) => sitting.log.head().clone(),
            None => {
                let empty =
                    Head { epoch: 0, lanes_done: 0, next: Vec::new(), length: 0, hash: [0; 32] };
                Head { epoch: 0, ..self.seat.store().head().unwrap_or(empty) }
            }
        };
        head.epoch =
            head.epoch.saturating_sub(first_epoch(self.standing.0, head.next.len().max(1)));
        head
    }

    pub(crate) fn measure(&mut self) -> Durable {
        let (Head { epoch, length, .. }, gaps) = (self.head(), &self.passage.gaps);
        let totals = self.seat.store().totals;
        Durable {
            decisions: totals.decisions,
            epochs: epoch,
            log_length: length,
            oldest_position: totals.oldest_position.max(gaps.lost_until()),
            coming: gaps.coming(),
        }
    }

    fn tick(&mut self) {
        self.effects.has_ticked = true;
        self.clients.tick();
        let (length, store) = (self.head().length, self.seat.store());
        store.trim_log(length, self.config.log_retention_entries);
        self.disk_bytes = store.tables.measure();
        let (is_full, sitting) = (store.room_for_work() == 0, self.seat.sitting());
        let is_stranded = sitting.is_some_and(|sitting| sitting.log.is_stranded());
        let is_level = sitting.is_some_and(Sitting::is_level);
        self.passage.tick(self.seat.store(), length, is_stranded, is_level);
        if let Some(sitting) = self.seat.sitting_mut() {
            sitting.tick(self.durable, is_full, &mut self.effects);
        }
    }

    /// Takes the node as far towards its next era as it can go in this step.
    fn move_on(&mut self, now: Duration) -> Result<(), DiskError> {
        self.end_era();
        self.leave_if_due();
        if self.seat.sitting().is_none() {
            self.enter_era()?;
        }
        let (backlog, gaps) = (&mut self.clients.backlog, &self.passage.gaps);
        if let Some(from) = backlog.doubted_from()
            && self.seat.sitting().is_some()
            && gaps.coming().1 <= from
        {
            backlog.resolve(gaps.lost_until() <= from);
        }
        let calm = self.seat.sitting().filter(|sitting| sitting.closer.next().is_none());
        let settled = calm.map_or(NodeSet::EMPTY, |sitting| sitting.peers.connected());
        self.passage.ask(self.seat.store(), now, settled, &mut self.effects);
        Ok(())
    }

    /// Orders a change that is ready, and signs the checkpoint once the log has ended.
    fn end_era(&mut self) {
        let Some(Sitting { replica, log, closer, .. }) = self.seat.sitting_mut() else { return };
        let (store, passage) = (replica.storage(), &mut self.passage);
        if store.has_to_retrace(log.head().length) {
            return store.retrace();
        }
        let Some(next) = closer.next() else {
            if passage.is_stirred()
                && log.unordered_controls() == 0
                && let Some(change) = passage.desk.ready(passage.file())
            {
                log.submit_control(Control::Change(change.clone()).encode());
            }
            return;
        };
        if passage.lacks_checkpoint()
            && let Some(checkpoint) = closer.checkpoint(store, log)
        {
            passage.set_checkpoint(checkpoint);
        }
        passage.gather_signatures(store, next);
    }

    /// Each stage reads what the one before has committed, so each takes a step.
    fn enter_era(&mut self) -> Result<(), DiskError> {
        let store = self.seat.store();
        store.sync()?;
        let is_committed = !store.tables.has_writes();
        if let Some(checkpoint) = self.passage.complete_checkpoint(store) {
            self.is_busy = true;
            if is_committed {
                self.passage.hand_over(store, &checkpoint);
            }
        } else if self.passage.role(store) == Role::Member {
            self.is_busy = true;
            if is_committed {
                self.take_seat();
            }
        }
        self.note_standing();
        Ok(())
    }

    fn take_seat(&mut self) {
        let Some(config) = self.config.in_era(self.passage.file().clone()) else { return };
        self.passage.consent.enter(self.seat.store(), &config.file);
        self.seat.take(|store| Sitting::begin(config.into(), store, self.may_have_forgotten));
        if let Some(sitting) = self.seat.sitting_mut() {
            self.clients.resume(&mut sitting.replica);
        }
        self.effects.has_moved = true;
    }

    /// Ends the node's part in an era that is over, or in which it must say no more. What it has not
    /// let out by now stays unsaid.
    pub(crate) fn leave_if_due(&mut self) {
        let Some(era) = self.sitting().map(|config| config.file.era) else { return };
        if era == self.passage.file().era && !self.passage.is_forgetful() {
            return;
        }
        let next_length = self.passage.chain.checkpoint().map(|checkpoint| checkpoint.length);
        let is_next = era + 1 == self.passage.file().era;
        self.seat.leave(|Sitting { replica, log, closer, .. }| {
            let (mut store, length) = (replica.into_storage(), log.head().length);
            let has_ended = log.has_ended(&closer);
            self.may_have_forgotten &= !has_ended;
            if is_next && next_length == Some(length) {
                store.shelve_ids(era, log.recent_keys());
            }
            self.clients.backlog.take_back(log.into_unordered(&mut store), length, has_ended);
            store
        });
        self.effects.leave();
        self.note_standing();
    }

    /// A member that has yet to take its seat counts as still fetching.
    fn note_standing(&mut self) {
        let role = match (self.passage.role(self.seat.store()), self.seat.sitting()) {
            (Role::Member, None) => Role::Fetching,
            (role, _) => role,
        };
        let standing = (self.passage.file().era, role);
        if std::mem::replace(&mut self.standing, standing) != standing {
            self.effects.has_moved = true;
            self.effects.notices.push(Notice::Moved(standing.0, role));
        }
        self.clients
            .set_refusal(self.seat.store(), role.refuses().then_some(Refused::Outside(role)));
    }

    fn has_work_of_its_own(&mut self) -> bool {
        let Some(Sitting { replica, log, closer, .. }) = self.seat.sitting_mut() else {
            return false;
        };
        replica.storage().has_to_retrace(log.head().length)
            || log.has_deferred_answers()
            || closer.has_to_write(log)
            || (log.has_ended(closer) && self.passage.lacks_checkpoint())
    }
}

/// Where proposals go. A node that has sealed its era keeps them for the next.
fn venue(seat: &mut Seat) -> Venue<'_> {
    if seat.sitting().is_none_or(|sitting| sitting.closer.is_sealed()) {
        return Venue::Paused(seat.store());
    }
    match seat {
        Seat::In(sitting) => Venue::Open(&mut sitting.replica),
        seat => Venue::Paused(seat.store()),
    }
}

//! Where a node stands in the chain of eras, and what it needs in order to take part.

use std::collections::BTreeMap;
use std::sync::Arc;

use asymbft_consensus::Version;
use asymbft_log::Storage as _;
use asymbft_proof::{Change, Checkpoint, ClusterFile, Renewal};
use asymbft_trust::{NodeId, NodeSet};

use super::chain::Chain;
use super::consent::Consent;
use super::contacts::{Contacts, Relation};
use super::desk::Desk;
use super::edits::Edit;
use super::gaps::Gaps;
use super::handover::hand_over;
use super::reach::Probes;
use super::self_approval::SelfApprovals;
use super::signatures::Signatures;
use super::sources::Sources;
use super::standing::Scopes;
use super::transfer::Transfer;
use crate::allowance::Allowance;
use crate::config::{Config, rules_of};
use crate::disk::{Key, Subject};
use crate::effects::Role;
use crate::status::Problem;
use crate::store::{Shelf, Store};

/// In how many eras a process asks for a renewal because fewer than a kernel refuse it.
const DOUBTS: u8 = 4;

/// All that a node knows of eras, whether or not it takes part in one.
pub(crate) struct Passage {
    pub(super) config: Arc<Config>,
    pub(crate) chain: Chain,
    pub(crate) consent: Consent,
    pub(crate) desk: Desk,
    pub(crate) gaps: Gaps,
    pub(super) contacts: Contacts,
    pub(super) signatures: Signatures,
    pub(crate) self_approvals: SelfApprovals,
    pub(super) scopes: Scopes,
    pub(super) probes: Probes,
    pub(super) sources: Sources,
    edits: Vec<Edit>,
    /// Whether the node's log kept up with its era at the last tick.
    pub(super) is_level: bool,
    /// By the name of the caller. Strangers share the empty one.
    pub(super) allowances: BTreeMap<String, Allowance>,
    transfer: Option<Transfer>,
    /// The change by which the node asks to be renewed, and the tick at which it next does.
    pub(super) renewal: Option<(Change, u64)>,
    /// Whether peers have found that it has forgotten what it said in the current era.
    is_forgetful: bool,
    /// Whether any peer has said so.
    is_doubted: bool,
    /// In how many more eras it asks for a renewal on that word alone. Each request costs it some of its
    /// allowance, and no correct peer refuses a process that an era has renewed.
    doubts_left: u8,
    /// Whether its own old entries are others than the cluster's.
    pub(super) has_diverged: bool,
    /// Whether something has happened that may call for a request.
    pub(super) is_stirred: bool,
}

impl Passage {
    pub(crate) fn open(config: Arc<Config>, store: &mut Store) -> Self {
        let mut passage = Self {
            chain: Chain::open(config.file.clone(), store),
            consent: Consent::load(store),
            desk: Desk::new(config.clone()),
            gaps: Gaps::load(store),
            contacts: Contacts::default(),
            signatures: Signatures::default(),
            self_approvals: SelfApprovals::load(config.clone(), store),
            scopes: Scopes::default(),
            probes: Probes::default(),
            sources: Sources::default(),
            edits: Vec::new(),
            is_level: false,
            allowances: BTreeMap::new(),
            transfer: None,
            renewal: None,
            is_forgetful: false,
            is_doubted: false,
            doubts_left: DOUBTS,
            has_diverged: store.tables.get(&Key::about(Subject::Diverged)).is_some(),
            is_stirred: true,
            config,
        };
        passage.begin_era(store);
        passage
    }

    /// A closing proof has taken the node to a later era.
    pub(super) fn arrive(&mut self, store: &mut Store) {
        if let Some(closing) = store.closing(self.file().era - 1) {
            self.self_approvals.note_closing(store, &closing);
        }
        self.begin_era(store);
    }

    /// Starts afresh in the current era.
    fn begin_era(&mut self, store: &mut Store) {
        self.edits = self.chain.edits(store);
        let edited = self.edits.iter().filter_map(|edit| match edit {
            Edit::Address(name, address) => Some((name.clone(), address.clone())),
            _ => None,
        });
        let addresses = edited.chain(self.config.addresses.clone()).collect();
        let mut contacts = self.chain.contacts();
        contacts.retain(|(name, ..)| name != self.config.name());
        self.contacts.enter(self.chain.current().era, contacts, addresses);
        self.desk.clear();
        self.is_level = false;
        self.doubts_left = self.doubts_left.saturating_sub(self.renewal.is_some().into());
        (self.signatures, self.transfer, self.renewal) = Default::default();
        (self.is_forgetful, self.is_doubted, self.is_stirred) = (false, false, true);
        let is_own = |renewal: &Renewal| {
            renewal.node == self.config.name() && renewal.run == self.config.origin.run
        };
        if self.chain.current().renews.as_ref().is_some_and(is_own) {
            self.doubts_left = 0;
        }
    }

    /// An earlier era's file has come, whose members may have entries that nobody else has.
    pub(super) fn meet_former_members(&mut self, store: &mut Store) {
        self.edits = self.chain.edits(store);
        for (name, place, relation) in self.chain.contacts() {
            if relation != Relation::Member && name != self.config.name() {
                self.contacts.add(&name, &place, Relation::Former);
            }
        }
    }

    /// Where the node dials some members or the dealer, in place of their era's addresses.
    pub(crate) fn addresses(&self) -> &BTreeMap<String, String> {
        self.contacts.addresses()
    }

    pub(super) fn note_divergence(&mut self, store: &mut Store) {
        self.has_diverged = true;
        store.tables.put(Key::about(Subject::Diverged), Vec::new());
    }

    pub(crate) fn problems(&self) -> Vec<Problem> {
        let (missing, lost) = (self.gaps.missing_entries(), self.gaps.lost_entries());
        let mut problems = Vec::from_iter(self.has_diverged.then_some(Problem::Diverged));
        // A node that has left keeps its gaps, and nobody needs it to fill them.
        if self.me().is_some() {
            problems.extend((missing > 0).then_some(Problem::MissingEntries(missing)));
            problems.extend((lost > 0).then_some(Problem::LostEntries(lost)));
            let spent = self.self_approvals.exhausted().filter(|n| self.file().node(n).is_some());
            problems.extend(spent.map(|name| Problem::ApprovalsSpent(name.to_owned())));
        }
        let is_overridden = |edit: &&Edit| matches!(edit, Edit::Address(name, _) if self.config.addresses.contains_key(name));
        let edits = self.edits.iter().filter(|edit| !is_overridden(edit));
        problems.extend(edits.cloned().map(Problem::Edited));
        problems
    }

    pub(crate) fn file(&self) -> &Arc<ClusterFile> {
        self.chain.current()
    }

    pub(super) fn me(&self) -> Option<NodeId> {
        self.file().node(self.config.name())
    }

    pub(crate) fn role(&self, store: &Store) -> Role {
        let (file, name) = (self.file(), self.config.name());
        if self.me().is_none() {
            let has_left = file.former.iter().any(|former| former == name);
            if has_left { Role::Removed } else { Role::NotYet }
        } else if rules_of(file).is_err() {
            Role::Outdated
        } else if !self.consent.covers(file, self.chain.given(), &self.config) {
            Role::Unapproved
        } else if self.is_forgetful {
            Role::Renewing
        } else if store.heritage.era < file.era && file.era == 1 {
            Role::Unrestored
        } else if store.heritage.era < file.era {
            Role::Fetching
        } else {
            Role::Member
        }
    }

    /// The next chunk that the node needs for its era.
    pub(super) fn lacking_chunk(&mut self, store: &mut Store) -> Option<(Shelf, [u8; 32])> {
        let checkpoint =
            self.chain.checkpoint().filter(|_| store.heritage.era < self.file().era)?;
        let era = self.file().era - 1;
        self.transfer.get_or_insert_with(|| Transfer::new(era, &checkpoint)).lacking(store)
    }

    /// The checkpoint of the node's era, if it has just got all that this names.
    pub(crate) fn complete_checkpoint(&mut self, store: &mut Store) -> Option<Checkpoint> {
        let is_due = self.me().is_some() && store.heritage.era < self.file().era;
        self.chain.checkpoint().filter(|_| is_due && self.lacking_chunk(store).is_none())
    }

    pub(crate) fn hand_over(&mut self, store: &mut Store, checkpoint: &Checkpoint) {
        let (length, hash) = store.head().map_or((0, [0; 32]), |head| (head.length, head.hash));
        hand_over(store, self.chain.current(), checkpoint);
        if length > checkpoint.length || (length == checkpoint.length && hash != checkpoint.hash) {
            self.note_divergence(store);
        }
        self.gaps.add(store, length..checkpoint.length, checkpoint.trail);
        self.is_stirred = true;
    }

    /// Whether the node has yet to work out how its era has ended.
    pub(crate) fn lacks_checkpoint(&self) -> bool {
        self.signatures.is_blank()
    }

    pub(crate) fn set_checkpoint(&mut self, checkpoint: (Checkpoint, bool)) {
        self.signatures.set_checkpoint(checkpoint);
        self.is_stirred = true;
    }

    /// Signs that, and moves on to the era of `next` once a closed set has.
    pub(crate) fn gather_signatures(&mut self, store: &mut Store, next: &ClusterFile) {
        let Some(me) = self.me().filter(|_| self.is_stirred) else { return };
        let file = self.chain.current();
        if self.signatures.sign(file, me, &*self.config.keys) {
            self.contacts.owe_news();
        }
        if let Some(closing) = self.signatures.proof(file, me, next)
            && self.chain.extend(store, &closing).is_ok()
        {
            self.arrive(store);
        }
    }

    /// Whether a kernel has refused this very process for having lost its memory. Fewer could all be
    /// faulty, and must not be able to silence a node. But they may be right, so it asks for a
    /// renewal all the same, a few times in its life.
    pub(super) fn notice_forgetfulness(&mut self) {
        let (file, run) = (self.chain.current(), Some(self.config.origin.run));
        let refusers = self.contacts.among(file, |contact| contact.remarks.refused_run == run);
        self.is_doubted = !refusers.is_empty() && self.doubts_left > 0;
        if self.me().is_some_and(|me| file.trust.is_kernel(me, refusers)) && self.ask_for_renewal()
        {
            self.is_forgetful = true;
        }
    }

    /// Says whether the node asks. In a first era of protocol 1, its peers may know nothing of eras.
    pub(crate) fn ask_for_renewal(&mut self) -> bool {
        let (file, Config { origin, keys, .. }) = (self.chain.current(), &*self.config);
        let is_possible =
            !file.starts_empty() || rules_of(file).is_ok_and(|rules| rules.1 >= Version::Two);
        if self.renewal.is_none() && is_possible && self.config.self_approvals_per_hour > 0 {
            let (node, data_id) = (self.config.name().to_owned(), origin.data_id.clone());
            let renewal = Renewal { node, data_id, run: origin.run };
            let Ok(text) = file.followed_by(&file.configuration(), Some(&renewal)) else {
                return false;
            };
            let mut change = Change::new(text, Vec::new());
            change.merge(keys.sign(&change.statement(&file.id, file.digest)));
            self.renewal = (!change.approvals.is_empty()).then_some((change, 0));
        }
        self.renewal.is_some()
    }

    /// `is_stranded` says whether the log cannot catch up, and `is_level` whether it has.
    pub(crate) fn tick(
        &mut self,
        store: &mut Store,
        length: u64,
        is_stranded: bool,
        is_level: bool,
    ) {
        (self.contacts.ticks, self.is_stirred) = (self.contacts.ticks + 1, true);
        self.is_level = is_level;
        self.desk.tick();
        self.self_approvals.tick();
        self.probes.tick();
        self.gaps.drop_before(match self.config.log_retention_entries {
            0 => 0,
            retention => length.saturating_sub(retention),
        });
        let may_fetch = self.me().is_some() && self.chain.lacking().is_none() && store.room() > 0;
        if store.heritage.era == self.file().era && may_fetch {
            self.gaps.tick(self.contacts.sources(), &self.chain);
        }
        if is_stranded || self.is_doubted || self.role(store) == Role::Unrestored {
            self.ask_for_renewal();
        } else if !self.is_forgetful {
            self.renewal = None;
        }
    }

    /// Whether a closed set of the current era needs nothing from a node that has left.
    pub(crate) fn is_dispensable(&self) -> bool {
        let whole = self.contacts.among(self.file(), |contact| contact.remarks.is_whole);
        self.file().trust.has_closed_set(whole)
    }

    pub(crate) fn is_forgetful(&self) -> bool {
        self.is_forgetful
    }

    /// The members whose signature of a checkpoint is here.
    pub(crate) fn signers(&self) -> NodeSet {
        self.signatures.all()
    }

    pub(crate) fn stir(&mut self) {
        self.is_stirred = true;
    }

    pub(crate) fn is_stirred(&self) -> bool {
        self.is_stirred
    }
}

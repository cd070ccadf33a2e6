//! The parts of the log that a node has skipped by taking a checkpoint, and fills in backwards.

use std::collections::BTreeSet;
use std::ops::Range;

use asymbft_log::{Appended, BatchHash};
use asymbft_proof::ClusterFile;
use asymbft_trust::NodeSet;
use bytes::{BufMut, Bytes};

use crate::codec::{Put, Reader};
use crate::disk::{Key, Subject};
use crate::store::{Link, NO_HASH, Store};

/// For how many ticks readers wait once a correct member has said that the entries are gone.
const GONE_TICKS: u32 = 6;
/// The same while members are silent, or still fetching.
const SILENT_TICKS: u32 = 120;
/// A gap that was given up is tried again after so many ticks, since a peer may have come back.
const RETRY_TICKS: u32 = 120;

struct Gap {
    positions: Range<u64>,
    /// The trail at its end. Without one, it cannot be filled.
    trail: [u8; 32],
    /// Ticks without progress.
    stalled: u32,
    /// The members that have said that they no longer have its last batch.
    gone_at: BTreeSet<String>,
    is_given_up: bool,
    /// Whether it is given up, and due for another try.
    is_retried: bool,
}

impl Gap {
    fn new(positions: Range<u64>, trail: [u8; 32]) -> Self {
        let (is_given_up, gone_at) = (trail == NO_HASH, BTreeSet::new());
        Self { positions, trail, stalled: 0, gone_at, is_given_up, is_retried: false }
    }
}

pub(crate) struct Gaps {
    /// In ascending order.
    open: Vec<Gap>,
    /// The end of the last gap that retention has overtaken before it was filled, since the start.
    overtaken_until: u64,
}

impl Gaps {
    pub(crate) fn load(store: &mut Store) -> Self {
        let gap = |r: &mut Reader<'_>| Some(Gap::new(r.number()?..r.number()?, r.array()?));
        let open = store.tables.read(&Key::about(Subject::Gaps), |r| r.rest(gap));
        Self { open: open.unwrap_or_default(), overtaken_until: 0 }
    }

    fn save(&mut self, store: &mut Store) {
        let (mut bytes, oldest) = (Vec::new(), store.totals.oldest_position);
        self.open.retain(|gap| !gap.positions.is_empty());
        for gap in self.open.extract_if(.., |gap| gap.positions.end <= oldest) {
            self.overtaken_until = self.overtaken_until.max(gap.positions.end);
        }
        for Gap { positions, trail, .. } in &self.open {
            bytes.put_number(positions.start);
            bytes.put_number(positions.end);
            bytes.put_slice(trail);
        }
        store.tables.put(Key::about(Subject::Gaps), bytes);
    }

    pub(crate) fn add(&mut self, store: &mut Store, positions: Range<u64>, trail: [u8; 32]) {
        self.open.push(Gap::new(positions, trail));
        self.save(store);
    }

    fn awaited(&self) -> impl DoubleEndedIterator<Item = &Range<u64>> {
        self.open.iter().filter(|gap| !gap.is_given_up).map(|gap| &gap.positions)
    }

    /// From the first position that is on its way to the end of the last.
    pub(crate) fn coming(&self) -> (u64, u64) {
        let (first, last) = (self.awaited().next(), self.awaited().next_back());
        first.zip(last).map_or((0, 0), |(first, last)| (first.start, last.end))
    }

    pub(crate) fn missing_entries(&self) -> u64 {
        self.awaited().map(|positions| positions.end - positions.start).sum()
    }

    pub(crate) fn is_coming(&self, position: u64) -> bool {
        self.awaited().any(|positions| positions.contains(&position))
    }

    /// The end of the last entries that the node has skipped, and no longer expects.
    pub(crate) fn lost_until(&self) -> u64 {
        let given_up = self.open.iter().rfind(|gap| gap.is_given_up);
        given_up.map_or(0, |gap| gap.positions.end).max(self.overtaken_until)
    }

    fn wanted_gap(&mut self) -> Option<&mut Gap> {
        self.open.iter_mut().rfind(|gap| !gap.is_given_up || gap.is_retried)
    }

    /// The position at which the next batch to fetch ends.
    pub(crate) fn wanted(&mut self) -> Option<u64> {
        self.wanted_gap().map(|gap| gap.positions.end)
    }

    pub(crate) fn hear_gone(&mut self, from: &str, end: u64) {
        if let Some(gap) = self.open.iter_mut().find(|gap| gap.positions.end == end) {
            gap.gone_at.insert(from.to_owned());
        }
    }

    /// `unwanted` is the position before which the node's own retention drops entries.
    pub(crate) fn tick(&mut self, store: &mut Store, file: &ClusterFile, unwanted: u64) {
        let is_late = |gap: &Gap| gap.positions.end <= unwanted && gap.trail != NO_HASH;
        if self.open.iter().any(is_late) {
            let late = self.open.iter_mut().filter(|gap| is_late(gap));
            late.for_each(|gap| *gap = Gap::new(gap.positions.clone(), NO_HASH));
            self.save(store);
        }
        let Some(gap) = self.wanted_gap() else {
            for gap in self.open.iter_mut().filter(|gap| gap.trail != NO_HASH) {
                gap.stalled += 1;
                if gap.stalled >= RETRY_TICKS {
                    (gap.is_retried, gap.stalled) = (true, 0);
                }
            }
            return;
        };
        let gone_at: NodeSet = gap.gone_at.iter().filter_map(|name| file.node(name)).collect();
        let is_gone = gap.is_retried || !file.trust.has_closed_set(file.trust.nodes() - gone_at);
        gap.stalled += 1;
        if gap.stalled >= if is_gone { GONE_TICKS } else { SILENT_TICKS } {
            (gap.is_given_up, gap.is_retried, gap.stalled) = (true, false, 0);
        }
    }

    /// Takes a peer's batches that end at `end`, and tells `found` of each. Returns whether they
    /// fit the entries that the node had before.
    pub(crate) fn fill(
        &mut self,
        store: &mut Store,
        end: u64,
        parts: Vec<Bytes>,
        mut found: impl FnMut(&Appended, BatchHash),
    ) -> Result<bool, String> {
        let is_open = |gap: &&mut Gap| gap.positions.end == end && gap.trail != NO_HASH;
        let Some(gap) = self.open.iter_mut().find(is_open) else { return Ok(true) };
        let (mut parts, mut outcome) = (parts.into_iter(), Ok(true));
        while let Some((head, batch)) = parts.next().zip(parts.next())
            && !gap.positions.is_empty()
            && gap.trail != NO_HASH
        {
            let Some(link) = Link::decode(&head, batch).filter(|link| link.trail() == gap.trail)
            else {
                outcome = Err("its entries do not have the checkpoint's hash".to_owned());
                break;
            };
            let (start, position) = (gap.positions.start, link.appended.position);
            let own = store.trail(start).filter(|own| *own != NO_HASH && link.previous != NO_HASH);
            if position < start
                || (position == start && own.is_some_and(|own| own != link.previous))
            {
                (*gap, outcome) = (Gap::new(gap.positions.clone(), NO_HASH), Ok(false));
                break;
            }
            store.put_link(&link);
            found(&link.appended, link.hash);
            *gap = Gap::new(start..position, link.previous);
        }
        self.save(store);
        outcome
    }
}

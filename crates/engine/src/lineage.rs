//! Tells a node that carries on from one that has forgotten what it said.
//!
//! A data directory lists the processes that had it, each with the commit at which it began. A
//! node's frames name the commit that they follow. So a peer knows one process and one commit that
//! the directory's past must hold. A copy lacks them for good, however much it commits afterwards.

use crate::codec::{Put, Reader};
use crate::config::Origin;
use crate::disk::{Key, Kind};
use crate::event::{Hello, Lineage, Run};
use crate::store::Store;

/// How many of its last processes a directory lists, and how many of a peer's earlier directories
/// are remembered.
const REMEMBERED: usize = 64;

/// Adds this process to its directory's list.
pub(crate) fn begin_run(store: &mut Store, origin: &Origin) -> Lineage {
    let (key, mut bytes) = (Key::new(Kind::Runs), Vec::new());
    let run = |r: &mut Reader<'_>| Some(Run { id: r.number()?, commits_before: r.number()? });
    let mut runs = store.tables.read(&key, |reader| reader.rest(run)).unwrap_or_default();
    runs.push(Run { id: origin.run, commits_before: store.totals.commits });
    runs.drain(..runs.len().saturating_sub(REMEMBERED));
    runs.iter().flat_map(|run| [run.id, run.commits_before]).for_each(|n| bytes.put_number(n));
    store.tables.put(key, bytes);
    Lineage { rejoin_time: origin.rejoin_time, is_rejoining: origin.is_rejoining, runs }
}

/// The id of the process that said hello, unless its build names none.
pub(crate) fn run_of(hello: &Hello) -> Option<u64> {
    Some(hello.lineage.as_ref()?.runs.last()?.id)
}

/// Why a peer's data directory is not let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Doubt {
    NoId,
    Wiped,
    RolledBack,
}

impl Doubt {
    /// The label of the refusal, and what the directory has done.
    pub(crate) fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::NoId => ("wiped_node", "has no usable id"),
            Self::Wiped => ("wiped_node", "is not the one that it had before"),
            Self::RolledBack => ("rolled_back_node", "has gone back in time, as from a backup"),
        }
    }
}

/// What a node knows of a peer's data directory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Acquaintance {
    pub(crate) data_id: Vec<u8>,
    pub(crate) progress: u64,
    /// The last commit that the peer's process has shown.
    pub(crate) commit: u64,
    run: Option<u64>,
    rejoin_time: u64,
    /// A directory that had rejoined when a renewal named another. The renewal may have been asked
    /// for before the rejoin, so whichever of the two links first counts.
    spared: Vec<u8>,
    /// The directories that it had before, oldest first.
    retired: Vec<Vec<u8>>,
}

impl Acquaintance {
    /// From the fields that every build stores, and the record that the first release leaves alone.
    pub(crate) fn load(data_id: Vec<u8>, progress: u64, record: &mut Reader<'_>) -> Option<Self> {
        let mut known = Self { data_id, progress, ..Self::default() };
        if record.is_empty() {
            return Some(known);
        }
        let (its_id, rejoin_time) = (record.blob()?, record.number()?);
        let (has_run, run, commit) = (record.number()? != 0, record.number()?, record.number()?);
        known.spared = record.blob()?.to_vec();
        known.retired = record.rest(|reader| reader.blob().map(<[u8]>::to_vec))?;
        if its_id == known.data_id {
            (known.rejoin_time, known.run) = (rejoin_time, has_run.then_some(run));
            known.commit = commit;
        } else {
            known.retire(its_id.to_vec());
        }
        Some(known)
    }

    pub(crate) fn record(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_blob(&self.data_id);
        let (has_run, run) = (self.run.is_some().into(), self.run.unwrap_or(0));
        [self.rejoin_time, has_run, run, self.commit].into_iter().for_each(|n| bytes.put_number(n));
        [&self.spared].into_iter().chain(&self.retired).for_each(|id| bytes.put_blob(id));
        bytes
    }

    /// Whether this is the very process that was linked last.
    pub(crate) fn is_same_process(&self, hello: &Hello) -> bool {
        self.run.is_some() && self.run == run_of(hello) && self.data_id == hello.data_id
    }

    /// Checks that the peer remembers all that it has told this node.
    pub(crate) fn check(&self, hello: &Hello) -> Result<(), Doubt> {
        let is_sound = if !(1..=32).contains(&hello.data_id.len()) {
            return Err(Doubt::NoId);
        } else if self.data_id.is_empty() || self.is_same_process(hello) {
            true
        } else if self.data_id == hello.data_id {
            hello.progress >= self.progress && self.lies_in_the_past_of(hello)
        } else if self.retired.contains(&hello.data_id) {
            false
        } else if hello.rejoined {
            // The operator's word holds for the process that got it. Later, it must be the latest.
            let is_latest = |its: &Lineage| its.is_rejoining || its.rejoin_time >= self.rejoin_time;
            hello.lineage.as_ref().is_none_or(is_latest)
        } else {
            return Err(Doubt::Wiped);
        };
        if is_sound { Ok(()) } else { Err(Doubt::RolledBack) }
    }

    /// Takes a hello that has passed the check.
    pub(crate) fn accept(&mut self, hello: &Hello) {
        let spared = std::mem::take(&mut self.spared);
        if spared != hello.data_id {
            self.retire(spared);
        }
        if self.data_id != hello.data_id {
            let old = std::mem::replace(&mut self.data_id, hello.data_id.clone());
            self.retire(old);
            (self.progress, self.commit, self.rejoin_time) = (0, 0, 0);
        }
        self.run = run_of(hello);
        self.rejoin_time = hello.lineage.as_ref().map_or(self.rejoin_time, |its| its.rejoin_time);
    }

    /// What is left of this in a new era, in which progress is counted afresh.
    pub(crate) fn carry_over(&mut self) {
        self.progress = 0;
    }

    /// Expects the directory that the process `run` had, in place of the one that the peer had before.
    pub(crate) fn renew(&mut self, data_id: &[u8], run: u64) {
        let old = std::mem::replace(&mut self.data_id, data_id.to_vec());
        if self.rejoin_time > 0 && self.spared.is_empty() && old != data_id {
            self.spared = old;
        } else {
            self.retire(old);
        }
        self.retired.retain(|retired| retired != data_id);
        (self.run, self.commit) = (Some(run), 0);
    }

    fn lies_in_the_past_of(&self, hello: &Hello) -> bool {
        let Some((known, Lineage { runs, .. })) = self.run.zip(hello.lineage.as_ref()) else {
            return true;
        };
        let successor = match runs.iter().position(|run| run.id == known) {
            Some(place) => runs.get(place + 1),
            None => runs.first().filter(|_| runs.len() >= REMEMBERED),
        };
        successor.is_some_and(|run| run.commits_before >= self.commit)
    }

    fn retire(&mut self, data_id: Vec<u8>) {
        self.retired.extend(Some(data_id).filter(|id| !id.is_empty()));
        self.retired.drain(..self.retired.len().saturating_sub(REMEMBERED));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hello(id: u8, rejoin_time: u64) -> Hello {
        let runs = vec![Run { id: id.into(), commits_before: 0 }];
        let lineage = Some(Lineage { rejoin_time, is_rejoining: false, runs });
        Hello { data_id: vec![id], rejoined: rejoin_time > 0, lineage, ..Hello::default() }
    }

    /// What is stored of a peer that linked with `old`, once a renewal has named directory 2.
    fn renewed(old: &Hello) -> Acquaintance {
        let mut known = Acquaintance::default();
        known.accept(old);
        known.renew(&[2], 2);
        Acquaintance::load(vec![2], 0, &mut Reader(&known.record())).unwrap()
    }

    #[test]
    fn of_a_rejoined_and_a_renewed_directory_only_the_first_to_link_counts() {
        for [first, second] in [[hello(1, 5), hello(2, 0)], [hello(2, 0), hello(1, 5)]] {
            let mut known = renewed(&hello(1, 5));
            assert_eq!(known.check(&first), Ok(()));
            known.accept(&first);
            assert_eq!(known.check(&first), Ok(()));
            assert_eq!(known.check(&second), Err(Doubt::RolledBack));
        }
    }

    #[test]
    fn a_renewal_ends_a_directory_that_never_rejoined() {
        assert_eq!(renewed(&hello(1, 0)).check(&hello(1, 0)), Err(Doubt::RolledBack));
    }
}

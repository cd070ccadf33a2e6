//! Nobody's trust is changed for them: a node runs only under an entry that its operator gave it.

use asymbft_proof::ClusterFile;

use crate::codec::{Put, Reader};
use crate::config::Config;
use crate::disk::{Key, Subject};
use crate::store::Store;

/// How many approved entries are remembered beside the one in use.
const APPROVED: usize = 16;

#[derive(Default)]
pub(crate) struct Consent {
    /// The last era in which the node took part.
    era: u64,
    /// The hashes of its entry there, and of those that were approved since.
    entries: Vec<[u8; 32]>,
}

fn entry(file: &ClusterFile, config: &Config) -> Option<[u8; 32]> {
    Some(blake3::hash(config.library.trust_entry(file, config.name())?.as_bytes()).into())
}

impl Consent {
    pub(crate) fn load(store: &mut Store) -> Self {
        let decode =
            |r: &mut Reader<'_>| Some(Self { era: r.number()?, entries: r.rest(Reader::array)? });
        store.tables.read(&Key::about(Subject::Consent), decode).unwrap_or_default()
    }

    fn save(&self, store: &mut Store) {
        let mut bytes = Vec::new();
        bytes.put_number(self.era);
        bytes.extend(self.entries.concat());
        store.tables.put(Key::about(Subject::Consent), bytes);
    }

    /// Whether the node may run by `file`. An entry that it has since left behind does not
    /// count, even if it still stands in the `given` file.
    pub(crate) fn covers(&self, file: &ClusterFile, given: &ClusterFile, config: &Config) -> bool {
        entry(file, config).is_some_and(|wanted| {
            self.entries.contains(&wanted)
                || (given.era >= self.era && entry(given, config) == Some(wanted))
        })
    }

    pub(crate) fn approve(&mut self, store: &mut Store, file: &ClusterFile) {
        if let Some(entry) =
            entry(file, &store.config).filter(|entry| !self.entries.contains(entry))
        {
            if self.entries.len() > APPROVED {
                self.entries.remove(1);
            }
            self.entries.push(entry);
            self.save(store);
        }
    }

    /// The node takes part in the era of `file`. While its entry stays the same, so do its approvals.
    pub(crate) fn enter(&mut self, store: &mut Store, file: &ClusterFile) {
        if self.era < file.era {
            let entry = entry(file, &store.config);
            if self.entries.first() != entry.as_ref() {
                self.entries = entry.into_iter().collect();
            }
            self.era = file.era;
            self.save(store);
        }
    }
}

//! Remembers what takes long to work out about cluster files.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use asymbft_proof::ClusterFile;
use asymbft_trust::Verdict;

/// How many files are kept.
const KEPT: usize = 6;
/// A larger file is read anew each time, so that peers cannot fill a node's memory.
const KEPT_BYTES: usize = 1 << 20;

/// The last cluster files that were read. While a change is under way, operators and peers name
/// its file again and again. Engines may share one.
#[derive(Debug, Default)]
pub struct Library(Mutex<VecDeque<Arc<Volume>>>);

#[derive(Debug)]
struct Volume {
    file: Arc<ClusterFile>,
    form: OnceLock<Arc<str>>,
    verdict: OnceLock<Verdict>,
}

impl Volume {
    fn of(file: ClusterFile) -> Arc<Self> {
        Arc::new(Self { file: file.into(), form: OnceLock::new(), verdict: OnceLock::new() })
    }
}

impl Library {
    /// As [`ClusterFile::parse`].
    pub fn parse(&self, text: &str) -> Result<Arc<ClusterFile>, String> {
        match self.find(|volume| volume.file.text == text) {
            Some(volume) => Ok(volume.file.clone()),
            None => Ok(self.add(ClusterFile::parse(text)?).file.clone()),
        }
    }

    /// The normal form of the file's trust.
    pub fn normal_form(&self, file: &ClusterFile) -> Arc<str> {
        self.volume(file).form.get_or_init(|| file.trust.normal_form().into()).clone()
    }

    /// As [`ClusterFile::trust_entry`].
    pub fn trust_entry(&self, file: &ClusterFile, name: &str) -> Option<String> {
        let node = file.node(name)?;
        self.normal_form(file).lines().nth(node.index()).map(String::from)
    }

    /// Whether the file's trust is valid. A renewal has the same trust in another file.
    pub fn verdict(&self, file: &ClusterFile) -> Verdict {
        let form = self.normal_form(file);
        let judged = self.find(|v| v.verdict.get().is_some() && v.form.get() == Some(&form));
        let volume = judged.unwrap_or_else(|| self.volume(file));
        volume.verdict.get_or_init(|| file.trust.check()).clone()
    }

    /// Any with the file's digest, which covers its trust.
    fn volume(&self, file: &ClusterFile) -> Arc<Volume> {
        let find = || self.find(|volume| volume.file.digest == file.digest);
        let read = || self.parse(&file.text).ok().and_then(|_| find());
        find().or_else(read).unwrap_or_else(|| Volume::of(file.clone()))
    }

    fn find(&self, is_wanted: impl Fn(&Volume) -> bool) -> Option<Arc<Volume>> {
        self.volumes().iter().find(|volume| is_wanted(volume)).cloned()
    }

    fn add(&self, file: ClusterFile) -> Arc<Volume> {
        let volume = Volume::of(file);
        if volume.file.text.len() <= KEPT_BYTES {
            let mut volumes = self.volumes();
            volumes.truncate(KEPT - 1);
            volumes.push_front(volume.clone());
        }
        volume
    }

    fn volumes(&self) -> MutexGuard<'_, VecDeque<Arc<Volume>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

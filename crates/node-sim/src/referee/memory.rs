//! What each process has heard from each peer, by which it must tell one that has forgotten.

use std::collections::BTreeMap;

use asymbft_trust::NodeId;

use super::findings::Findings;
use crate::link::End;
use crate::report::Promise;

#[derive(Default)]
struct Memory {
    /// The data directories that it has let in, oldest first.
    data_ids: Vec<Vec<u8>>,
    /// The last commit of the last of those whose words it has taken.
    commit: Option<u64>,
}

/// A process's id, and its term.
type Run = (u64, u32);

/// By the listener's process and the speaker.
#[derive(Default)]
pub(crate) struct Memories(BTreeMap<(Run, NodeId), Memory>);

impl Memories {
    pub(crate) fn hear(&mut self, run: Run, peer: NodeId, commit: u64) {
        self.0.entry((run, peer)).or_default().commit = Some(commit);
    }

    /// The process `run` of `node` has let in `theirs`, which is an end at `peer`. `is_its_own`
    /// says whether the commit is one that this very process has made since it said hello.
    pub(crate) fn accept(
        &mut self,
        (node, run): (NodeId, Run),
        (peer, theirs): (NodeId, &End),
        is_its_own: impl Fn(u64) -> bool,
        findings: &mut Findings<'_>,
    ) {
        let (memory, data_id) = (self.0.entry((run, peer)).or_default(), &theirs.hello.data_id);
        let has_forgotten = if memory.data_ids.last() == Some(data_id) {
            memory
                .commit
                .is_some_and(|commit| !theirs.timeline.contains(&commit) && !is_its_own(commit))
        } else {
            let is_unannounced = !memory.data_ids.is_empty() && !theirs.hello.rejoined;
            let is_retired = memory.data_ids.contains(data_id);
            memory.data_ids.push(data_id.clone());
            memory.commit = None;
            is_unannounced || is_retired
        };
        if has_forgotten {
            let what = format!("let in a forgetful {}", findings.plan.name(peer));
            findings.add(Promise::Memory, node, &what);
        }
    }
}

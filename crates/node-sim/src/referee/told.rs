//! What clients of correct nodes have been told, by answers and by `Watch` and `Subscribe`.

use std::collections::{BTreeMap, BTreeSet};

use asymbft_consensus::InstanceId;
use asymbft_engine::{Archive, Decided, Durable, ReadError};
use asymbft_trust::{NodeId, NodeSet};
use bytes::Bytes;

use super::findings::{Findings, show};
use super::words::Words;
use crate::report::Promise;

/// What one node has told.
#[derive(Clone, Default)]
struct Account {
    durable: Durable,
    decisions: BTreeMap<InstanceId, Decided>,
    /// The decisions that its watcher has read.
    watched: Vec<InstanceId>,
    /// The entries that its subscriber has read, by position, and the next position for that.
    entries: BTreeMap<u64, (NodeId, Bytes)>,
    subscribed: u64,
    /// The payload at each position that a submitter was given.
    receipts: BTreeMap<u64, Bytes>,
}

pub(crate) struct Told {
    accounts: Vec<Account>,
    /// Where each bit was proposed, and each payload submitted.
    proposed: BTreeMap<(InstanceId, bool), NodeSet>,
    submitted: BTreeMap<Bytes, NodeSet>,
    /// Payloads that were tried once, and refused.
    refused: BTreeSet<Bytes>,
}

impl Told {
    pub(crate) fn new(nodes: usize) -> Self {
        let accounts = vec![Account::default(); nodes];
        Self { accounts, proposed: [].into(), submitted: [].into(), refused: [].into() }
    }

    pub(crate) fn propose(&mut self, node: NodeId, id: &InstanceId, bit: bool) {
        self.proposed.entry((id.clone(), bit)).or_default().insert(node);
    }

    pub(crate) fn submit(&mut self, node: NodeId, payload: &Bytes) {
        self.submitted.entry(payload.clone()).or_default().insert(node);
    }

    pub(crate) fn refuse(&mut self, payload: &Bytes) {
        self.refused.insert(payload.clone());
    }

    /// A node has synced.
    pub(crate) fn durable(&mut self, node: NodeId, now: Durable, findings: &mut Findings<'_>) {
        let before = std::mem::replace(&mut self.accounts[node.index()].durable, now);
        if now.decisions < before.decisions || now.log_length < before.log_length {
            findings.add(Promise::Durability, node, &format!("went from {before:?} to {now:?}"));
        }
        let retention = findings.plan.config.log_retention_entries;
        let kept = if retention == 0 { 0 } else { now.log_length.saturating_sub(retention) };
        if now.oldest_position > kept {
            findings.add(Promise::Readers, node, "dropped entries that retention must keep");
        }
    }

    pub(crate) fn decision(
        &mut self,
        node: NodeId,
        decided: &Decided,
        archive: &Archive,
        findings: &mut Findings<'_>,
    ) {
        if archive.history(decided.index, 1).ok().is_none_or(|found| found.first() != Some(decided))
        {
            let what = format!("told of {}, which is not on its disk", show(&decided.id));
            findings.add(Promise::Durability, node, &what);
        }
        self.remember(node, decided, findings);
    }

    fn remember(&mut self, node: NodeId, decided: &Decided, findings: &mut Findings<'_>) {
        let decisions = &mut self.accounts[node.index()].decisions;
        if decisions.entry(decided.id.clone()).or_insert_with(|| decided.clone()) != decided {
            let what = format!("told of {} in two ways", show(&decided.id));
            findings.add(Promise::Durability, node, &what);
        }
    }

    /// `GetDecision` has found no decision.
    pub(crate) fn undecided(&self, node: NodeId, id: &InstanceId, findings: &mut Findings<'_>) {
        if self.accounts[node.index()].decisions.contains_key(id) {
            findings.add(Promise::Durability, node, &format!("has forgotten {}", show(id)));
        }
    }

    pub(crate) fn receipt(
        &mut self,
        node: NodeId,
        position: u64,
        payload: &Bytes,
        findings: &mut Findings<'_>,
    ) {
        let account = &mut self.accounts[node.index()];
        if position >= account.durable.log_length {
            findings.add(Promise::Durability, node, "gave a receipt beyond the log on its disk");
        }
        if account.receipts.insert(position, payload.clone()).is_some_and(|first| first != payload)
        {
            findings.add(
                Promise::ExactlyOnce,
                node,
                &format!("gave out position {position} twice"),
            );
        }
    }

    /// Reads all that is new at a node, in pages of this size, after going `back` so many.
    pub(crate) fn read(
        &mut self,
        node: NodeId,
        archive: &Archive,
        [back, page]: [u64; 2],
        findings: &mut Findings<'_>,
    ) {
        let account = &self.accounts[node.index()];
        let (durable, mut from) =
            (account.durable, (account.watched.len() as u64).saturating_sub(back));
        while from < durable.decisions {
            let lines = archive.history(from, page as usize).unwrap_or_default();
            if lines.is_empty()
                || !lines.iter().map(|line| line.index).eq(from..from + lines.len() as u64)
            {
                return findings.add(
                    Promise::Readers,
                    node,
                    &format!("has a gap in Watch at {from}"),
                );
            }
            for line in &lines {
                self.remember(node, line, findings);
                let watched = &mut self.accounts[node.index()].watched;
                watched.extend((line.index == watched.len() as u64).then(|| line.id.clone()));
                if watched[line.index as usize] != line.id {
                    findings.add(Promise::Readers, node, "changed the order of its decisions");
                }
            }
            from += lines.len() as u64;
        }
        self.subscribe(node, archive, back, findings);
    }

    fn subscribe(
        &mut self,
        node: NodeId,
        archive: &Archive,
        back: u64,
        findings: &mut Findings<'_>,
    ) {
        let Account { durable, entries, subscribed, .. } = &mut self.accounts[node.index()];
        let mut from = subscribed.saturating_sub(back);
        while from < durable.log_length {
            let page = match archive.entries(from) {
                Err(ReadError::Dropped) if from < durable.oldest_position => {
                    findings.report.count("reads behind retention", 1);
                    from = durable.oldest_position;
                    continue;
                }
                outcome => outcome.unwrap_or_default(),
            };
            if page.is_empty()
                || !page.iter().map(|entry| entry.0).eq(from..from + page.len() as u64)
            {
                return findings.add(
                    Promise::Readers,
                    node,
                    &format!("has a gap in Subscribe at {from}"),
                );
            }
            from += page.len() as u64;
            for (position, origin, payload) in page {
                let entry = (origin, payload);
                if entries.insert(position, entry.clone()).is_some_and(|first| first != entry) {
                    findings.add(Promise::Durability, node, &format!("changed entry {position}"));
                }
            }
        }
        *subscribed = from;
    }

    /// Compares what all nodes have told.
    pub(crate) fn check(&self, words: &Words, findings: &mut Findings<'_>) {
        let accounts = findings.plan.nodes().iter().zip(&self.accounts);
        for (node, account) in accounts.clone() {
            self.check_validity(node, account, words, findings);
            self.check_log(node, account, findings);
            for (other, theirs) in accounts.clone().filter(|&(other, _)| other < node) {
                let value = |account: &Account, id: &InstanceId| {
                    Some(account.decisions.get(id)?.decision.value)
                };
                let differs = |id: &&InstanceId| {
                    value(theirs, id).is_some_and(|v| Some(v) != value(account, id))
                };
                let vote = account.decisions.keys().find(differs).map(show);
                let mut entries = account.entries.iter();
                let entry =
                    entries.find(|(at, own)| theirs.entries.get(at).is_some_and(|e| e != *own));
                if let Some(about) = vote.or(entry.map(|(position, _)| format!("entry {position}")))
                    && findings.must_agree(node, other)
                {
                    let what = format!("and {} differ on {about}", findings.plan.name(other));
                    findings.add(Promise::Agreement, node, &what);
                }
            }
        }
    }

    fn check_validity(
        &self,
        node: NodeId,
        account: &Account,
        words: &Words,
        findings: &mut Findings<'_>,
    ) {
        let guild = findings.plan.standing.guild;
        for Decided { id, decision, .. } in account.decisions.values() {
            let backers = match id.topic.is_open() {
                true => words.senders(id, decision.value),
                false => {
                    self.proposed.get(&(id.clone(), decision.value)).copied().unwrap_or_default()
                }
            };
            if !guild.is_empty() && !guild.meets(backers) {
                findings.add(
                    Promise::Validity,
                    node,
                    &format!("decided {} against all the guild", show(id)),
                );
            }
        }
    }

    fn check_log(&self, node: NodeId, account: &Account, findings: &mut Findings<'_>) {
        let mut seen = BTreeSet::new();
        for (position, (origin, payload)) in &account.entries {
            let is_own = self.submitted.get(payload).is_some_and(|nodes| nodes.contains(*origin));
            let fault = if account.receipts.get(position).is_some_and(|given| given != payload) {
                "is not the one with that receipt"
            } else if !findings.must_agree(node, *origin) {
                continue;
            } else if !is_own {
                "was never submitted at its origin"
            } else if self.refused.contains(payload) {
                "was refused"
            } else if !seen.insert(payload) {
                "is there twice"
            } else {
                continue;
            };
            findings.add(
                Promise::ExactlyOnce,
                node,
                &format!("has an entry {position} that {fault}"),
            );
        }
    }

    /// A decision that some member of `guild` has told of, and this node has not.
    pub(crate) fn lacking(&self, node: NodeId, guild: NodeSet) -> Option<String> {
        let mut all =
            guild.iter().flat_map(|member| self.accounts[member.index()].decisions.keys());
        all.find(|id| !self.accounts[node.index()].decisions.contains_key(id)).map(show)
    }
}

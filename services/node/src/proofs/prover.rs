//! Collects signatures for a client until they are enough.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use asymbft_engine::Event;
use asymbft_proof::{Belief, Closing, Criterion, Signature, Statement};
use asymbft_proto::v1::{self, Proof};
use asymbft_trust::{NodeId, NodeSet};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use super::line::{Excuse, Line};
use super::notary::{Notary, Subject};
use super::share::Share;
use super::signature::{from_wire, to_wire};
use crate::handle::Answer;
use crate::retry::{Backoff, one_line};

/// All clients together get half a core.
const CLIENT_PARTS: u32 = 2;
/// Keeps the list of excuses within what gRPC libraries take as a message.
const EXCUSES_BYTES: usize = 3 << 10;
/// How much JSON the closing proofs in a proof may take. Saved as UTF-16, it is still readable.
const ERAS_BYTES: usize = 7 << 20;

/// The latest excuse of each node.
type Excuses = Mutex<BTreeMap<NodeId, String>>;

pub(crate) struct Prover {
    notary: Arc<Notary>,
    share: Share,
    lines: BTreeMap<NodeId, Line>,
    /// What leads to this era, in a proof that has nothing else yet.
    eras: OnceCell<Proof>,
}

impl Prover {
    pub(crate) fn new(notary: &Arc<Notary>) -> Self {
        let peers = notary.verifier.trust().nodes() - notary.seat.config.me.into();
        let lines = peers.iter().map(|peer| (peer, Line::new(&notary.seat, peer))).collect();
        Self {
            notary: notary.clone(),
            share: notary.share(CLIENT_PARTS),
            lines,
            eras: OnceCell::new(),
        }
    }

    /// Ends when this prover's era does.
    pub(crate) async fn ended(&self) {
        self.notary.seat.era.ended.cancelled().await;
    }

    /// Any member can add eras by renewals, so the oldest give way before proofs grow too large.
    async fn eras(&self) -> Answer<&Proof> {
        let read = async || {
            let (handle, era) = (&self.notary.seat.handle, self.notary.seat.era.number());
            let closings = handle.closings(era, ERAS_BYTES).await?;
            let omitted = u32::try_from(era - 1 - closings.len() as u64).ok().filter(|&n| n > 0);
            let eras =
                closings.into_iter().map(|Closing { statement, signatures, cluster_file }| {
                    let signatures = signatures.into_iter().map(to_wire).collect();
                    v1::Closing { statement: statement.to_string(), signatures, cluster_file }
                });
            Ok(Proof { eras: eras.collect(), omitted, ..Proof::default() })
        };
        self.eras.get_or_try_init(read).await
    }

    pub(crate) async fn prove(
        &self,
        subject: Subject,
        belief: Belief,
        patience: Duration,
    ) -> Answer<Proof> {
        let (criterion, eras) = (self.criterion(belief).await?, self.eras().await?);
        let fact = self.notary.look_up(subject, &self.share).await?;
        let (statement, excuses) = (&self.notary.verifier.statement(fact), &Excuses::default());
        let mut answers: FuturesUnordered<_> = (criterion.candidates().iter())
            .map(|node| async move { (node, self.insist(node, statement, excuses).await) })
            .collect();
        let (deadline, mut signers) = (Instant::now() + patience, NodeSet::EMPTY);
        let mut signatures = BTreeMap::new();
        while let Ok(Some((node, signature))) = timeout_at(deadline, answers.next()).await {
            let Some(signature) = signature else { continue };
            signers.insert(node);
            signatures.insert(node, signature);
            if criterion.is_met_by(signers) {
                let signatures = signatures.into_values().map(to_wire).collect();
                return Ok(Proof { statement: statement.to_string(), signatures, ..eras.clone() });
            }
        }
        Err(self.shortfall(&criterion, signers, excuses))
    }

    async fn criterion(&self, belief: Belief) -> Answer<Criterion> {
        let (notary, is_costly) = (self.notary.clone(), matches!(belief, Belief::Quorum(_)));
        let resolve = move || notary.verifier.criterion(&belief);
        let criterion = if is_costly { self.share.run(resolve).await? } else { resolve() };
        criterion.map_err(|why| Status::invalid_argument(one_line(&why.to_string())))
    }

    /// Asks `node` until it signs, or never will.
    async fn insist(
        &self,
        node: NodeId,
        statement: &Statement,
        excuses: &Excuses,
    ) -> Option<Signature> {
        let mut backoff = Backoff::default();
        loop {
            let Excuse { why, may_pass } = match self.ask(node, statement).await {
                Ok(signature) => return Some(signature),
                Err(excuse) => excuse,
            };
            excuses.lock().unwrap_or_else(PoisonError::into_inner).insert(node, why);
            if !may_pass {
                return None;
            }
            backoff.wait().await;
        }
    }

    async fn ask(&self, node: NodeId, statement: &Statement) -> Result<Signature, Excuse> {
        let Some(line) = self.lines.get(&node) else {
            let own = self.notary.sign(statement, &self.share).await;
            return own.map_err(|status| Excuse::lasting(status.message()));
        };
        let signature = from_wire(line.ask(statement.to_string()).await?);
        let (notary, statement) = (self.notary.clone(), statement.clone());
        let check = move || match verified(&notary, node, &statement, &signature) {
            Ok(signature) => Ok(signature),
            Err(why) => {
                notary.seat.tell(Event::Fault(node, "bad_signature"));
                Err(Excuse::lasting(why))
            }
        };
        self.share.run(check).await?
    }

    fn shortfall(&self, criterion: &Criterion, signers: NodeSet, excuses: &Excuses) -> Status {
        let (trust, mut by_excuse) = (self.notary.verifier.trust(), BTreeMap::<_, NodeSet>::new());
        let excuses = excuses.lock().unwrap_or_else(PoisonError::into_inner);
        let missing = criterion.candidates() - signers;
        for node in missing.iter() {
            let why = excuses.get(&node).map_or("it did not answer in time", String::as_str);
            by_excuse.entry(why).or_default().insert(node);
        }
        let (wanted, names) = (one_line(&criterion.to_string()), trust.names(missing).join(", "));
        let mut message = format!("too few have signed for {wanted}; missing are {names}");
        for (why, nodes) in by_excuse {
            message += &format!("; {}: {why}", trust.names(nodes).join(", "));
        }
        message.truncate(message.floor_char_boundary(EXCUSES_BYTES));
        Status::failed_precondition(message)
    }
}

/// The signature that `peer` has sent, with only what its check has used.
fn verified(
    notary: &Notary,
    peer: NodeId,
    statement: &Statement,
    sent: &Signature,
) -> Result<Signature, String> {
    match notary.verifier.verified(statement, sent).map_err(|why| why.to_string())? {
        (signer, signature) if signer == peer => Ok(signature),
        _ => Err("it sent another node's signature".to_owned()),
    }
}

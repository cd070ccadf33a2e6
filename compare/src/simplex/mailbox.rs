//! Turns the engine's calls into events for the application.

use bytes::Bytes;
use commonware_actor::Feedback;
use commonware_consensus::simplex::Plan;
use commonware_consensus::simplex::scheme::ed25519::Scheme;
use commonware_consensus::simplex::types::{Activity, Context};
use commonware_consensus::types::{Round, View};
use commonware_consensus::{Automaton, CertifiableAutomaton, Relay, Reporter, Viewable};
use commonware_cryptography::ed25519::PublicKey;
use commonware_p2p::Recipients;
use tokio::sync::{mpsc, oneshot};

use super::chain::Digest;
use super::settings::TERM_LENGTH;

/// What the engine asks, and waits for.
pub(super) enum Question {
    Propose { view: View, parent: Digest, answer: oneshot::Sender<Digest> },
    Verify { view: View, parent: Digest, block: Digest, answer: oneshot::Sender<bool> },
    Certify { block: Digest, answer: oneshot::Sender<bool> },
}

pub(super) enum Event {
    Question(Question),
    Broadcast(Digest, Recipients<PublicKey>),
    Entered(View),
    Finalised(View, Digest),
    /// A client's entries, which wait for the position of the first.
    Submitted {
        count: u64,
        entries: Bytes,
        position: oneshot::Sender<u64>,
    },
    Received(PublicKey, Bytes),
    Stored(Vec<Digest>),
}

#[derive(Clone)]
pub(super) struct Mailbox(pub(super) mpsc::UnboundedSender<Event>);

impl Mailbox {
    pub(super) fn post(&self, event: Event) -> Feedback {
        self.0.send(event).map_or(Feedback::Closed, |()| Feedback::Ok)
    }

    fn ask<T>(
        &self,
        question: impl FnOnce(oneshot::Sender<T>) -> Question,
    ) -> oneshot::Receiver<T> {
        let (answer, receiver) = oneshot::channel();
        _ = self.post(Event::Question(question(answer)));
        receiver
    }
}

impl Automaton for Mailbox {
    type Context = Context<Digest, PublicKey>;
    type Digest = Digest;

    async fn propose(&mut self, context: Self::Context) -> oneshot::Receiver<Digest> {
        let (view, parent) = (context.round.view(), context.parent.1);
        self.ask(|answer| Question::Propose { view, parent, answer })
    }

    async fn verify(&mut self, context: Self::Context, block: Digest) -> oneshot::Receiver<bool> {
        let (view, parent) = (context.round.view(), context.parent.1);
        self.ask(|answer| Question::Verify { view, parent, block, answer })
    }
}

impl CertifiableAutomaton for Mailbox {
    async fn certify(&mut self, _: Round, block: Digest) -> oneshot::Receiver<bool> {
        self.ask(|answer| Question::Certify { block, answer })
    }
}

impl Relay for Mailbox {
    type Digest = Digest;
    type PublicKey = PublicKey;
    type Plan = Plan<PublicKey>;

    fn broadcast(&mut self, block: Digest, plan: Self::Plan) -> Feedback {
        let recipients = match plan {
            Plan::Prepare { .. } | Plan::Propose { .. } => Recipients::All,
            Plan::Forward { recipients, .. } => recipients,
        };
        self.post(Event::Broadcast(block, recipients))
    }
}

impl Reporter for Mailbox {
    type Activity = Activity<Scheme, Digest>;

    fn report(&mut self, activity: Self::Activity) -> Feedback {
        match activity {
            Activity::Finalization(proof) => {
                self.post(Event::Finalised(proof.view(), proof.proposal.payload))
            }
            Activity::Nullification(proof) => {
                self.post(Event::Entered(proof.view().next_term_start(TERM_LENGTH)))
            }
            _ => Feedback::Ok,
        }
    }
}

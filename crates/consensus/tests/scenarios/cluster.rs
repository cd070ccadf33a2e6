//! The stage for the scenes.

use std::sync::Arc;

use asymbft_coin::{Dealer, Digest, Hand, MasterSecret, Scheme};
use asymbft_consensus::*;
use asymbft_trust::{NodeId, NodeSet, Trust};

pub(crate) const DIGEST: Digest = Digest([5; 32]);
/// Any three are a quorum, and any two a kernel.
pub(crate) const FOUR: &str = "nodes = ['a', 'b', 'c', 'd']";
/// Any five are a quorum, and any three a kernel, so a kernel and oneself are no quorum yet.
pub(crate) const SEVEN: &str = "nodes = ['a', 'b', 'c', 'd', 'e', 'f', 'g']";
pub(crate) const PAPER: &str = include_str!("../../../../examples/trust/paper-seven.toml");
pub(crate) const UNEVEN: &str = include_str!("../uneven.toml");
pub(crate) const ZERO: Bits = Bits::only(false);
pub(crate) const ONE: Bits = Bits::only(true);

/// A message without its share.
pub(crate) type Line = Message<()>;

pub(crate) fn round(number: u8) -> Round {
    Round::new(number).unwrap()
}

pub(crate) fn value(number: u8, bit: bool) -> Line {
    Message::Value(round(number), bit)
}

pub(crate) fn mark(bit: bool) -> Line {
    Message::Value(Round::MARKED, bit)
}

pub(crate) fn aux(number: u8, bits: Bits) -> Line {
    Message::Aux(round(number), bits)
}

pub(crate) fn coin(number: u8, bits: Bits) -> Line {
    Message::Coin(round(number), bits, ())
}

pub(crate) fn id(topic: &str, sequence: u64) -> InstanceId {
    InstanceId::new(Topic::new(topic).unwrap(), sequence)
}

pub(crate) struct Cluster {
    pub(crate) trust: Arc<Trust>,
    scheme: Scheme,
    pub(crate) dealer: Dealer,
}

impl Cluster {
    pub(crate) fn new(trust: &str) -> Self {
        let trust = Arc::new(Trust::parse(trust).unwrap());
        let scheme = Scheme::new(&trust);
        let dealer = Dealer::new(scheme.clone(), &MasterSecret::new([1; 32]), DIGEST);
        Self { trust, scheme, dealer }
    }

    pub(crate) fn node(&self, name: &str) -> NodeId {
        self.trust.node(name).unwrap()
    }

    pub(crate) fn set(&self, names: &str) -> NodeSet {
        self.trust.set(names.split_whitespace()).unwrap()
    }

    pub(crate) fn keyless(&self, me: NodeId, schedule: Schedule) -> Context {
        Context::new(self.trust.clone(), self.scheme.clone(), schedule, me)
    }

    pub(crate) fn context(&self, me: NodeId, schedule: Schedule) -> Context {
        let mut context = self.keyless(me, schedule);
        context.set_key(&self.dealer.key(me), DIGEST);
        context
    }

    pub(crate) fn hand(&self, id: &InstanceId, round: Round, holder: NodeId) -> Hand {
        self.dealer.hand(id.coin(round), holder)
    }

    /// `line` with the share that `from` holds for `to`.
    pub(crate) fn message(
        &self,
        id: &InstanceId,
        line: &Line,
        from: NodeId,
        to: NodeId,
    ) -> Message {
        line.map_share(|()| self.hand(id, line.round().unwrap(), from).share(to).clone())
    }

    /// The first vote whose coin in round 0 is `wanted`.
    pub(crate) fn vote_with_coin(&self, wanted: bool) -> InstanceId {
        let (nodes, receiver) = (self.trust.nodes(), NodeId::new(0).unwrap());
        let has_coin = |id: &InstanceId| {
            let hands = self.dealer.hands(id.coin(Round::FIRST));
            let shares = nodes.iter().zip(hands.iter().map(|hand| hand.share(receiver)));
            self.scheme.combine(receiver, shares) == Some(wanted)
        };
        (0..64).map(|sequence| id("votes", sequence)).find(has_coin).unwrap()
    }
}

/// One instance at one node, which gets its hands as soon as it asks.
pub(crate) struct Scene {
    pub(crate) cluster: Cluster,
    pub(crate) context: Context,
    pub(crate) id: InstanceId,
    pub(crate) instance: Instance,
    pub(crate) has_dealer: bool,
    /// All that the instance has asked for.
    pub(crate) effects: Vec<Effect>,
}

impl Scene {
    /// A vote at the first node, whose coin in round 0 is 1 under either schedule.
    pub(crate) fn new(trust: &str, schedule: Schedule) -> Self {
        let id = Cluster::new(trust).vote_with_coin(true);
        Self::at(trust, schedule, 0, id)
    }

    pub(crate) fn at(trust: &str, schedule: Schedule, me: usize, id: InstanceId) -> Self {
        let cluster = Cluster::new(trust);
        let context = cluster.context(NodeId::new(me).unwrap(), schedule);
        let instance = Instance::new(id.clone());
        Self { cluster, context, id, instance, has_dealer: true, effects: Vec::new() }
    }

    pub(crate) fn propose(&mut self, bit: bool) -> Vec<Line> {
        self.step(|instance, context, out| instance.propose(context, bit, out))
    }

    /// What the node says on hearing `line` from each of `senders`.
    pub(crate) fn hear(&mut self, senders: &str, line: Line) -> Vec<Line> {
        let replies = self.cluster.set(senders).iter().flat_map(|from| {
            let message = self.cluster.message(&self.id, &line, from, self.context.me());
            self.step(|instance, context, out| instance.handle(context, from, &message, out))
        });
        replies.collect()
    }

    pub(crate) fn step(
        &mut self,
        action: impl FnOnce(&mut Instance, &Context, &mut Vec<Effect>),
    ) -> Vec<Line> {
        let (mut next, mut lines) = (self.effects.len(), Vec::new());
        action(&mut self.instance, &self.context, &mut self.effects);
        while let Some(effect) = self.effects.get(next) {
            match *effect {
                Effect::Send(ref said) => lines.push(said.map_share(|_| ())),
                Effect::NeedHand(round) if self.has_dealer => {
                    let hand = self.cluster.hand(&self.id, round, self.context.me());
                    self.instance.take_hand(&self.context, round, hand, &mut self.effects);
                }
                _ => {}
            }
            next += 1;
        }
        lines
    }

    /// Forgets all but what the node has said, and returns what it says on waking.
    pub(crate) fn restart(&mut self) -> Vec<Line> {
        let said = self.effects.iter().filter_map(|effect| match effect {
            Effect::Send(said) => Some(said.clone()),
            _ => None,
        });
        self.instance =
            Instance::restore(&self.context, self.id.clone(), &said.collect::<Vec<_>>());
        self.step(Instance::resume)
    }

    pub(crate) fn faults(&self) -> Vec<(&str, Fault)> {
        let faults = self.effects.iter().filter_map(|effect| match *effect {
            Effect::Fault(node, fault) => Some((self.cluster.trust.name(node), fault)),
            _ => None,
        });
        faults.collect()
    }

    pub(crate) fn decided(&self) -> Option<bool> {
        self.instance.decision().map(|decision| decision.value)
    }
}

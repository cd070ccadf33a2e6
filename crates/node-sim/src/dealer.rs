//! The real dealer's answers in one era.

use asymbft_coin::{MasterSecret, ReceiverKey};
use asymbft_consensus::{InstanceId, Round};
use asymbft_engine::{Config, Dealt, Refill};
use asymbft_trust::NodeId;

pub(crate) struct Dealer {
    dealer: asymbft_coin::Dealer,
}

impl Dealer {
    pub(crate) fn new(config: &Config, secret: [u8; 32]) -> Self {
        let secret = MasterSecret::new(secret);
        let dealer = asymbft_coin::Dealer::new(config.scheme.clone(), &secret, config.digest);
        Self { dealer }
    }

    pub(crate) fn key(&self, node: NodeId) -> ReceiverKey {
        self.dealer.key(node)
    }

    pub(crate) fn deal(&self, node: NodeId, id: InstanceId, first: Round, rounds: u32) -> Dealt {
        let rounds = first.onward().take(rounds as usize);
        let hands = rounds.flat_map(|round| self.dealer.hand(id.coin(round), node).to_bytes());
        Dealt { hands: hands.collect(), id, first }
    }

    pub(crate) fn refill(&self, node: NodeId, refills: &[Refill]) -> Vec<Dealt> {
        let deals = refills.iter().flat_map(|refill| {
            let sequences = (refill.start.sequence..=u64::MAX).take(refill.sequences as usize);
            sequences.map(|sequence| {
                let id = InstanceId::new(refill.start.topic.clone(), sequence);
                self.deal(node, id, refill.first, refill.rounds)
            })
        });
        deals.collect()
    }
}

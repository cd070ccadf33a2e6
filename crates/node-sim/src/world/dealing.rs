//! What processes get from the dealer, which serves each the era that it shows.

use std::mem::take;

use asymbft_engine::{Event, Refill};
use asymbft_trust::NodeId;

use super::state::{Action, Tenure, World};
use crate::dealer::Dealer;

impl World<'_> {
    /// The dealer's answer to a process, which asks again while it is away.
    pub(super) fn call_dealer(&mut self, tenure: Tenure, is_fetch: bool) {
        let is_up = self.is_dealer_up;
        let Some(process) = self.seated(tenure) else { return };
        let needs = if is_fetch && is_up { take(&mut process.needs) } else { Vec::new() };
        if !is_up {
            let again = if is_fetch { Action::Fetch(tenure) } else { Action::Ping(tenure) };
            self.at(self.now + 400, again);
        }
        let Some((dealer, node)) = self.dealer(tenure) else { return };
        let deals: Vec<_> =
            needs.into_iter().map(|(id, first)| dealer.deal(node, id, first, 2)).collect();
        if !is_fetch {
            let key = is_up.then(|| dealer.key(node)).ok_or_else(|| "it is away".to_owned());
            self.post_in(tenure, Event::Dealer(key));
        } else if !deals.is_empty() {
            self.post_in(tenure, Event::Fetched(deals));
        }
    }

    /// The process gets nothing if the dealer is away.
    pub(super) fn refill(&mut self, tenure: Tenure, refills: &[Refill]) {
        let dealer = self.is_dealer_up.then(|| self.dealer(tenure)).flatten();
        let deals = dealer.map(|(dealer, node)| dealer.refill(node, refills));
        self.post_in(tenure, Event::Refilled(deals.unwrap_or_default()));
    }

    fn dealer(&mut self, tenure: Tenure) -> Option<(&Dealer, NodeId)> {
        let config = self.seated(tenure)?.sitting.clone()?;
        let dealer = self.dealers.entry(config.file.era);
        Some((dealer.or_insert_with(|| Dealer::new(&config, self.secret)), config.me))
    }
}

//! Starts the links, the calls to the dealer and the signing of each era that the node takes part in.

use anyhow::Result;
use asymbft_common::members::Roll;
use tokio::sync::mpsc;

use crate::dealer::{self, Inbox};
use crate::era::Era;
use crate::handle::Handle;
use crate::link::Links;
use crate::proofs::{Notary, Prover, Signing};
use crate::seat::{Current, Seat};

/// What the ports serve from.
#[derive(Clone)]
pub(crate) struct Sittings {
    pub(crate) roll: Roll,
    pub(crate) links: Current<Links>,
    pub(crate) signing: Current<Signing>,
    pub(crate) prover: Current<Prover>,
}

/// Each stretch that the engine begins, with its orders to the dealer.
pub(crate) type Arrivals = mpsc::UnboundedReceiver<(std::sync::Arc<Era>, Inbox)>;

impl Sittings {
    pub(crate) fn new(handle: &Handle) -> Self {
        let roll = handle.era().members.clone().into();
        Self { roll, links: Current::new(), signing: Current::new(), prover: Current::new() }
    }

    /// Follows the engine for as long as it runs, and then ends without an error.
    pub(crate) async fn follow(self, handle: Handle, mut arrivals: Arrivals) -> Result<()> {
        while let Some((era, inbox)) = arrivals.recv().await {
            self.roll.set(vec![era.members.clone()]);
            if let Some(config) = era.seat.clone() {
                let seat = Seat { handle: handle.clone(), era, config };
                let notary = Notary::new(&seat)?;
                self.signing.set(&seat, Signing::new(&notary));
                self.prover.set(&seat, Prover::new(&notary));
                self.links.set(&seat, Links::start(&seat));
                dealer::spawn(&seat, inbox)?;
            }
        }
        Ok(())
    }
}

//! The protocols, and which rounds of each need the dealer.

use crate::{Round, Topic};

/// Under protocol 2 and the fast schedule, the log's votes have this many rounds with a public coin.
const PUBLIC_ROUNDS: u8 = 16;

/// Which rounds use the dealer's coin. It is the same across a cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Schedule {
    /// The coin is 1 in round 0 and 0 in round 1, so unanimous votes need no dealer.
    #[default]
    Fast,
    /// Every round uses the dealer, as in the paper.
    Always,
}

impl Schedule {
    /// The first round that uses the dealer. All later ones do too. For the log's votes, see
    /// [`Version::first_dealer_round`].
    pub fn first_dealer_round(self) -> Round {
        Round::FIRST.onward().find(|&round| self.fixed_coin(round).is_none()).unwrap_or_default()
    }

    /// The round's coin, unless it is the dealer's. For the log's votes, see
    /// [`Version::fixed_coin`].
    #[inline]
    pub fn fixed_coin(self, round: Round) -> Option<bool> {
        match (self, round.number()) {
            (Self::Fast, 0) => Some(true),
            (Self::Fast, 1) => Some(false),
            _ => None,
        }
    }
}

/// The protocol's number. It is the same across a cluster, and for the life of its storage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Version {
    /// Rules 1 to 7.
    #[default]
    One = 1,
    /// Also rules 8 and 9. The log votes early, on whether a lane does as it did last time, and
    /// has sixteen public rounds.
    Two = 2,
}

impl Version {
    /// The protocol of this number, if there is one.
    pub fn new(number: u32) -> Option<Self> {
        [Self::One, Self::Two].into_iter().find(|version| version.number() == number)
    }

    /// The protocol's number.
    pub fn number(self) -> u32 {
        self as u32
    }

    /// The first round of a topic's instances that uses the dealer. All later ones do too.
    pub fn first_dealer_round(self, schedule: Schedule, topic: &Topic) -> Round {
        let is_dealt = |round: &Round| self.fixed_coin(schedule, topic, *round).is_none();
        Round::FIRST.onward().find(is_dealt).unwrap_or_default()
    }

    /// The coin of a round of a topic's instances, unless it is the dealer's.
    ///
    /// Chance settles a split within a few public rounds. Whoever controls the network can keep
    /// one up for as long as the coin is known, so the dealer's must follow.
    #[inline]
    pub fn fixed_coin(self, schedule: Schedule, topic: &Topic, round: Round) -> Option<bool> {
        schedule.fixed_coin(round).or_else(|| {
            let is_public = self >= Self::Two && schedule == Schedule::Fast && topic.is_reserved();
            (is_public && round.number() < PUBLIC_ROUNDS).then(|| round.number().is_multiple_of(2))
        })
    }
}

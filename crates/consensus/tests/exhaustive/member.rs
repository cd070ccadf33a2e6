//! What one guild member can say next, found by running the production code.

use std::sync::Arc;

use asymbft_coin::{Dealer, Digest, Hand, MasterSecret, Scheme};
use asymbft_consensus::*;
use asymbft_trust::{NodeId, NodeSet, Trust};
use foldhash::HashMap;

const ROUND: Round = Round::FIRST;
const SETS: [Bits; 3] = [Bits::only(false), Bits::only(true), Bits::BOTH];

fn marked(bit: bool) -> Message<()> {
    Message::Value(Round::MARKED, bit)
}

fn plain(bit: bool) -> Message<()> {
    Message::Value(ROUND, bit)
}

/// What a member has said in the round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Words {
    /// The bit of the `DECIDE` that rule 9 had it send.
    pub(crate) unanimous: Option<bool>,
    mark: Option<bool>,
    pub(crate) values: Bits,
    first_aux: Bits,
    last_aux: Bits,
    pub(crate) coin: Option<Bits>,
    /// The `B` with which it left the round.
    pub(crate) ended: Option<Bits>,
}

impl Words {
    /// Fourteen bits that tell these words from all others.
    pub(crate) fn code(self) -> u16 {
        let [coin, ended] = [self.coin, self.ended].map(Option::unwrap_or_default);
        let [unanimous, mark] = [self.unanimous, self.mark].map(Bits::from_iter);
        [unanimous, mark, self.values, self.first_aux, self.last_aux, coin, ended].iter().fold(
            0,
            |code, set| {
                code << 2 | u16::from(set.contains(false)) << 1 | u16::from(set.contains(true))
            },
        )
    }

    /// Its `VALUE`s, the marked one first.
    fn value_lines(self) -> Vec<Message<()>> {
        let rest = self.values.iter().filter(|&bit| Some(bit) != self.mark);
        self.mark.map(marked).into_iter().chain(rest.map(plain)).collect()
    }

    /// Its `AUX`s and `COIN`, the fullest set first.
    fn sets(self) -> Vec<Message<()>> {
        let aux = [self.last_aux, self.first_aux].into_iter().filter(|set| !set.is_empty());
        let mut messages: Vec<_> = aux.map(|set| Message::Aux(ROUND, set)).collect();
        messages.dedup();
        messages.extend(self.coin.map(|set| Message::Coin(ROUND, set, ())));
        messages
    }

    /// The words after the first of the instance's `effects` that adds to them.
    fn after(self, instance: &Instance, effects: &[Effect]) -> Option<Self> {
        effects.iter().find_map(|effect| match *effect {
            Effect::Send(Message::Value(ROUND, bit)) => {
                Some(Self { values: self.values.iter().chain([bit]).collect(), ..self })
            }
            Effect::Send(Message::Value(Round::MARKED, bit)) => {
                assert!(self.values.is_empty(), "a second `VALUE` was marked");
                Some(Self { mark: Some(bit), values: Bits::only(bit), ..self })
            }
            Effect::Send(Message::Decide(bit)) if instance.is_unanimous() => {
                Some(Self { unanimous: Some(bit), ..self })
            }
            Effect::Send(Message::Aux(ROUND, set)) => {
                let first_aux = if self.first_aux.is_empty() { set } else { self.first_aux };
                Some(Self { first_aux, last_aux: set, ..self })
            }
            Effect::Send(Message::Coin(ROUND, set, _)) => Some(Self { coin: Some(set), ..self }),
            Effect::Ended(ending) => Some(Self { ended: Some(ending.agreed), ..self }),
            _ => None,
        })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Steps {
    pub(crate) next: Vec<Words>,
    /// Whether it says more once it has heard all from the guild, and nothing from outside.
    pub(crate) can_move_unaided: bool,
}

/// A sender, and the sequences of its messages that the member may have heard. The first is what a
/// fair network brings.
type Choices = (NodeId, Vec<Vec<Message<()>>>);

pub(crate) struct Member {
    context: Context,
    guild: NodeSet,
    id: InstanceId,
    hands: Vec<Hand>,
    /// No rule looks at both `VALUE`s and sets, so each kind is tried, and remembered, alone.
    known: [HashMap<u64, Steps>; 2],
}

impl Member {
    pub(crate) fn new(trust: &Trust, version: Version, guild: NodeSet, me: NodeId) -> Self {
        let (scheme, digest) = (Scheme::new(trust), Digest([0; 32]));
        let dealer = Dealer::new(scheme.clone(), &MasterSecret::new([2; 32]), digest);
        let mut context = Context::new(Arc::new(trust.clone()), scheme, Schedule::Always, me)
            .with_version(version);
        context.set_key(&dealer.key(me), digest);
        let id = InstanceId::new(Topic::new("votes").unwrap(), 0);
        Self { context, guild, hands: dealer.hands(id.coin(ROUND)), id, known: Default::default() }
    }

    /// The steps of this member, which has `index` among the guild's `words`.
    pub(crate) fn steps(&mut self, index: usize, words: &[Words]) -> Steps {
        let (own, mut all) = (words[index], Steps::default());
        for (kind, mask) in [0b1111_0000_0000, 0b00_1111_1100].into_iter().enumerate() {
            let add = |key, words: &Words| key << 12 | u64::from(words.code() & mask);
            let key = words.iter().fold(u64::from(own.code()), add);
            if !self.known[kind].contains_key(&key) {
                let steps = self.search(own, &self.choices(words, kind == 0));
                self.known[kind].insert(key, steps);
            }
            let steps = &self.known[kind][&key];
            all.next.extend(&steps.next);
            all.can_move_unaided |= steps.can_move_unaided;
        }
        all
    }

    fn choices(&self, words: &[Words], of_values: bool) -> Vec<Choices> {
        let members = self.guild.iter().zip(words).map(|(node, words)| {
            let said: Vec<_> = if of_values { words.value_lines() } else { words.sets() };
            let singles = said.iter().filter(|_| said.len() > 1).map(|line| vec![line.clone()]);
            let nothing = (!said.is_empty()).then(Vec::new);
            (node, [said.clone()].into_iter().chain(singles).chain(nothing).collect())
        });
        let outsiders = (self.context.trust().nodes() - self.guild).iter();
        let outsiders = outsiders.map(|node| (node, self.lies(node, of_values)));
        members.chain(outsiders).filter(|(node, _)| *node != self.context.me()).collect()
    }

    /// All that `node` can say to this member, beginning with nothing.
    fn lies(&self, node: NodeId, of_values: bool) -> Vec<Vec<Message<()>>> {
        let (mut lies, bits) = (vec![Vec::new()], [false, true]);
        let has_marks = of_values && self.context.version() >= Version::Two;
        if has_marks {
            lies.extend(bits.map(|bit| vec![marked(bit)]));
        }
        // A node that is in no quorum of this member matters to it only by its mark.
        if !self.context.trust().quorums(self.context.me()).support().contains(node) {
            return lies;
        }
        if has_marks {
            lies.extend(bits.map(|bit| vec![marked(bit), plain(!bit)]));
        }
        let sets = |set| [Message::Aux(ROUND, set), Message::Coin(ROUND, set, ())].map(|m| vec![m]);
        match of_values {
            true => lies.extend(SETS.map(|set| set.iter().map(plain).collect())),
            false => lies.extend(SETS.map(sets).concat()),
        }
        lies
    }

    fn search(&self, own: Words, choices: &[Choices]) -> Steps {
        let (instance, mut steps) = (self.restore(own), Steps::default());
        for bit in [false, true] {
            let (mut instance, mut effects) = (instance.clone(), Vec::new());
            instance.propose(&self.context, bit, &mut effects);
            steps.next.extend(own.after(&instance, &effects));
        }
        let (mut instance, mut effects) = (instance, Vec::new());
        let hand = self.hands[self.context.me().index()].clone();
        instance.take_hand(&self.context, ROUND, hand, &mut effects);
        self.try_all(own, (instance, effects), choices, true, &mut steps);
        steps
    }

    /// Tries each choice of the first sender, and then of the rest, until the member speaks.
    fn try_all(
        &self,
        own: Words,
        (instance, effects): (Instance, Vec<Effect>),
        choices: &[Choices],
        is_fair: bool,
        steps: &mut Steps,
    ) {
        if let Some(next) = own.after(&instance, &effects) {
            assert_ne!(next, own, "a message was sent twice");
            steps.can_move_unaided |= is_fair;
            steps.next.extend((!steps.next.contains(&next)).then_some(next));
        } else if let [(from, heard), rest @ ..] = choices {
            let share = self.hands[from.index()].share(self.context.me());
            for (number, lines) in heard.iter().enumerate() {
                let (mut instance, mut effects) = (instance.clone(), Vec::new());
                for message in lines.iter().map(|line| line.map_share(|()| share.clone())) {
                    instance.handle(&self.context, *from, &message, &mut effects);
                }
                self.try_all(own, (instance, effects), rest, is_fair && number == 0, steps);
            }
        }
    }

    fn restore(&self, own: Words) -> Instance {
        let values = own.value_lines().into_iter().chain(own.unanimous.map(Message::Decide));
        let next = own.ended.and(ROUND.next()).map(|round| Message::Value(round, true));
        let hand = &self.hands[self.context.me().index()];
        let lines = values.chain(own.sets()).chain(next);
        let said: Vec<_> = lines.map(|line| line.map_share(|()| hand.clone())).collect();
        Instance::restore(&self.context, self.id.clone(), &said)
    }
}

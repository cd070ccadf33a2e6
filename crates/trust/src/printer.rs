//! Writes trust as a file, from its normal form alone.

use std::fmt::Write as _;

use crate::file::plain_threshold;
use crate::syntax::MAX_OPERANDS;
use crate::trust::Stance;
use crate::{Formula, NodeSet, Trust};

impl Trust {
    /// A trust file with this normal form. All trust with one normal form gives the same text.
    ///
    /// There is none if the expanded expressions are over the limits of the language.
    pub fn to_file(&self) -> Option<String> {
        let text = format!("nodes = {:?}\n{}", self.names, self.entries());
        let is_faithful = Self::parse(&text).is_ok_and(|read| read.stances == self.stances);
        is_faithful.then_some(text)
    }

    /// The same trust, but with the entry that `other` has for the node `name`. There is none if the
    /// two have other nodes.
    pub fn with_entry_from(&self, other: &Self, name: &str) -> Option<Self> {
        let node = self.node(name).ok().filter(|_| self.names == other.names)?;
        let mut trust = self.clone();
        trust.stances[node.index()] = other.stance(node).clone();
        Some(trust)
    }

    /// Whether both have one normal form.
    pub fn has_form_of(&self, other: &Self) -> bool {
        self.names == other.names && self.stances == other.stances
    }

    fn entries(&self) -> String {
        let shared = self.stances.first().filter(|first| self.stances.iter().all(|s| s == *first));
        let mut text = "\n[trust]\n".to_owned();
        let mut write = |name: &str, Stance { quorums, survivors, .. }: &Stance| {
            _ = writeln!(text, "{name}.quorum = \"{}\"", self.supersets(quorums));
            if quorums != survivors {
                _ = writeln!(
                    text,
                    "{name}.may_fail = \"{}\"",
                    self.failures(survivors, self.nodes)
                );
            }
        };
        match shared {
            Some(stance) if *stance == plain_threshold(self.nodes) => return String::new(),
            Some(stance) => write("default", stance),
            None => self.names.iter().zip(&self.stances).for_each(|(name, s)| write(name, s)),
        }
        text
    }

    /// The expression that means `formula` after `quorum =`.
    fn supersets(&self, formula: &Formula) -> String {
        let count =
            if formula.slack() == 0 { "all".into() } else { formula.threshold().to_string() };
        if formula.nodes() == self.nodes && formula.gates().is_empty() {
            return format!("{count} of nodes");
        }
        let mut operands: Vec<_> =
            self.names(formula.nodes()).into_iter().map(From::from).collect();
        operands.extend(formula.gates().iter().map(|gate| self.supersets(gate)));
        match operands.len() {
            0 => "nobody".to_owned(),
            1..=MAX_OPERANDS => format!("{count} of ({})", operands.join(", ")),
            _ => joined(operands, if formula.slack() == 0 { "and" } else { "or" }),
        }
    }

    /// The expression over exactly the nodes of `scope` that leaves `survivors` after `may_fail =`.
    fn failures(&self, survivors: &Formula, scope: NodeSet) -> String {
        match survivors.slack() {
            0 => self.conjunction(survivors.nodes(), survivors.gates().iter().collect(), scope),
            _ => self.conjunction(NodeSet::EMPTY, vec![survivors], scope),
        }
    }

    /// The same where all of `steady` survive, and all `conditions` hold.
    ///
    /// Each `of` and each `or` has left one condition over all that it names. So two conditions are
    /// either disjoint, or one came from within an operand of the other.
    fn conjunction(
        &self,
        steady: NodeSet,
        mut conditions: Vec<&Formula>,
        scope: NodeSet,
    ) -> String {
        conditions.retain(|condition| condition.support().is_subset(scope));
        conditions.sort_by_key(|condition| std::cmp::Reverse(condition.support().len()));
        let (mut parts, mut rest) = (Vec::new(), scope);
        for (place, condition) in conditions.iter().enumerate() {
            if condition.support().is_subset(rest) {
                rest = rest - condition.support();
                parts.push(self.condition(condition, steady, &conditions[place + 1..]));
            }
        }
        parts.extend(self.names(rest - steady).into_iter().map(String::from));
        if rest.meets(steady) {
            parts.push(format!("0 of ({})", self.names(rest & steady).join(", ")));
        }
        joined(parts, "and")
    }

    fn condition(&self, condition: &Formula, steady: NodeSet, smaller: &[&Formula]) -> String {
        let (support, gates) = (condition.support(), condition.gates());
        let is_set = |gate: &Formula| gate.slack() == 0 && gate.gates().is_empty();
        if condition.has_disjoint_operands() && gates.iter().all(is_set) {
            let sets = condition.nodes().iter().map(NodeSet::from);
            let operands = sets.chain(gates.iter().map(Formula::support)).map(|set| {
                let operand = self.conjunction(steady, smaller.to_vec(), set);
                // One choice directly within another would be merged with it.
                let is_choice = operand.starts_with("1 of ") && condition.slack() == 1;
                if is_choice { format!("{operand} and nobody") } else { operand }
            });
            let operands: Vec<_> = operands.collect();
            return format!("{} of ({})", condition.slack(), operands.join(", "));
        }
        let nodes = condition.nodes().iter().map(|node| Formula::everyone(node.into()));
        let ways = nodes.chain(gates.iter().cloned()).map(|way| self.failures(&way, support));
        let ways = joined(ways.collect(), "or");
        if support.meets(steady) { format!("0 of ({ways})") } else { ways }
    }
}

fn joined(mut operands: Vec<String>, word: &str) -> String {
    match operands.len() {
        1 => operands.remove(0),
        _ => format!("({})", operands.join(&format!(" {word} "))),
    }
}

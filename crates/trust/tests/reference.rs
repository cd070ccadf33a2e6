//! Every answer is compared with a brute-force reference that lists the sets as the trust file's
//! definition does.

use std::collections::BTreeSet;

use asymbft_trust::{NodeSet, Trust, Verdict, Witness};
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

type Family = BTreeSet<u32>;

/// A random expression over `nodes`, and its sets. `apart` keeps joined operands disjoint.
fn expression(rng: &mut ChaCha8Rng, nodes: &[u32], depth: u32, apart: bool) -> (String, Family) {
    if nodes.len() == 1 || depth == 0 {
        let node = nodes[rng.random_range(0..nodes.len())];
        return (format!("n{node}"), [1 << node].into());
    }
    let count = rng.random_range(2..=nodes.len());
    let is_or = rng.random_bool(0.2);
    let mut nodes = nodes.to_vec();
    nodes.shuffle(rng);
    let overlap = (is_or || !apart) && rng.random_bool(0.4);
    let (texts, families): (Vec<_>, Vec<_>) = (0..count)
        .map(|index| {
            let part: Vec<_> = nodes.iter().copied().skip(index).step_by(count).collect();
            let (text, family) =
                expression(rng, if overlap { &nodes } else { &part }, depth - 1, apart);
            (format!("1 of ({text})"), family)
        })
        .unzip();
    if is_or {
        return (format!("({})", texts.join(" or ")), families.into_iter().flatten().collect());
    }
    let threshold = match apart {
        true => rng.random_range(1..=count.div_ceil(3)),
        false => rng.random_range(count * 2 / 3..=count),
    };
    let choices = (0u32..1 << count).filter(|choice| choice.count_ones() as usize == threshold);
    let family = choices.flat_map(|choice| {
        let chosen = families.iter().enumerate().filter(|(index, _)| choice >> index & 1 == 1);
        chosen.fold(Family::from([0]), |joined, (_, family)| {
            joined.iter().flat_map(|a| family.iter().map(move |b| a | b)).collect()
        })
    });
    (format!("{threshold} of ({})", texts.join(", ")), family.collect())
}

struct Reference {
    all: u32,
    quorums: Vec<Family>,
    fail_prone: Vec<Family>,
}

impl Reference {
    fn random(seed: u64) -> (String, Self) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let nodes: Vec<u32> = (0..rng.random_range(2..=7)).collect();
        let all = (1 << nodes.len()) - 1;
        let names: Vec<_> = nodes.iter().map(|node| format!("n{node}")).collect();
        let mut text = format!("nodes = {names:?}\n[trust]\n");
        let mut reference = Self { all, quorums: Vec::new(), fail_prone: Vec::new() };
        let complements = |family: &Family| family.iter().map(|set| all & !set).collect();
        let is_symmetric = rng.random_bool(0.4);
        for name in &names {
            let (quorum_text, mut quorums) = expression(rng, &nodes, 2, false);
            let (fail_text, mut fail_prone) = expression(rng, &nodes, 2, true);
            if is_symmetric {
                text +=
                    &format!("default.quorum = {quorum_text:?}\ndefault.may_fail = {fail_text:?}");
                reference.quorums = vec![quorums; nodes.len()];
                reference.fail_prone = vec![fail_prone; nodes.len()];
                break;
            } else if rng.random_bool(0.2) {
                text += &format!("{name}.quorum = {quorum_text:?}\n");
                fail_prone = complements(&quorums);
            } else {
                text += &format!("{name}.may_fail = {fail_text:?}\n");
                quorums = complements(&fail_prone);
            }
            reference.quorums.push(quorums);
            reference.fail_prone.push(fail_prone);
        }
        (text, reference)
    }

    fn is_quorum(&self, node: usize, set: u32) -> bool {
        self.quorums[node].iter().any(|quorum| quorum & !set == 0)
    }

    fn is_kernel(&self, node: usize, set: u32) -> bool {
        self.quorums[node].iter().all(|quorum| quorum & set != 0)
    }

    fn may_fail(&self, node: usize, set: u32) -> bool {
        self.fail_prone[node].iter().any(|prone| set & !prone == 0)
    }

    fn is_valid(&self) -> bool {
        let nodes = 0..self.quorums.len();
        nodes.clone().all(|i| {
            self.fail_prone[i].iter().all(|prone| self.is_quorum(i, self.all & !prone))
                && nodes.clone().all(|j| {
                    let overlaps = self.quorums[i]
                        .iter()
                        .flat_map(|a| self.quorums[j].iter().map(move |b| a & b));
                    !overlaps
                        .into_iter()
                        .any(|both| self.may_fail(i, both) && self.may_fail(j, both))
                })
        })
    }

    /// The union of all guilds.
    fn guild(&self, faulty: u32) -> u32 {
        let is_guild = |&set: &u32| {
            let mut members = (0..self.quorums.len()).filter(|node| set >> node & 1 == 1);
            set & faulty == 0 && members.all(|n| self.may_fail(n, faulty) && self.is_quorum(n, set))
        };
        (0..=self.all).filter(is_guild).fold(0, |all, guild| all | guild)
    }

    fn minimal(&self, holds: impl Fn(u32) -> bool) -> Vec<u32> {
        let is_minimal = |&set: &u32| (0..7).all(|n| set >> n & 1 == 0 || !holds(set ^ 1 << n));
        (0..=self.all).filter(|&set| holds(set)).filter(is_minimal).collect()
    }
}

fn mask(set: NodeSet) -> u32 {
    set.iter().map(|node| 1 << node.index()).sum()
}

fn set(mask: u32) -> NodeSet {
    NodeSet::first(7).iter().filter(|node| mask >> node.index() & 1 == 1).collect()
}

#[test]
fn validity_and_its_witness_match_the_definition() {
    let mut seen = [0; 3];
    for seed in 0..4000 {
        let (text, reference) = Reference::random(seed);
        let verdict = Trust::parse(&text).unwrap().check();
        assert_eq!(verdict == Verdict::Valid, reference.is_valid(), "seed {seed}:\n{text}");
        match verdict {
            Verdict::Valid => seen[0] += 1,
            Verdict::Invalid(Witness::Inconsistent { nodes, quorums, faulty }) => {
                assert_eq!(quorums[0] & quorums[1], faulty);
                for (node, quorum) in nodes.into_iter().zip(quorums) {
                    assert!(reference.is_quorum(node.index(), mask(quorum)), "{text}");
                    assert!(reference.may_fail(node.index(), mask(faulty)), "{text}");
                }
                seen[1] += 1;
            }
            Verdict::Invalid(Witness::Unavailable { node, faulty }) => {
                assert!(reference.may_fail(node.index(), mask(faulty)), "{text}");
                assert!(reference.is_kernel(node.index(), mask(faulty)), "{text}");
                seen[2] += 1;
            }
            Verdict::TooHard => panic!("seven nodes are never too hard:\n{text}"),
        }
    }
    assert!(seen.iter().all(|&count| count > 50), "every verdict must be exercised: {seen:?}");
}

#[test]
fn quorums_kernels_and_fail_prone_sets_match_the_definition() {
    for seed in 0..500 {
        let (text, reference) = Reference::random(seed);
        let trust = Trust::parse(&text).unwrap();
        for node in trust.nodes().iter() {
            let index = node.index();
            for mask in 0..=reference.all {
                assert_eq!(
                    trust.is_quorum(node, set(mask)),
                    reference.is_quorum(index, mask),
                    "{text}"
                );
                assert_eq!(
                    trust.is_kernel(node, set(mask)),
                    reference.is_kernel(index, mask),
                    "{text}"
                );
                assert_eq!(
                    trust.may_fail(node, set(mask)),
                    reference.may_fail(index, mask),
                    "{text}"
                );
            }
            for (formula, expected) in [
                (trust.quorums(node), reference.minimal(|set| reference.is_quorum(index, set))),
                (trust.kernels(node), reference.minimal(|set| reference.is_kernel(index, set))),
            ] {
                let mut listed: Vec<_> = formula.minimal_sets().map(mask).collect();
                listed.sort_unstable();
                assert_eq!(listed, expected, "{text}");
                assert_eq!(formula.count_minimal_sets(), Some(expected.len() as u128));
                for limit in [expected.len(), expected.len() + 1] {
                    assert!(formula.minimal_sets_up_to(limit).is_some());
                }
                assert!(
                    expected.is_empty() || formula.minimal_sets_up_to(expected.len() - 1).is_none()
                );
                let smallest = formula.smallest_set().unwrap();
                assert!(smallest.is_none_or(|set| formula.holds(set)));
                let fewest = expected.iter().map(|set| set.count_ones() as usize).min();
                assert_eq!(smallest.map(NodeSet::len), fewest, "{text}");
            }
        }
    }
}

#[test]
fn guilds_match_the_definition() {
    for seed in 0..200 {
        let (text, reference) = Reference::random(seed);
        let trust = Trust::parse(&text).unwrap();
        let mut fewest = usize::MAX;
        for faulty in 0..=reference.all {
            let guild = reference.guild(faulty);
            assert_eq!(mask(trust.standing(set(faulty)).guild), guild, "{text}");
            if guild == 0 {
                fewest = fewest.min(faulty.count_ones() as usize);
            }
        }
        let figures = trust.figures();
        for (index, node) in figures.nodes.iter().enumerate() {
            let blocks = |&set: &u32| set >> index & 1 == 0 && reference.is_kernel(index, set);
            let fewest = (0..=reference.all).filter(blocks).map(u32::count_ones).min();
            let found = mask(node.blocked_by.unwrap());
            assert_eq!(Some(found).filter(blocks).map(u32::count_ones), fewest, "{text}");
        }
        let fatal = trust.smallest_fatal_set().unwrap();
        assert_eq!(figures.fatal, Some(fatal));
        assert_eq!((reference.guild(mask(fatal)), fatal.len()), (0, fewest), "{text}");
    }
}

impl Reference {
    fn closed_sets(&self) -> Vec<u32> {
        let is_closed = |&set: &u32| {
            (0..self.quorums.len()).all(|node| set >> node & 1 == 0 || self.is_quorum(node, set))
        };
        (1..=self.all).filter(is_closed).collect()
    }
}

#[test]
fn closed_sets_match_the_definition() {
    for seed in 0..500 {
        let (text, reference) = Reference::random(seed);
        let (trust, mut closed) = (Trust::parse(&text).unwrap(), reference.closed_sets());
        for within in 0..=reference.all {
            let largest = closed.iter().filter(|&set| set & !within == 0).fold(0, |a, b| a | b);
            assert_eq!(mask(trust.closed_within(set(within))), largest, "{text}");
            assert_eq!(trust.has_closed_set(set(within)), largest != 0, "{text}");
        }
        let fewest = closed.iter().map(|set| set.count_ones()).min();
        closed.retain(|set| Some(set.count_ones()) == fewest);
        let mut found: Vec<_> =
            trust.smallest_closed_sets().unwrap().into_iter().map(mask).collect();
        found.sort_unstable();
        assert_eq!(found, closed, "{text}");
    }
}

/// So contradicting statements both pass only if a member of the guild, which is correct, signs both.
#[test]
fn with_a_guild_any_two_sets_that_pass_as_closed_share_one_of_its_members() {
    let (mut asymmetric_failures, mut splits_if_invalid) = (0, 0);
    for seed in 0..4000 {
        let (text, reference) = Reference::random(seed);
        let (trust, is_valid) = (Trust::parse(&text).unwrap(), reference.is_valid());
        let passing = reference.minimal(|signers| trust.has_closed_set(set(signers)));
        let overlaps: Family =
            passing.iter().flat_map(|a| passing.iter().map(move |b| a & b)).collect();
        if !is_valid {
            splits_if_invalid += usize::from(overlaps.contains(&0));
            continue;
        }
        for faulty in 0..=reference.all {
            let guild = reference.guild(faulty);
            if guild != 0 {
                assert!(
                    overlaps.iter().all(|both| both & guild != 0),
                    "{faulty:b} fail in\n{text}"
                );
                asymmetric_failures += usize::from(faulty != 0 && !text.contains("default"));
            }
        }
    }
    assert!(
        asymmetric_failures > 100 && splits_if_invalid > 10,
        "{asymmetric_failures} {splits_if_invalid}"
    );
}

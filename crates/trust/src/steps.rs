//! How many steps the searches take, which is part of what they promise.
//!
//! A shortcut that stops working gives the same answers on small trust. But large trust that an
//! earlier release ran would be too hard, and a receiver whose quorums cannot be listed in time gets
//! shares of another layout. So a figure here may change only with both of those ruled out.

use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

use crate::budget::Budget;
use crate::{TooHard, Trust};

fn names(nodes: usize) -> Vec<String> {
    (0..nodes).map(|node| format!("n{node:02}")).collect()
}

/// Most of `operands`.
fn most_of(operands: &[String], rng: &mut ChaCha8Rng) -> String {
    let spare = rng.random_range(0..=operands.len() * 2 / 5);
    format!("{} of ({})", operands.len() - spare, operands.join(", "))
}

/// Organisations of one to four nodes, which trust in two ways.
fn organisations(rng: &mut ChaCha8Rng) -> String {
    let nodes = names(rng.random_range(12..28));
    let groups: Vec<_> = nodes.chunks(rng.random_range(1..=4)).collect();
    let mut entry = || {
        let operands: Vec<_> = groups.iter().map(|group| most_of(group, rng)).collect();
        match rng.random_range(0..4) {
            0 => format!("{} and {}", operands[0], most_of(&operands[1..], rng)),
            1 => format!("{} or {}", most_of(&operands, rng), most_of(&nodes, rng)),
            _ => most_of(&operands, rng),
        }
    };
    let (default, other) = (entry(), entry());
    let others = groups[0].iter().map(|node| format!("{node}.quorum = '{other}'\n"));
    format!(
        "nodes = {nodes:?}\n[trust]\ndefault.quorum = '{default}'\n{}",
        String::from_iter(others)
    )
}

/// Gates that overlap at random, two deep.
fn tangle(rng: &mut ChaCha8Rng) -> String {
    fn gate(nodes: &[String], depth: usize, rng: &mut ChaCha8Rng) -> String {
        let count = rng.random_range(3..=5);
        let operands: Vec<_> = match depth {
            0 => nodes.sample(rng, count).cloned().collect(),
            _ => (0..count).map(|_| gate(nodes, rng.random_range(0..depth), rng)).collect(),
        };
        most_of(&operands, rng)
    }
    let nodes = names(rng.random_range(8..13));
    let (default, first) = (gate(&nodes, 2, rng), gate(&nodes, 1, rng));
    format!("nodes = {nodes:?}\n[trust]\ndefault.quorum = '{default}'\nn00.quorum = '{first}'")
}

/// Equal organisations, each of which needs itself and most of the others.
fn federation(rng: &mut ChaCha8Rng) -> String {
    let (count, size) = (rng.random_range(4..7), rng.random_range(2..4));
    let (nodes, spare) = (names(count * size), rng.random_range(1..3));
    let majority = |group: &[String]| format!("{} of ({})", size / 2 + 1, group.join(", "));
    let all = nodes.chunks(size).map(majority).collect::<Vec<_>>().join(", ");
    let entries = nodes.chunks(size).flat_map(|group| {
        let quorum = format!("{} and {} of ({all})", majority(group), count - spare);
        group.iter().map(move |node| format!("{node}.quorum = '{quorum}'\n"))
    });
    format!("nodes = {nodes:?}\n[trust]\n{}", String::from_iter(entries))
}

/// The steps to check the trust, to count kernels, and to find a smallest quorum and fatal set.
fn steps(trust: &Trust) -> [u64; 4] {
    let node = trust.node("n07").unwrap();
    let searches: [&dyn Fn(&mut Budget); 4] = [
        &|budget| _ = trust.find_witness(budget),
        &|budget| _ = trust.kernels(node).count_within(budget),
        &|budget| _ = trust.quorums(node).smallest_within(budget),
        &|budget| _ = trust.fatal_within(budget),
    ];
    searches.map(|search| {
        let mut budget = Budget::new(2_000_000);
        search(&mut budget);
        2_000_000 - budget.0
    })
}

#[test]
fn the_step_counts_are_frozen() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let totals = [organisations, tangle, federation].map(|kind| {
        let each = (0..60).map(|_| steps(&Trust::parse(&kind(rng)).unwrap()));
        each.fold([0; 4], |sums, steps| std::array::from_fn(|at| sums[at] + steps[at]))
    });
    assert_eq!(
        totals,
        [
            [197663, 17825911, 0, 1023472],
            [1572150, 153900, 1236077, 2005551],
            [209529, 475572, 58838, 628826]
        ]
    );
}

#[test]
fn a_search_without_enough_steps_gives_no_answer() {
    let trust = Trust::parse(&tangle(&mut ChaCha8Rng::seed_from_u64(1))).unwrap();
    let [needed, ..] = steps(&trust);
    assert!(trust.find_witness(&mut Budget::new(needed)).is_ok());
    assert_eq!(trust.find_witness(&mut Budget::new(needed - 1)), Err(TooHard));
}

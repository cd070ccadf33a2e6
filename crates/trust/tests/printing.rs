//! Printed trust reads back with the same normal form.

#![allow(clippy::unwrap_used)]

use asymbft_trust::Trust;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

const NAMES: [&str; 9] = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];

/// With `is_disjoint`, only the operands of an `or` share names, as `may_fail` demands.
fn expression(names: &[&str], depth: u32, is_disjoint: bool, dice: &mut ChaCha8Rng) -> String {
    if names.is_empty() || depth == 0 || dice.random_ratio(1, 6) {
        return (*names.choose(dice).unwrap_or(&"nobody")).to_owned();
    }
    let (kind, count) = (dice.random_range(0..4), dice.random_range(1..5));
    let shares = !is_disjoint || (kind == 0 && dice.random());
    let owners: Vec<usize> = names.iter().map(|_| dice.random_range(0..count)).collect();
    let operands = (0..count).map(|operand| {
        let own = names.iter().zip(&owners).filter(|(_, owner)| shares || **owner == operand);
        let own: Vec<_> = own.map(|(name, _)| *name).collect();
        expression(&own, depth - 1, is_disjoint, dice)
    });
    let operands: Vec<_> = operands.collect();
    match kind {
        0 => format!("({})", operands.join(" or ")),
        1 => format!("({})", operands.join(" and ")),
        _ => format!("{} of ({})", dice.random_range(0..=count), operands.join(", ")),
    }
}

fn file(dice: &mut ChaCha8Rng) -> String {
    let mut entry = |name: &str, key: &str| {
        format!("{name}.{key} = '{}'\n", expression(&NAMES, 4, key == "may_fail", dice))
    };
    let entries = [
        entry("default", "quorum") + &entry("default", "may_fail"),
        entry("default", "may_fail"),
        entry("default", "quorum") + &entry("a", "may_fail") + &entry("b", "quorum"),
    ];
    format!("nodes = {NAMES:?}\n[trust]\n{}", entries.choose(dice).unwrap())
}

#[test]
fn random_trust_is_printed_with_its_normal_form() {
    let mut printed = 0;
    for seed in 0..6000 {
        let text = file(&mut ChaCha8Rng::seed_from_u64(seed));
        // A list that repeats a name is refused.
        let Ok(trust) = Trust::parse(&text) else { continue };
        let Some(written) = trust.to_file() else { panic!("seed {seed}: {text}") };
        let read = Trust::parse(&written).unwrap();
        assert_eq!(read.normal_form(), trust.normal_form(), "seed {seed}");
        assert_eq!(read.to_file().unwrap(), written, "seed {seed}");
        printed += 1;
    }
    assert!(printed > 3000, "{printed}");
}

#[test]
fn spellings_of_one_trust_are_printed_alike() {
    let print = |text| Trust::parse(text).unwrap().to_file().unwrap();
    let plain = "nodes = [\"a\", \"b\", \"c\", \"d\"]\n";
    assert_eq!(print("nodes = ['D', 'c', 'b', 'a']"), plain);
    assert_eq!(
        print("nodes = ['a','b','c','d']\ntrust.default.may_fail = 'a or b or c or d'"),
        plain
    );
    assert_eq!(
        print("nodes = ['a','b','c']\ngroups.g = ['a','b']\ntrust.default.quorum = 'g or c'"),
        "nodes = [\"a\", \"b\", \"c\"]\n\n[trust]\ndefault.quorum = \"1 of (c, all of (a, b))\"\n"
    );
}

#[test]
fn a_choice_among_more_sets_than_a_list_may_hold_is_printed() {
    let names: Vec<_> = (0..24).map(|number| format!("n{number}")).collect();
    let pairs = names.iter().flat_map(|a| names.iter().map(move |b| format!("({a} and {b})")));
    let pairs: Vec<_> = pairs.filter(|pair| pair.matches("n0 ").count() < 2).collect();
    let text = format!("nodes = {names:?}\ntrust.default.quorum = '{}'", pairs.join(" or "));
    assert!(Trust::parse(&text).unwrap().to_file().unwrap().contains(" or "));
}

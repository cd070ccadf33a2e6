//! Any bytes are refused or give a proof with one spelling, and only what was signed verifies.

#![no_main]

use std::sync::LazyLock;

use asymbft_proof::{Belief, Proof, Statement, Verifier};

static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| {
    Verifier::parse(include_str!("../../tests/fixtures/proof-v1/cluster.toml")).unwrap()
});
static SIGNED: LazyLock<[Statement; 3]> = LazyLock::new(|| {
    [
        include_str!("../../tests/fixtures/proof-v1/decision.json"),
        include_str!("../../tests/fixtures/proof-v1/entry.json"),
        include_str!("../../tests/fixtures/proof-v1/log.json"),
    ]
    .map(|text| Proof::parse(text.as_bytes()).unwrap().statement)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(text) = str::from_utf8(bytes)
        && let Ok(statement) = text.parse::<Statement>()
    {
        assert_eq!(statement.to_string(), text);
    }
    let Ok(proof) = Proof::parse(bytes) else { return };
    assert_eq!(proof.statement.to_string().parse().as_ref(), Ok(&proof.statement));
    let anyone = VERIFIER.criterion(&Belief::Quorum("1 of nodes".into())).unwrap();
    if VERIFIER.verify(&proof, &anyone).is_ok() {
        assert!(SIGNED.contains(&proof.statement));
    }
});

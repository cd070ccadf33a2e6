//! Proofs: made by real nodes, and checked offline.

mod collecting;
mod commands;
mod forgeries;
mod peers;

use std::time::Duration;

use asymbft_client::{Belief, Client, Proof, Subject, Verifier};

use crate::support::{Bed, Ran, until};

/// Only a failing test waits this long for signatures.
const PATIENCE: Duration = Duration::from_secs(60);

/// Runs a command line whose words are parted by spaces. `_` stands for a space within a word.
fn run(bed: &Bed, line: &str) -> Ran {
    let words: Vec<_> = line.split(' ').map(|word| word.replace('_', " ")).collect();
    bed.run(&words.iter().map(String::as_str).collect::<Vec<_>>())
}

fn verifier(bed: &Bed) -> Verifier {
    Verifier::parse(&bed.read("cluster.toml")).unwrap()
}

fn everyone() -> Belief {
    Belief::Quorum("all of nodes".into())
}

fn decision(sequence: u64) -> Subject {
    Subject::Decision { topic: String::new(), sequence }
}

/// Gets a proof, verifies it, and returns it with its signers.
async fn proved(bed: &Bed, client: &Client, subject: Subject, belief: Belief) -> (Proof, String) {
    let (proof, verifier) =
        (client.prove(&subject, &belief, PATIENCE).await.unwrap(), verifier(bed));
    let signers = verifier.verify(&proof, &verifier.criterion(&belief).unwrap()).unwrap();
    (proof, verifier.trust().show(signers))
}

/// Asks until the node's refusal has all these words. A short wait may end before it knows them.
async fn refused(client: &Client, subject: Subject, belief: Belief, words: &[&str]) {
    until(&format!("a refusal with {words:?}"), async || {
        let error = client.prove(&subject, &belief, Duration::from_millis(300)).await.unwrap_err();
        words.iter().all(|word| error.to_string().contains(word))
    })
    .await;
}

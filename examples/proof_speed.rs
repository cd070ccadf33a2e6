//! Measures how long proofs take to get and to verify, beside a call that does next to nothing.
//!
//! ```sh
//! cargo run --release --example proof_speed -- cluster/cluster.toml 127.0.0.1:7400
//! ```

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use asymbft_client::{Belief, Client, Proof, Subject, Verifier};

const SAMPLES: usize = 300;
/// Between two samples, so that this measures delay and not a node's limit on signing.
const PAUSE: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(10);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [cluster_file, endpoint] = &arguments[..] else {
        bail!("usage: proof_speed CLUSTER_FILE ENDPOINT");
    };
    let verifier = Verifier::parse(&std::fs::read_to_string(cluster_file)?)?;
    let (client, topic, sequence) = (Client::new(endpoint)?, "open/proof-speed", rand::random());
    client.propose(topic, sequence, true).await?;
    let position = client.submit(vec![0; 256], "").await?;

    // This also opens the connections to all peers.
    let everyone = Belief::Quorum("all of nodes".into());
    let text = serde_json::to_vec(&client.prove(&Subject::Log, &everyone, PATIENCE).await?)?;

    measure("a round trip (Status)", async || Ok(client.status().await?)).await?;
    for (name, subject) in [
        ("a proof of a decision", Subject::Decision { topic: topic.into(), sequence }),
        ("a proof of an entry", Subject::Entry(position)),
        ("a proof of the log", Subject::Log),
    ] {
        measure(name, async || Ok(client.prove(&subject, &Belief::ClosedSet, PATIENCE).await?))
            .await?;
    }
    let criterion = verifier.criterion(&everyone)?;
    let name = format!("parsing and verifying {} signatures", verifier.trust().nodes().len());
    measure(&name, async || Ok(verifier.verify(&Proof::parse(&text)?, &criterion)?)).await
}

async fn measure<T>(name: &str, work: impl AsyncFn() -> Result<T>) -> Result<()> {
    let mut times = Vec::new();
    for _ in 0..SAMPLES {
        tokio::time::sleep(PAUSE).await;
        let started = Instant::now();
        work().await?;
        times.push(started.elapsed());
    }
    times.sort();
    let [least, median, high] = [0, 50, 99].map(|rank| times[(SAMPLES - 1) * rank / 100]);
    println!("{name:36} least {least:>9.2?}  median {median:>9.2?}  99th percentile {high:>9.2?}");
    Ok(())
}

//! How a node gets the signatures of correct peers.

use asymbft_client::{Belief, Fact, Subject};
use futures_util::future::join_all;
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use super::{PATIENCE, decision, everyone, proved, refused};
use crate::support::{Bed, FOUR, Signal, finish, until};

#[tokio::test]
async fn a_silent_peer_is_not_waited_for_and_signs_once_it_has_caught_up() {
    let bed = Bed::four().running(&FOUR).await;
    let client = bed.client("node-1");
    proved(&bed, &client, Subject::Log, everyone()).await;
    bed.signal("node-3", Signal::STOP);
    client.propose("", 1, true).await.unwrap();
    client.submit("missed", "").await.unwrap();
    let (_, signers) = proved(&bed, &client, decision(1), Belief::ClosedSet).await;
    assert_eq!(signers, "{node-0, node-1, node-2}");
    refused(&client, decision(1), everyone(), &["missing are node-3; node-3: "]).await;

    let proofs = [decision(1), Subject::Entry(0), Subject::Log]
        .map(|subject| proved(&bed, &client, subject, everyone()));
    let wake = async {
        // This takes a round trip, so the three are under way by its end.
        proved(&bed, &client, decision(1), Belief::ClosedSet).await;
        bed.signal("node-3", Signal::CONT);
    };
    let (proofs, ()) = tokio::join!(join_all(proofs), wake);
    assert!(proofs.iter().all(|(proof, _)| proof.signatures.len() == 4));
}

#[tokio::test]
async fn the_head_of_a_busy_log_is_signed_by_all_and_by_a_peer_that_has_restarted() {
    let mut bed = Bed::four().running(&FOUR).await;
    let clients = bed.clients(&FOUR);
    let load = join_all(
        clients.iter().cycle().take(8).map(
            async |client| {
                while client.submit("entry", "").await.is_ok() {}
            },
        ),
    );
    let mut lengths = std::collections::BTreeSet::new();
    let proofs = until("twenty heads are proved", async || {
        let (proof, _) = proved(&bed, &clients[lengths.len() % 4], Subject::Log, everyone()).await;
        let Fact::Log { length, .. } = proof.statement.fact else { panic!("{proof:?}") };
        lengths.insert(length);
        lengths.len() == 20
    });
    tokio::select! {
        _ = load => panic!("the load has failed"),
        () = proofs => {}
    }

    bed.kill("node-2");
    bed.start("node-2");
    proved(&bed, &clients[0], Subject::Entry(0), everyone()).await;
    assert!(bed.status("node-0").await.peers.iter().all(|peer| peer.faults == 0));
}

#[tokio::test]
async fn nodes_sign_with_every_kind_of_key_under_an_intermediate() {
    let bed = Bed::four();
    let key = |kind| {
        let path = format!("{}/tests/fixtures/keys/{kind}.pkcs8.pem", env!("CARGO_MANIFEST_DIR"));
        KeyPair::from_pem(&std::fs::read_to_string(path).unwrap()).unwrap()
    };
    let authority = |name: &str| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
    };
    for (name, kind) in FOUR.into_iter().zip(["p256", "p384", "ed25519", "rsa"]) {
        let (root, root_key) = (authority("root"), KeyPair::generate().unwrap());
        let pem = root.self_signed(&root_key).unwrap().pem();
        bed.edit("cluster.toml", &bed.read(&format!("{name}/authority.crt")), &pem);
        let (middle, middle_key) = (authority("issuing"), KeyPair::generate().unwrap());
        let intermediate = middle.signed_by(&middle_key, &Issuer::new(root, root_key)).unwrap();
        let mut leaf = CertificateParams::new([name.to_owned()]).unwrap();
        leaf.extended_key_usages = vec![ServerAuth, ClientAuth];
        let leaf = leaf.signed_by(&key(kind), &Issuer::new(middle, middle_key)).unwrap();
        bed.write(&format!("{name}/tls.crt"), leaf.pem() + &intermediate.pem());
        bed.write(&format!("{name}/tls.key"), key(kind).serialize_pem());
    }
    let bed = bed.running(&FOUR).await;
    let (proof, _) = proved(&bed, &bed.client("node-0"), Subject::Log, everyone()).await;
    assert_eq!(proof.signatures.len(), 4);
}

#[tokio::test]
async fn a_client_at_its_limit_of_proofs_takes_nothing_from_others() {
    let bed = Bed::four().running(&FOUR[..3]).await;
    let (greedy, belief) = (bed.client("node-0"), everyone());
    let calls = (0..257).map(|_| Box::pin(greedy.prove(&Subject::Log, &belief, PATIENCE)));
    let (first, _, _open) = finish("one is refused", futures_util::future::select_all(calls)).await;
    assert!(first.unwrap_err().to_string().contains("limit of 256 open proofs"));
    assert!(greedy.propose("", 1, true).await.unwrap().value());
    proved(&bed, &bed.client("node-0"), decision(1), Belief::ClosedSet).await;
}

#[tokio::test]
async fn an_entry_that_retention_has_dropped_is_refused_by_name() {
    let bed = Bed::init(&["--nodes", "1"]).with("ASYMBFT_LOG_RETENTION_ENTRIES", "1");
    let bed = bed.running(&["node-0"]).await;
    let client = bed.client("node-0");
    for payload in ["dropped", "kept"] {
        client.submit(payload, "").await.unwrap();
    }
    bed.status_when("node-0", "it trims", |s| s.log.as_ref().unwrap().oldest_position == 1).await;
    refused(&client, Subject::Entry(0), Belief::ClosedSet, &["the oldest that is kept is 1"]).await;
    let (proof, _) = proved(&bed, &client, Subject::Entry(1), Belief::ClosedSet).await;
    assert_eq!(proof.statement.fact, Fact::entry(1, "node-0", b"kept"));
}

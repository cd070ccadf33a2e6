//! What one member supplies changes only what is its own.

use asymbft_proof::{Change, ClusterFile, Proof, Renewal};

use crate::support::member::Mock;
use crate::support::{Bed, FOUR, Ran, finish};

const FIVE: [&str; 5] = ["node-0", "node-1", "node-2", "node-3", "node-4"];

async fn current(bed: &Bed, node: &str) -> ClusterFile {
    ClusterFile::parse(&bed.client(node).era().await.unwrap().cluster_file).unwrap()
}

/// `node` approves a change to this file, and applies it alone.
fn push_through(bed: &Bed, node: &str, file: String) -> Ran {
    bed.write("own.change", Change::new(file, Vec::new()).to_json());
    let approved = bed.change(&format!("approve own.change --cluster . --node {node}"));
    if approved.code != Some(0) {
        return approved;
    }
    bed.change(&format!("apply own.change --cluster . --node {node} --timeout 4min"))
}

async fn renewal(bed: &Bed, node: &str) -> String {
    let data_id = hex::decode(bed.status(node).await.data_id).unwrap();
    current(bed, node).await.renewed(Some(&Renewal { node: node.to_owned(), data_id, run: 0x1f }))
}

#[tokio::test]
async fn a_members_spelling_does_not_change_anothers_trust_at_its_next_renewal() {
    let mut bed = Bed::four().running(&FOUR).await;
    let first = current(&bed, "node-3").await;
    let trust = format!(
        "groups.gfirst = {FOUR:?}\ngroups.g = ['node-3']\n\
         trust.node-0.may_fail = \"\"\"1 of g\\\nfirst\n\"\"\"\ntrust.default.may_fail = '1 of nodes'\n"
    );
    let header = first.next_header(&FOUR, None).print();
    push_through(
        &bed,
        "node-3",
        header + &first.text.replacen("[dealer]", &(trust + "[dealer]"), 1),
    )
    .ok();
    bed.in_era(&FOUR, 2).await;
    assert_eq!(current(&bed, "node-0").await.text, first.renewed(None));

    finish("an entry", bed.client("node-0").submit("before", "")).await.unwrap();
    bed.replace_disk("node-0");
    bed.in_era(&FOUR, 3).await;
    assert_eq!(current(&bed, "node-0").await.trust.normal_form(), first.trust.normal_form());
    bed.kill("node-3");
    finish("the log goes on", bed.client("node-0").submit("after", "")).await.unwrap();
}

#[tokio::test]
async fn a_renewal_in_capitals_is_refused() {
    let bed = Bed::four().running(&FOUR).await;
    let file = renewal(&bed, "node-3").await.replacen(" 1f\"", " 1F\"", 1);
    push_through(&bed, "node-3", file).fails(2, &["not every verifier can read it", "renews"]);
    assert_eq!(bed.status("node-0").await.era, 1);
}

#[tokio::test]
async fn a_member_cannot_put_off_its_removal_by_renewals_or_by_moving() {
    let bed = Bed::init(&["--nodes", "5"]).running(&FIVE).await;
    bed.write("four.toml", format!("nodes = {FOUR:?}"));
    bed.draft("node-0", "--trust four.toml").ok();
    bed.change("approve next.change --cluster . --node node-0,node-1,node-2").ok();
    for _ in 0..2 {
        push_through(&bed, "node-4", current(&bed, "node-4").await.renewed(None)).ok();
    }
    let address = current(&bed, "node-4").await.member("node-4").unwrap().address.clone();
    let moved = current(&bed, "node-4")
        .await
        .renewed(None)
        .replace(&address, &address.replace("127.0.0.1", "localhost"));
    push_through(&bed, "node-4", moved).ok();
    bed.in_era(&FIVE, 4).await;

    assert_eq!(bed.enact(&["node-3"], ""), 5);
    bed.status_when("node-4", "it is removed", |status| status.role == "removed").await;
    assert_eq!(bed.apply("--cluster . --node node-1", ""), 5);
}

#[tokio::test]
async fn a_staying_members_own_change_voids_approvals_and_is_named() {
    let bed = Bed::four().running(&FOUR).await;
    bed.draft("node-0", "--coin always").ok();
    bed.change("approve next.change --cluster .").ok();
    let file = current(&bed, "node-2").await;
    let address = &file.member("node-2").unwrap().address;
    push_through(
        &bed,
        "node-2",
        file.renewed(None).replace(address, &address.replace("127.0.0.1", "localhost")),
    )
    .ok();
    bed.in_era(&FOUR, 2).await;
    bed.change("apply next.change --cluster .").fails(2, &["void", "node-2's change of its own"]);
}

#[tokio::test]
async fn a_member_that_poses_as_the_first_release_is_removed_all_the_same() {
    let bed = Bed::four().running(&FOUR[1..]).await;
    let (poser, mut links) = (Mock::new(&bed, "node-0/tls"), Vec::new());
    for name in &FOUR[1..] {
        links.push(poser.link(name).await.unwrap());
        bed.status_when(name, "the poser is linked", |status| status.peers[0].connected).await;
    }
    bed.write("three.toml", format!("nodes = {:?}", &FOUR[1..]));
    bed.draft("node-1", "--trust three.toml").ok();
    assert_eq!(bed.enact(&FOUR[1..], ""), 2);
}

#[tokio::test]
async fn a_closing_proof_carries_no_certificate_that_its_check_does_not_need() {
    let bed = Bed::four();
    let padding = FOUR.map(|name| bed.read(&format!("{name}/authority.crt"))).concat();
    bed.write("node-3/tls.crt", bed.read("node-3/tls.crt") + &padding);
    let bed = bed.running(&FOUR[1..]).await;
    bed.draft("node-1", "").ok();
    bed.apply("--cluster . --node node-1", "--without node-0");
    bed.in_era(&FOUR[1..], 2).await;
    for node in ["node-1", "node-3"] {
        let proof =
            bed.run(&["prove", "log", "--cluster", ".", "--node", node, "--timeout", "1min"]);
        let proof = Proof::parse(proof.ok().stdout.as_bytes()).unwrap();
        let padded =
            proof.eras[0].signatures.iter().find(|signed| signed.node == "node-3").unwrap();
        assert!(padded.certificates.matches("BEGIN").count() <= 2, "{}", padded.certificates);
    }
}

#[tokio::test]
async fn members_whose_files_differ_are_named_and_local_addresses_mend_that() {
    let mut bed = Bed::four();
    let address = ClusterFile::parse(&bed.read("cluster.toml"))
        .unwrap()
        .member("node-3")
        .unwrap()
        .address
        .clone();
    let local = address.replace("127.0.0.1", "localhost");
    bed.write("node-0/own.toml", bed.read("cluster.toml").replace(&address, &local));
    bed.edit("node-0/node.toml", "../cluster.toml", "own.toml");
    bed = bed.running(&FOUR).await;
    assert!(
        bed.problem("node-0", "files_differ").await.problems[0].message.contains("[addresses]")
    );

    bed.edit("node-0/node.toml", "own.toml", "../cluster.toml");
    bed.write(
        "node-0/node.toml",
        bed.read("node-0/node.toml") + &format!("[addresses]\nNode-3 = '{local}'\n"),
    );
    bed.replace_disk("node-0");
    bed.in_era(&FOUR, 2).await;
    bed.linked(&FOUR).await;
    bed.status_when("node-0", "all is well", |status| status.problems.is_empty()).await;
    assert!(!current(&bed, "node-0").await.text.contains("localhost"));
}

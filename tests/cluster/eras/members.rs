//! Members join, leave, and change their trust.

use serde_json::json;

use crate::support::chronicle::Chronicle;
use crate::support::traffic::{ballot, propose_all, read_log, submit_all};
use crate::support::{Bed, FOUR, Ran, finish};

const FIVE: [&str; 5] = ["node-0", "node-1", "node-2", "node-3", "node-4"];
const OTHERS: [&str; 4] = ["alpha", "beta", "delta", "gamma"];

type Forgery = fn(&mut serde_json::Value);

#[tokio::test(flavor = "multi_thread")]
async fn four_nodes_grow_to_five_lose_one_and_are_all_replaced() {
    let mut bed = Bed::four().running(&FOUR).await;
    let positions = submit_all(&bed.client("node-0"), 0..100).await;
    propose_all(&bed.client("node-0"), "default", 0..5000, |sequence| ballot(0, sequence)).await;
    let chronicle = Chronicle::start(&bed, &FOUR);
    let mut members = &FOUR[..];
    for next in [&FIVE[..], &FIVE[1..], &OTHERS] {
        chronicle.progress().await;
        bed.reshape(members, next).await;
        chronicle.call(&bed, next);
        for name in members.iter().filter(|name| !next.contains(name)) {
            bed.status_when(name, "it may stop", |status| status.may_stop).await;
            let shown = bed.run(&["status", "--cluster", ".", "--node", name]).ok().stdout;
            assert!(shown.contains("removed, and safe to stop"), "{shown}");
            bed.stop(name).await;
        }
        members = next;
    }
    chronicle.progress().await;

    // The dealer has only the first era's file, in which none of these is a member.
    bed.stop("dealer").await;
    bed.status_when("alpha", "it misses the dealer", |status| !status.dealer_connected).await;
    bed.start("dealer");
    for name in OTHERS {
        bed.status_when(name, "it has the dealer", |status| status.dealer_connected).await;
    }
    chronicle.verify(&bed, &OTHERS).await;
    let alpha = bed.client("alpha");
    assert_eq!(submit_all(&alpha, 0..100).await, positions);
    assert_eq!(&*read_log(&alpha, 0..1).await[0].origin, "node-0");
    let again = propose_all(&alpha, "default", 0..5000, |sequence| ballot(1, sequence)).await;
    assert!(again.into_iter().all(|(sequence, value)| value == ballot(0, sequence)));

    for subject in [&["decision", "2"][..], &["entry", "0"]] {
        let prove =
            [&["prove"], subject, &["--cluster", ".", "--node", "beta", "--timeout", "1min"]];
        bed.write("proof.json", bed.run(&prove.concat()).ok().stdout);
        for file in ["cluster.toml", "current.toml"] {
            let verdict = bed.run(&["verify", "proof.json", "--cluster-file", file, "--json"]).ok();
            assert!(verdict.json()[0]["signers"].to_string().contains("beta"));
        }
    }
    let mut proof: serde_json::Value = serde_json::from_str(&bed.read("proof.json")).unwrap();
    assert_eq!(proof["eras"].as_array().unwrap().len(), 3);
    let forgeries: [(Forgery, &str); 4] = [
        // Three of five are no closed set, however many more have signed.
        (|eras| eras[1]["signatures"].as_array_mut().unwrap().truncate(3), "too few have signed"),
        (
            |eras| eras[2]["cluster_file"] = eras[1]["cluster_file"].clone(),
            "not the one that was signed",
        ),
        (|eras| eras[1]["signatures"] = eras[0]["signatures"].clone(), "how era 2 ended"),
        (|eras| _ = eras.as_array_mut().unwrap().remove(1), "another era"),
    ];
    let genuine = proof["eras"].clone();
    for (forge, reason) in forgeries {
        proof["eras"] = genuine.clone();
        forge(&mut proof["eras"]);
        bed.write("forged.json", proof.to_string());
        bed.run(&["verify", "forged.json", "--cluster-file", "cluster.toml"]).fails(1, &[reason]);
    }
}

#[tokio::test]
async fn commands_at_a_removed_node_say_what_it_cannot_do() {
    let mut bed = Bed::four().running(&FOUR).await;
    submit_all(&bed.client("node-3"), 0..3).await;
    bed.reshape(&FOUR, &FOUR[..3]).await;
    bed.status_when("node-3", "it is removed", |status| status.role == "removed").await;
    bed.change("export --cluster . --node node-0 --out cluster.toml").ok();

    let tail = bed.run(&["log", "tail", "--cluster", ".", "--node", "node-3"]);
    tail.fails(1, &["node-3 takes no part", "may be behind"]);
    assert_eq!(tail.stdout.lines().count(), 3);

    let wide = format!("\u{feff}{}", bed.read("cluster.toml").replace('\n', "\r\n"));
    let wide: Vec<_> = wide.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let new = ["change", "new", "--from", "-", "--out", "later.change"];
    Ran::of(&mut bed.command(&new), &wide).ok();
    bed.change("apply later.change --cluster . --node node-3")
        .fails(1, &["only a member of the current era"]);
}

#[tokio::test]
async fn proofs_omit_the_oldest_eras_before_they_grow_too_large() {
    let bed = Bed::four().running(&FOUR).await;
    for era in 2..=9 {
        bed.draft("node-0", "").ok();
        let mut change: serde_json::Value = serde_json::from_str(&bed.read("next.change")).unwrap();
        let file = change["cluster_file"].as_str().unwrap();
        let padding = "x".repeat(1_000_000_usize.saturating_sub(file.len()));
        change["cluster_file"] = json!(format!("{file}#{padding}\n"));
        bed.write("next.change", change.to_string());
        bed.in_era(&FOUR, bed.enact(&FOUR, "")).await;
        bed.change(&format!("export --cluster . --out era-{era}.toml")).ok();
    }
    let proof = bed.run(&["prove", "log", "--cluster", ".", "--timeout", "1min"]).ok().stdout;
    bed.write("proof.json", &proof);
    let proof: serde_json::Value = serde_json::from_str(&proof).unwrap();
    assert_eq!((proof["eras"].as_array().unwrap().len(), &proof["omitted"]), (7, &json!(1)));
    let verify = |file| bed.run(&["verify", "proof.json", "--cluster-file", file]);
    verify("era-2.toml").ok();
    verify("era-9.toml").ok();
    verify("cluster.toml").fails(1, &["how era 1 ended", "the cluster file of era 2 or a later"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_changes_its_own_trust_alone_and_nobody_elses() {
    let mut bed = Bed::four().running(&FOUR).await;
    let chronicle = Chronicle::start(&bed, &FOUR);
    chronicle.progress().await;
    let trust = |name: &str| {
        let entries = format!("default.quorum = '3 of nodes'\n{name}.quorum = 'all of nodes'");
        format!("nodes = {FOUR:?}\n[trust]\n{entries}")
    };
    bed.write("own.toml", trust("node-1"));
    let shown = bed.draft("node-0", "--trust own.toml").ok().stdout;
    for words in [
        "node-1 needs 3 of nodes, and will need all of nodes",
        "Warning: The failure of node-0 alone can stop or split the cluster",
    ] {
        assert!(shown.contains(words), "{shown}");
    }
    assert_eq!(bed.enact(&["node-1"], ""), 2);
    bed.in_era(&FOUR, 2).await;
    chronicle.progress().await;

    // The others take node-1's choice back for it. That is valid, but it stays out.
    bed.write("back.toml", format!("nodes = {FOUR:?}"));
    bed.draft("node-0", "--trust back.toml").ok();
    let others = ["node-0", "node-2", "node-3"];
    bed.change("approve next.change --cluster . --node node-0,node-2,node-3").ok();
    let waiting = bed.change("apply next.change --cluster . --timeout 1s --json");
    assert_eq!((waiting.code, &waiting.json()[0]["waiting_for"]), (Some(1), &json!(["node-1"])));
    assert_eq!(bed.enact(&others, "--without node-1"), 3);
    bed.status_when("node-1", "it stays out", |status| status.role == "unapproved").await;
    bed.stop("node-1").await;
    bed.start("node-1");
    let status = bed.status("node-1").await;
    assert!(status.problems[0].message.contains("change approve"), "{status:?}");
    assert!(bed.client("node-1").submit("x", "").await.unwrap_err().is_outside());
    chronicle.progress().await;

    bed.change("approve next.change --cluster . --node node-1").ok();
    bed.in_era(&FOUR, 3).await;
    assert_eq!(bed.apply("--cluster .", ""), 3);
    chronicle.verify(&bed, &FOUR).await;
}

#[tokio::test]
async fn a_joiner_with_only_the_next_file_learns_how_its_era_began() {
    let mut bed = Bed::four().running(&FOUR).await;
    submit_all(&bed.client("node-0"), 0..50).await;
    bed.draft("node-0", "").ok();
    assert_eq!(bed.apply("--cluster . --node node-2", ""), 2);
    bed.enrol("node-4");
    bed.write("next.toml", format!("nodes = {FIVE:?}"));
    bed.draft("node-2", "--trust next.toml --member node-4/member.toml --coin always").ok();
    assert_eq!(bed.enact(&FOUR, "--without node-4"), 3);

    let script = format!("{} change export --cluster . > cluster.toml", bed.binary);
    let mut shell = std::process::Command::new("sh");
    assert!(shell.args(["-c", &script]).current_dir(bed.dir.path()).status().unwrap().success());
    bed.start("node-4");
    bed.in_era(&FIVE, 3).await;
    assert_eq!(
        read_log(&bed.client("node-4"), 0..50).await,
        read_log(&bed.client("node-0"), 0..50).await
    );
    finish("a decision", bed.client("node-4").propose("", 1, true)).await.unwrap();
    let proof = bed.run(&[
        "prove",
        "decision",
        "1",
        "--cluster",
        ".",
        "--node",
        "node-4",
        "--timeout",
        "1min",
    ]);
    bed.write("proof.json", proof.ok().stdout);
    for file in ["cluster.toml", "current.toml"] {
        bed.run(&["verify", "proof.json", "--cluster-file", file]).ok();
    }
    // An older node now starts with the file of a later era than the one that it was made with.
    bed.stop("node-0").await;
    bed.start("node-0");
    bed.linked(&FIVE).await;
}

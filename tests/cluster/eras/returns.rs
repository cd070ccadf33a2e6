//! Nodes that have lost their disk, or much time, come back with no operator.

use asymbft_proof::{Change, ClusterFile, Renewal};

use crate::support::chronicle::Chronicle;
use crate::support::traffic::submit_all;
use crate::support::{Bed, FOUR, copy_tree, finish};

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_node_and_one_restored_from_an_old_backup_return_by_themselves() {
    let mut bed = Bed::four().running(&FOUR).await;
    let chronicle = Chronicle::start(&bed, &FOUR);
    chronicle.progress().await;
    bed.stop("node-1").await;
    copy_tree(&bed.path("node-1/data"), &bed.path("backup"));
    bed.start("node-1");
    bed.linked(&FOUR).await;
    chronicle.progress().await;

    bed.kill("node-2");
    std::fs::remove_dir_all(bed.path("node-2/data")).unwrap();
    bed.start("node-2");
    bed.in_era(&FOUR, 2).await;
    bed.linked(&FOUR).await;
    chronicle.progress().await;

    // The backup is of the first era, and node-1 has spoken in the second since.
    bed.kill("node-1");
    std::fs::remove_dir_all(bed.path("node-1/data")).unwrap();
    copy_tree(&bed.path("backup"), &bed.path("node-1/data"));
    bed.start("node-1");
    bed.in_era(&FOUR, 3).await;
    bed.linked(&FOUR).await;

    // Without node-0, nothing is decided unless both take part.
    bed.kill("node-0");
    chronicle.progress().await;
    chronicle.verify(&bed, &FOUR[1..]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_stranded_behind_retention_returns_by_itself() {
    let mut bed = Bed::four().with("ASYMBFT_LOG_RETENTION_ENTRIES", "2000").running(&FOUR).await;
    let chronicle = Chronicle::start(&bed, &FOUR);
    chronicle.progress().await;
    bed.stop("node-3").await;
    for round in 0..6 {
        submit_all(&bed.client("node-0"), round * 1000..(round + 1) * 1000).await;
    }
    for name in &FOUR[..3] {
        bed.status_when(name, "it trims", |s| s.log.as_ref().unwrap().oldest_position > 2000).await;
    }
    bed.start("node-3");
    bed.in_era(&FOUR, 2).await;
    let log = bed.status("node-3").await.log.unwrap();
    assert!(!log.stranded && log.oldest_position > 2000, "{log:?}");
    bed.kill("node-0");
    chronicle.progress().await;
    chronicle.verify(&bed, &FOUR[1..]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_slept_through_three_eras_hears_of_them_from_members_that_it_never_knew() {
    let mut bed = Bed::four().running(&FOUR).await;
    let chronicle = Chronicle::start(&bed, &FOUR);
    chronicle.progress().await;
    bed.stop("node-0").await;
    let mut awake = vec!["node-1", "node-2", "node-3"];
    for (place, joiner) in ["alpha", "beta", "gamma"].into_iter().enumerate() {
        bed.enrol(joiner);
        bed.start(joiner);
        bed.status(joiner).await;
        let (approvers, leaver) =
            ([&awake[..], &[joiner]].concat(), std::mem::replace(&mut awake[place], joiner));
        bed.write("next.toml", format!("nodes = {:?}", [&["node-0"], &awake[..]].concat()));
        bed.draft(leaver, &format!("--trust next.toml --member {joiner}/member.toml")).ok();
        let era = bed.enact(&approvers, "--without node-0");
        bed.in_era(&awake, era).await;
        bed.stop(leaver).await;
        chronicle.call(&bed, &[&["node-0"], &awake[..]].concat());
        chronicle.progress().await;
    }
    // Its quorums are now of other nodes, so its operator has to agree.
    bed.start("node-0");
    bed.status_when("node-0", "it knows the era", |s| s.era == 4 && s.role == "unapproved").await;
    bed.change("approve next.change --cluster . --node node-0").ok();
    bed.in_era(&["node-0"], 4).await;
    bed.kill("alpha");
    chronicle.progress().await;
    chronicle.verify(&bed, &["node-0", "beta", "gamma"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_slept_through_three_eras_with_its_trust_unchanged_needs_nobody() {
    let mut bed = Bed::four().running(&FOUR).await;
    let chronicle = Chronicle::start(&bed, &FOUR);
    chronicle.progress().await;
    bed.kill("node-3");
    for era in 2..=4 {
        bed.draft("node-0", "").ok();
        assert_eq!(bed.apply("--cluster . --node node-0", "--without node-3"), era);
        chronicle.progress().await;
    }
    bed.start("node-3");
    bed.in_era(&FOUR, 4).await;
    bed.kill("node-0");
    chronicle.progress().await;
    chronicle.verify(&bed, &FOUR[1..]).await;
}

#[tokio::test]
async fn a_rejoin_outlasts_a_renewal_that_was_asked_for_before_it() {
    let mut bed = Bed::four().without_renewals().running(&FOUR).await;
    bed.kill("node-3");
    bed.kill("node-2");
    std::fs::remove_dir_all(bed.path("node-2/data")).unwrap();
    bed.start_with("node-2", &[], &["--rejoin"]);
    bed.linked(&FOUR[..3]).await;

    let stale = Renewal { node: "node-2".to_owned(), data_id: vec![7; 16], run: 7 };
    let file = ClusterFile::parse(&bed.read("cluster.toml")).unwrap();
    let mut change = Change::new(file.renewed(Some(&stale)), Vec::new());
    change.current_file = Some(file.text);
    bed.write("next.change", change.to_json());
    assert_eq!(bed.enact(&FOUR[..3], "--without node-3"), 2);
    bed.in_era(&FOUR[..3], 2).await;
    finish("a decision", bed.client("node-0").propose("", 1, true)).await.unwrap();
}

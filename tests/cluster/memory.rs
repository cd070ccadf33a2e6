//! Members that have forgotten what they said, or that run twice.

use std::fs::remove_dir_all;

use crate::support::traffic::propose_all;
use crate::support::{Bed, FOUR, copy_tree, free_ports, until};

#[tokio::test]
async fn a_copy_from_before_the_last_rejoin_is_refused() {
    let mut bed = Bed::four().without_renewals().running(&FOUR).await;
    let (data, copy) = (bed.path("node-2/data"), bed.path("copy"));
    for rejoin in 0..2 {
        bed.stop("node-2").await;
        if rejoin == 1 {
            copy_tree(&data, &copy);
        }
        bed.start_with("node-2", &[], &["--rejoin"]);
        bed.linked(&FOUR).await;
    }
    propose_all(&bed.client("node-2"), "default", 0..10, |_| true).await;
    bed.stop("node-2").await;
    remove_dir_all(&data).unwrap();
    copy_tree(&copy, &data);

    bed.start("node-2");
    for name in ["node-0", "node-1", "node-3"] {
        bed.refused(name, "rolled_back_node").await;
        assert!(bed.status(name).await.peers.iter().all(|p| p.connected != (p.name == "node-2")));
    }
    assert_eq!(bed.status("node-2").await.decisions, 0);
}

#[tokio::test]
async fn a_second_process_of_a_member_is_refused_and_named_while_the_first_keeps_its_links() {
    let mut bed = Bed::four().running(&FOUR).await;
    bed.stop("node-0").await;
    copy_tree(&bed.path("node-0"), &bed.path("second"));
    bed.start("node-0");
    bed.linked(&FOUR).await;
    let links = |bed: &Bed| bed.log("node-1").matches("linked peer=\"node-0\"").count();
    until("both links are logged", async || links(&bed) >= 2).await;
    let before = links(&bed);

    let (base, keys) = (free_ports(), ["CLIENT", "PEER", "HTTP"]);
    let ports =
        (base..).zip(keys).map(|(port, key)| format!("ASYMBFT_{key}_LISTEN=127.0.0.1:{port}"));
    let wrapper: Vec<_> = ["env".to_owned()].into_iter().chain(ports).collect();
    bed.start_with("second", &wrapper.iter().map(String::as_str).collect::<Vec<_>>(), &[]);
    until("it has called again and again", async || {
        bed.metric("node-1", &["refusals_total", "doubled_node"]) >= 3.0
    })
    .await;
    bed.logged("second", "another process is already linked as node-0").await;
    let shown =
        bed.run(&["status", "--endpoint", &bed.addresses["node-1"].0, "--check"]).ok().stdout;
    assert!(shown.contains("! two processes run as node-0"), "{shown}");
    assert_eq!(links(&bed), before);
    propose_all(&bed.client("node-0"), "default", 0..10, |_| true).await;

    bed.stop("second").await;
    bed.status_when("node-1", "all is well again", |status| status.problems.is_empty()).await;
}

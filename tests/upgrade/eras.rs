//! A released cluster changes its era.

use crate::support::chronicle::Chronicle;
use crate::support::traffic::{propose_all, read_log, submit_all};
use crate::support::{BINARY, Bed, FOUR};
use crate::{FILLED_DECISIONS, FILLED_ENTRIES, released};

#[tokio::test(flavor = "multi_thread")]
async fn a_released_cluster_moves_to_protocol_2_and_keeps_every_decision_entry_and_id() {
    let old = released("asymbft");
    let mut bed = Bed::init_by(&old, &["--nodes", "4"]).running(&FOUR).await;
    let decisions =
        propose_all(&bed.client("node-0"), "default", 0..FILLED_DECISIONS, |n| n % 3 == 0).await;
    let positions = submit_all(&bed.client("node-1"), 0..FILLED_ENTRIES).await;
    // These are all repeats but the last, so their batch has entries that were skipped.
    submit_all(&bed.client("node-2"), FILLED_ENTRIES - 9..FILLED_ENTRIES + 1).await;
    let log = read_log(&bed.client("node-3"), 0..FILLED_ENTRIES + 1).await;
    let chronicle = Chronicle::start(&bed, &FOUR);

    bed.binary = BINARY.to_owned();
    for name in ["dealer", "node-0", "node-1", "node-2", "node-3"] {
        if name == "node-3" {
            bed.draft("node-0", "--protocol 2").ok();
            bed.change("apply next.change --cluster . --node node-0")
                .fails(2, &["node-3", "upgrade"]);
        }
        bed.stop(name).await;
        bed.start(name);
        bed.linked(&FOUR).await;
        chronicle.progress().await;
    }
    assert_eq!(bed.enact(&FOUR, ""), 2);
    bed.in_era(&FOUR, 2).await;
    chronicle.progress().await;
    let five = ["node-0", "node-1", "node-2", "node-3", "node-4"];
    bed.reshape(&FOUR, &five).await;
    chronicle.verify(&bed, &five).await;

    for name in five {
        let client = bed.client(name);
        assert_eq!(bed.status(name).await.protocol, 2);
        assert!(
            propose_all(&client, "default", 0..FILLED_DECISIONS, |n| n % 3 != 0).await == decisions
        );
        assert!(read_log(&client, 0..FILLED_ENTRIES + 1).await == log);
        assert!(submit_all(&client, 0..FILLED_ENTRIES).await == positions);
    }
    // The release would go on in the first era, so it must not open the directory.
    bed.stop("node-0").await;
    bed.binary = old;
    assert!(bed.refusal("node-0").await.contains("data format version 2"));
}

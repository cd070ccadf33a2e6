//! While `status` lists no problem, the next documented step loses nothing.

use crate::support::lines::Lines;
use crate::support::traffic::{read_log, submit_all, submit_mib};
use crate::support::{Bed, FOUR, finish, free_ports, until};

const OTHERS: [&str; 4] = ["alpha", "beta", "delta", "gamma"];
const ENTRIES: u8 = 12;

async fn assert_whole(bed: &Bed, nodes: &[&str]) {
    for name in nodes {
        let log = read_log(&bed.client(name), 0..ENTRIES.into()).await;
        assert!(log.iter().all(|entry| entry.payload[0] == entry.position as u8), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn disks_that_are_replaced_whenever_status_is_calm_lose_nothing() {
    let lines = Lines::default();
    let mut bed = Bed::four().behind(&lines).running(&FOUR).await;
    submit_mib(&bed.client("node-0"), ENTRIES).await;
    assert_whole(&bed, &FOUR).await;
    for (era, name) in (2..).zip(FOUR) {
        // On this line the first cannot finish, whatever the test's own pace.
        lines.set_rate(if era == 2 { 1 } else { 50 });
        bed.replace_disk(name);
        if era == 2 {
            assert!(bed.problem(name, "missing_entries").await.lacks_entries);
            let check = bed.run(&["status", "--cluster", ".", "--check"]);
            assert!(
                check.code == Some(1) && check.stdout.contains("Not all of the log is at node-0")
            );
            until("it is not ready", async || bed.get(name, "/readyz").contains("lacks entries"))
                .await;
            assert_eq!(bed.metric(name, &["log_whole"]), 0.0);
            bed.run(&["backup", "save", "--cluster", ".", "--node", name, "--out", "b"])
                .fails(1, &["not be whole"]);
            lines.set_rate(50);
        }
        for name in FOUR {
            bed.status_when(name, "it is calm", |s| s.era >= era && s.problems.is_empty()).await;
        }
    }
    assert_whole(&bed, &FOUR).await;
}

/// Replaces all members, and returns with the transfer barely begun.
async fn replace_all(lines: &Lines) -> Bed {
    let mut bed = Bed::four().behind(lines).running(&FOUR).await;
    submit_mib(&bed.client("node-0"), ENTRIES).await;
    assert_whole(&bed, &FOUR).await;
    lines.set_rate(2);
    bed.write("next.toml", format!("nodes = {OTHERS:?}"));
    for name in OTHERS {
        bed.enrol(name);
        bed.start(name);
    }
    let members = OTHERS.map(|name| format!("--member {name}/member.toml")).join(" ");
    bed.draft("node-0", &format!("--trust next.toml {members}")).ok();
    bed.enact(&[FOUR, OTHERS].concat(), "");
    for name in OTHERS {
        bed.problem(name, "missing_entries").await;
    }
    bed
}

#[tokio::test(flavor = "multi_thread")]
async fn old_members_are_safe_to_stop_only_when_the_new_have_all_even_after_another_change() {
    let lines = Lines::default();
    let mut bed = replace_all(&lines).await;
    bed.draft("alpha", "--coin always").ok();
    assert_eq!(bed.enact(&OTHERS, ""), 3);
    assert!(!bed.status("node-0").await.may_stop);
    lines.set_rate(100);
    for name in FOUR {
        bed.status_when(name, "it may stop", |status| status.may_stop).await;
        bed.kill(name);
    }
    assert_whole(&bed, &OTHERS).await;
}

#[tokio::test]
async fn entries_that_are_given_up_stay_a_problem_until_that_is_accepted() {
    let mut bed = Bed::four().with("ASYMBFT_LOG_RETENTION_ENTRIES", "10").running(&FOUR).await;
    for round in 0..6 {
        submit_all(&bed.client("node-0"), round * 100..(round + 1) * 100).await;
    }
    for name in FOUR {
        bed.status_when(name, "it trims", |s| s.log.as_ref().unwrap().oldest_position > 0).await;
    }
    // This one wants all entries, and nobody has them.
    bed.env.clear();
    bed.replace_disk("node-3");
    let lost = bed.problem("node-3", "lost_entries").await.lost_entries;
    bed.stop("node-3").await;
    bed.start("node-3");
    bed.problem("node-3", "lost_entries").await;
    until("the alert's metric", async || bed.metric("node-3", &["log_lost_entries"]) > 0.0).await;

    let accepted = bed.run(&["log", "accept-loss", "--cluster", ".", "--node", "node-3", "--json"]);
    assert_eq!(accepted.ok().json()[0]["lost_entries"], lost);
    bed.stop("node-3").await;
    bed.start("node-3");
    bed.status_when("node-3", "it is calm", |status| status.problems.is_empty()).await;
}

#[tokio::test]
async fn a_joiner_with_a_wrong_port_holds_the_change_up_and_not_the_cluster() {
    let mut bed = Bed::init(&["--nodes", "1"]).running(&["node-0"]).await;
    bed.enrol("node-1");
    bed.start("node-1");
    let (card, wrong) = (bed.read("node-1/member.toml"), format!("127.0.0.1:{}", free_ports()));
    let address = card.parse::<toml::Table>().unwrap()["address"].as_str().unwrap().to_owned();
    bed.write("wrong.toml", card.replace(&address, &wrong));
    bed.write("two.toml", "nodes = ['node-0', 'node-1']");
    bed.draft("node-0", "--trust two.toml --member wrong.toml").ok();
    bed.change("approve next.change --cluster .").ok();
    until("the address is named", async || {
        let ran = bed.change("apply next.change --cluster . --node node-0 --timeout 1s");
        assert_eq!(ran.code, Some(1), "{ran:?}");
        ran.stdout.contains(&format!("node-0 cannot reach it at {wrong}"))
    })
    .await;
    finish("the log goes on", bed.client("node-0").submit("x", "")).await.unwrap();

    bed.draft("node-0", "--trust two.toml --member node-1/member.toml").ok();
    assert_eq!(bed.enact(&["node-0", "node-1"], ""), 2);
    finish("the log goes on", bed.client("node-0").submit("y", "")).await.unwrap();
}

#[tokio::test]
async fn addresses_that_are_edited_after_a_renewal_are_used_and_named() {
    let mut bed = Bed::four().running(&FOUR).await;
    finish("an entry", bed.client("node-0").submit("before", "")).await.unwrap();
    bed.replace_disk("node-3");
    bed.in_era(&FOUR, 2).await;
    for (port, name) in (free_ports()..).zip(FOUR) {
        bed.stop(name).await;
        let settings = bed.read(&format!("{name}/node.toml")).parse::<toml::Table>().unwrap();
        for file in ["cluster.toml", &format!("{name}/node.toml")] {
            bed.edit(file, settings["peer_listen"].as_str().unwrap(), &format!("127.0.0.1:{port}"));
        }
    }
    FOUR.into_iter().for_each(|name| bed.start(name));
    bed.linked(&FOUR).await;
    finish("the log goes on", bed.client("node-0").submit("after", "")).await.unwrap();
    bed.problem("node-0", "edited_file").await;
    bed.logged("node-0", "under [addresses] in node.toml").await;
}

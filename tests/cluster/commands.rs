//! `demo`, `up` and the client commands.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use crate::support::{Bed, FOUR, Ran, Signal, example, files, signal, until};

/// Whether any process has a file of this folder on its command line.
fn has_processes(bed: &Bed) -> bool {
    let lines = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| std::fs::read(entry.ok()?.path().join("cmdline")).ok());
    lines
        .into_iter()
        .any(|line| String::from_utf8_lossy(&line).contains(bed.dir.path().to_str().unwrap()))
}

/// Starts a command with the folder as its temporary one, and reads its output up to `words`.
fn spawn_until(
    bed: &Bed,
    arguments: &[&str],
    words: &str,
) -> (Child, Lines<BufReader<ChildStdout>>) {
    let mut child = bed
        .command(arguments)
        .env("TMPDIR", bed.dir.path())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains(words)), "{arguments:?} never said {words:?}");
    (child, lines)
}

#[test]
fn the_demo_runs_on_every_example_and_leaves_nothing_behind() {
    let examples = ["paper-seven", "mobilecoin-2021", "stellar-2019"].map(example);
    let with_files = examples.iter().map(|file| vec!["demo", "--trust", file]);
    for arguments in with_files.chain([vec!["demo"]]) {
        let bed = Bed::empty();
        let ran = Ran::of(bed.command(&arguments).env("TMPDIR", bed.dir.path()), b"").ok();
        for words in [
            "needs",
            "Every node decided true",
            "round 0",
            "dealer's coin",
            "2: ",
            "killed",
            "The guild decided",
            "The newcomer has all 3 decisions",
        ] {
            assert!(ran.stdout.contains(words), "{words}: {}", ran.stdout);
        }
        assert!(!has_processes(&bed) && bed.dir.path().read_dir().unwrap().next().is_none());
    }
}

#[tokio::test]
async fn ctrl_c_during_the_demo_leaves_nothing_behind() {
    for words in ["Starting", "All are linked"] {
        let bed = Bed::empty();
        let (mut demo, rest) =
            spawn_until(&bed, &["demo", "--trust", &example("mobilecoin-2021")], words);
        assert!(!files(bed.dir.path()).is_empty());
        signal(&demo, Signal::INT);
        assert!(!rest.map(Result::unwrap).any(|line| line.contains("The guild decided")));
        assert_eq!(demo.wait().unwrap().code(), Some(1));
        assert!(!has_processes(&bed) && bed.dir.path().read_dir().unwrap().next().is_none());
    }
}

#[tokio::test]
async fn up_says_how_to_make_the_first_call_and_its_services_end_with_it() {
    let bed = Bed::four();
    let folder = bed.dir.path().to_str().unwrap();
    for ending in [Signal::INT, Signal::KILL] {
        let (mut up, mut rest) = spawn_until(&bed, &["up", folder], "The cluster is up");
        let call = rest.nth(1).unwrap().unwrap();
        let words: Vec<_> = call.split_whitespace().collect();
        assert!(bed.run(&words[1..]).ok().stdout.starts_with("default 1 = true"));
        bed.run(&["up", "."]).fails(2, &["cannot listen on", "stop what uses that port"]);
        signal(&up, ending);
        assert_eq!(up.wait().unwrap().success(), ending == Signal::INT);
        until("the services are gone", async || !has_processes(&bed)).await;
    }
}

#[tokio::test]
async fn client_commands_print_json_and_exit_as_documented() {
    let mut bed = Bed::four();
    for command in [
        &["propose", "1", "true"][..],
        &["decision", "1"],
        &["watch"],
        &["status"],
        &["log", "submit", "x"],
        &["bench"],
    ] {
        bed.run(&[command, &["--cluster", "."]].concat())
            .fails(3, &["cannot reach", "start the node"]);
    }
    bed = bed.running(&FOUR[1..]).await;
    let run = |arguments: &[&str]| bed.run(&[arguments, &["--cluster", ".", "--json"]].concat());
    assert_eq!(run(&["propose", "--topic", "votes", "7", "NO"]).ok().json()[0]["value"], false);
    assert_eq!(run(&["decision", "--topic", "votes", "7"]).ok().json()[0]["value"], false);
    let unknown = run(&["decision", "8"]);
    assert!(unknown.code == Some(1) && unknown.json()[0]["value"].is_null());
    run(&["propose", "1", "maybe"]).fails(2, &["maybe"]);
    run(&["propose", "--topic", "log/x", "1", "1"]).fails(2, &["reserved"]);
    run(&["status", "--node", "nodee-1"]).fails(2, &["did you mean \"node-1\""]);
    let statuses = run(&["status"]).ok().json();
    assert!(statuses[0]["error"].is_string() && statuses[1]["quorum_reachable"] == true);
    assert!(
        bed.run(&["propose", "--endpoint", &bed.addresses["node-2"].0, "9", "1"])
            .ok()
            .stdout
            .contains("= true")
    );

    let (mut watch, _) =
        spawn_until(&bed, &["watch", "--cluster", ".", "--from", "0"], "votes 7 = false");
    watch.kill().unwrap();
    watch.wait().unwrap();
}

#[tokio::test]
async fn bench_counts_only_what_the_cluster_decided() {
    let bed = Bed::four().running(&FOUR).await;
    for workload in ["propose", "stream", "votes", "log"] {
        let total = async || {
            let status = bed.status("node-0").await;
            status.decisions + status.log.unwrap().length
        };
        let before = total().await;
        let ran = bed.run(&[
            "bench",
            "--cluster",
            ".",
            "--json",
            "--seconds",
            "2",
            "--in-flight",
            "8",
            "--workload",
            workload,
        ]);
        let report = &ran.ok().json()[0];
        assert!(
            ["per_second", "p50_ms", "p99_ms"]
                .iter()
                .all(|key| report[key].as_f64().unwrap() > 0.0)
        );
        until("the node has as many", async || {
            total().await - before >= report["decided"].as_u64().unwrap()
        })
        .await;
    }
}

#[tokio::test]
async fn a_topic_with_quotes_newlines_and_escape_codes_stays_text() {
    let bed = Bed::init(&["--nodes", "1"])
        .with("RUST_LOG", "info,asymbft_node=debug")
        .running(&["node-0"])
        .await;
    let topic = "a\"b\nERROR forged\x1b[2J\u{202e}";
    let run =
        |arguments: &[&str]| bed.run(&[arguments, &["--cluster", ".", "--topic", topic]].concat());
    let shown = [run(&["decision", "1"]).stdout, run(&["propose", "1", "true"]).ok().stdout];
    bed.logged("node-0", "forged").await;
    for text in shown.into_iter().chain([bed.log("node-0")]) {
        assert!(
            text.contains(r"b\nERROR forged\u{1b}[2J\u{202e}")
                && !text.contains(['\x1b', '\u{202e}']),
            "{text}"
        );
    }
    assert_eq!(run(&["decision", "1", "--json"]).ok().json()[0]["topic"], topic);
}

#[test]
fn every_command_has_help_with_an_example_and_completions() {
    let bed = Bed::empty();
    let help = bed.run(&["--help"]).ok().stdout;
    let commands = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = commands
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|name| !["", "help"].contains(name))
        .collect();
    assert!(commands.len() >= 15);
    let completions = bed.run(&["completions", "bash"]).ok().stdout;
    for command in commands {
        assert!(
            bed.run(&[command, "--help"]).ok().stdout.contains("Example")
                && completions.contains(command),
            "{command}"
        );
    }
}

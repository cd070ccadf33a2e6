"""Three organisations approve a release, each by its own rule, and an outsider checks the proof.

A release is a zip file in a folder that all can read. The topic of its vote holds the file's hash,
so the proof is about those very bytes. docs/python.md walks through it.
"""

import argparse
import hashlib
import io
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

from asymbft import Client, DecisionFact, Error, Verifier

PREFIX = "release/"
RULES: dict[str, Callable[[list[str]], bool]] = {
    "has-changelog": lambda names: "CHANGELOG" in names,
    "has-licence": lambda names: "LICENSE" in names,
    "has-no-keys": lambda names: not any(name.endswith((".key", ".pem")) for name in names),
}


def topic_of(release: bytes) -> str:
    return PREFIX + hashlib.sha256(release).hexdigest()


def judge(release: bytes, rule: str) -> bool:
    try:
        return RULES[rule](zipfile.ZipFile(io.BytesIO(release)).namelist())
    except zipfile.BadZipFile:
        return False


def request(client: Client, rule: str, file: Path) -> None:
    """Starts the vote with our own verdict, and prints the proof of its outcome."""
    release = file.read_bytes()
    client.propose(topic_of(release), 0, judge(release, rule))
    print(client.prove_decision(topic_of(release), 0).to_json())


def review(client: Client, rule: str, folder: Path) -> None:
    """Votes on every release that another organisation asks about, until it is stopped."""
    for vote in client.watch_pending(PREFIX):
        if vote.cast:
            continue
        releases = (file.read_bytes() for file in folder.glob("*.zip"))
        verdict = any(topic_of(each) == vote.topic and judge(each, rule) for each in releases)
        try:
            client.propose(vote.topic, vote.sequence, verdict, timeout=1)
            print(f"{vote.topic!r}: voted {verdict}, and it is decided", flush=True)
        except TimeoutError:
            # The vote stands, and the next release need not wait for the others.
            print(f"{vote.topic!r}: voted {verdict}", flush=True)


def verify(file: Path, proof: Path, cluster_file: Path) -> None:
    """Needs no connection, and trusts no single organisation."""
    proved = Verifier.load(cluster_file).verify(proof.read_bytes())
    if proved.fact != DecisionFact(topic_of(file.read_bytes()), 0, True):
        sys.exit(f"{file} is not approved: the proof shows {proved.fact}")
    print(f"{file} is approved, by the signatures of {', '.join(proved.signers)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for act, path in [(request, "RELEASE"), (review, "FOLDER")]:
        command = commands.add_parser(act.__name__, help=act.__doc__)
        command.add_argument("endpoint", help="the client port of your own node")
        command.add_argument("rule", choices=RULES)
        command.add_argument("path", type=Path, metavar=path)
        command.set_defaults(act=act)
    command = commands.add_parser("verify", help=verify.__doc__)
    for name in ["release", "proof", "cluster_file"]:
        command.add_argument(name, type=Path)
    args = parser.parse_args()
    try:
        if "act" in args:
            with Client(args.endpoint) as client:
                args.act(client, args.rule, args.path)
        else:
            verify(args.release, args.proof, args.cluster_file)
    except (Error, OSError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()

"""Proofs, fetched and verified with no code of the project's."""

import json
import sys
from pathlib import Path

from cluster import Cluster
from tools import ROOT, Json, asymbft, attempt, run

EXAMPLE = ROOT / "examples/python/verify.py"
FIXTURE = ROOT / "tests/fixtures/proof-v1"


def test_the_example_verifies_what_nodes_sign(cluster: Cluster, tmp_path: Path) -> None:
    cluster.start()
    file, cluster_file = tmp_path / "proof.json", cluster.folder / "cluster.toml"
    file.write_text(json.dumps(cluster.call("propose", 1, "true", "--prove")[0]["proof"]))
    assert "value true\nsigned by node-" in run(sys.executable, EXAMPLE, file, cluster_file, 3)

    endpoint = cluster.endpoint("node-0")
    file.write_text(run("grpcurl", "-plaintext", endpoint, "asymbft.v1.ProofService/ProveLog"))
    assert asymbft("verify", file, "--cluster-file", cluster_file)[0]["length"] == 0


def test_the_example_takes_every_kind_of_key_and_refuses_forgeries(tmp_path: Path) -> None:
    def refusal(proof: Json) -> str:
        (tmp_path / "proof.json").write_text(json.dumps(proof))
        ran = attempt(sys.executable, EXAMPLE, tmp_path / "proof.json", FIXTURE / "cluster.toml", 3)
        assert (ran.returncode == 0) == (ran.stderr == "") and "Traceback" not in ran.stderr
        return ran.stderr

    good = json.loads((FIXTURE / "decision.json").read_text())
    statement, signatures = good["statement"], good["signatures"]
    assert refusal(good) == ""
    for each in signatures:
        changed = {"statement": statement.replace("true", "false"), "signatures": [each]}
        assert f"{each['node']} does not count" in refusal(changed)
    assert "too few" in refusal(good | {"signatures": signatures[:2] * 2})
    assert "does not count" in refusal(good | {"signatures": [signatures[0] | {"node": "beta"}]})
    assert "not yet valid" in refusal(good | {"signatures": [signatures[0] | {"time": 1}]})
    assert "another cluster" in refusal(good | {"statement": statement.replace("8c1f", "9c1f")})
    assert len(EXAMPLE.read_text().splitlines()) < 60

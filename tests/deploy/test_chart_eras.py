"""What the chart makes of a later era's cluster file, and the mistakes that it refuses."""

import tomllib
from pathlib import Path

import pytest

from chart import Helm, Manifests, next_file, organisation
from tools import NODES, Json


def files(manifests: Manifests) -> Json:
    return dict(manifests.one("ConfigMap", "demo-asymbft")["data"])


def refusal(helm: Helm, values: Json) -> str:
    result = helm.template(values)
    assert result.returncode != 0
    return result.stderr


@pytest.mark.parametrize("helm", ["helm3"], indirect=True)
def test_an_upgrade_that_the_nodes_would_refuse_fails_with_the_fix(
    helm: Helm, tmp_path: Path
) -> None:
    helm.stored = helm.render({})
    first, trust = files(helm.stored)["cluster.toml"], {"default": {"quorum": "all of nodes"}}
    edits: list[Json] = [{"nodeCount": 5}, {"trust": trust}, {"cluster": {"protocol": 1}}]
    for edit in edits:
        assert "--set-file cluster.file" in refusal(helm, edit)
    helm.is_ready = False
    assert "all of nodes" in files(helm.render({"trust": trust}))["cluster.toml"]
    helm.is_ready = True

    second = next_file(files(helm.stored), NODES[:3], tmp_path)
    values: Json = {"cluster": {"file": second}, "nodeCount": 3}
    secrets, helm.stored = helm.stored.of("Secret"), helm.render(values)
    helm.stored += secrets
    assert files(helm.stored)["cluster.toml"] == second
    mistakes: list[tuple[Json, str]] = [
        ({"cluster": {}}, "past its first era"),
        ({"cluster": {"file": "cluster.toml"}}, "no cluster file"),
        ({"cluster": {"file": first}, "nodeCount": 4}, "older"),
        ({"cluster": {"file": second.replace('"fast"', '"always"')}}, "edited"),
        ({"cluster": {"file": second.replace('\nid = "', '\nid = "0')}}, "another cluster"),
        ({"nodeCount": 2}, "node-2 is a member"),
        ({"nodeCount": 4}, "node-3 is the name of a former member"),
        ({"trust": trust}, "no effect"),
    ]
    for edit, cause in mistakes:
        assert cause in refusal(helm, values | edit)


def test_a_later_file_restarts_no_pod_and_an_edited_address_all(helm: Helm, tmp_path: Path) -> None:
    helm.stored = helm.render({})
    second = next_file(files(helm.stored), NODES[:3], tmp_path)

    def restarted(file: str) -> set[str]:
        before, helm.stored = helm.stored.pods(), helm.render({"cluster": {"file": file}})
        return {name for name, pod in helm.stored.pods().items() if pod != before[name]}

    assert restarted(second) == {"demo-asymbft-test"}
    assert len(helm.stored.one("Pod", "demo-asymbft-test")["spec"]["initContainers"]) == 3
    assert "node-3 has been removed" in helm.notes({"cluster": {"file": second}})
    assert len(restarted(second.replace(".svc:", ".svc.cluster.local:"))) == 5


def test_organisations_have_the_same_file_wherever_they_dial_their_own_members(
    helm: Helm, tmp_path: Path
) -> None:
    values, _ = organisation(tmp_path)
    common = files(helm.render(values))["cluster.toml"]
    assert ".svc" not in common
    del values["cluster"]["commonAddresses"]
    local = files(helm.render(values))
    assert local["cluster.toml"] == common
    addresses = tomllib.loads(local["node.toml"])["addresses"]
    assert sorted(addresses) == sorted(values["install"]) and all(
        ".svc" in a for a in addresses.values()
    )

    joiner: Json = {"cluster": {"file": common}, "nodes": ["omega"], "install": ["omega"]}
    joiner |= {"members": {"omega": {"address": "omega.example:7401"}}}
    manifests = helm.render(joiner | {"networkPolicy": {"enabled": True}})
    assert tomllib.loads(files(manifests)["omega.member.toml"])["address"] == "omega.example:7401"
    assert {"ports": [{"port": 7401}]} in manifests.of("NetworkPolicy")[0]["spec"]["ingress"]
    assert not manifests.of("Pod")
    assert r"'jsonpath={.data.omega\.member\.toml}' > omega.toml" in helm.notes(joiner)
    assert "leave it out of `install`" in refusal(helm, joiner | {"install": []})


def test_nodes_of_a_restored_release_are_given_the_backup(helm: Helm) -> None:
    first = helm.render({})
    helm.stored, volume = (
        Manifests(first.of("Secret")),
        {"persistentVolumeClaim": {"claimName": "b"}},
    )
    restore, old = {"volume": volume, "file": "monday, 9: 00"}, files(first)["cluster.toml"]
    assert "asymbft backup restore" in refusal(helm, {"restore": restore, "cluster": {"file": old}})
    restored = old.replace('"\nprotocol', f'-restored-{"0" * 64}"\nprotocol')
    manifests = helm.render({"restore": restore, "cluster": {"file": restored}})
    for node in manifests.of("StatefulSet"):
        pod = node["spec"]["template"]["spec"]
        assert pod["containers"][0]["args"][-1] == "--restore=/backup/monday, 9: 00"
        assert {"name": "backup"} | volume in pod["volumes"]
    assert "backup" not in str(manifests.of("Deployment"))

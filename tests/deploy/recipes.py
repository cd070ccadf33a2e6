"""Runs the recipes of docs/deploy.md as printed, on pods in Docker."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

from chart import NAMESPACE, Helm
from kubelet import Kubelet
from tools import BINARY, ENVIRONMENT, PATIENCE_SECONDS, ROOT, Json

BLOCKS = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs/deploy.md").read_text(), re.M | re.S)
# It prints its arguments for `Recipes.follow`, and waits until that has done the work.
HELM = '#!/bin/sh\necho "helm $*"\nread -r done\n'
# A container's address takes the place of a forwarded port.
KUBECTL = """#!/bin/sh
[ "$1" = port-forward ] || exec {kubectl} --namespace {namespace} "$@"
echo "Forwarding from $(cat "$2")$3 -> ${{3#:}}"
exec sleep {patience}
"""


def block(part: str) -> str:
    (found,) = (each for each in BLOCKS if part in each)
    return str(found)


class Recipes:
    def __init__(self, helm: Helm, values: Json, kubelet: Kubelet) -> None:
        self.helm, self.values, self.kubelet = helm, values, kubelet
        self.folder, self.flags = kubelet.folder, list[str]()
        kubectl = KUBECTL.format(
            kubectl=shutil.which("kubectl"), namespace=NAMESPACE, patience=PATIENCE_SECONDS
        )
        for name in ["bin", "service"]:
            (self.folder / name).mkdir()
        (self.folder / "bin/asymbft").symlink_to(BINARY)
        for name, script in {"helm": HELM, "kubectl": kubectl}.items():
            (self.folder / "bin" / name).write_text(script)
            (self.folder / "bin" / name).chmod(0o755)

    def follow(self, part: str) -> None:
        """Runs the block that contains `part`, after the one with the functions."""
        self._forward()
        shell = ["bash", "-eo", "pipefail", "-c", block("at() (") + block(part)]
        path = {"PATH": f"{self.folder / 'bin'}:{ENVIRONMENT['PATH']}"}
        with subprocess.Popen(
            ["timeout", str(2 * PATIENCE_SECONDS), *shell],
            cwd=self.folder,
            env=ENVIRONMENT | self.helm.env | path,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as recipe:
            assert recipe.stdin and recipe.stdout
            for line in recipe.stdout:
                print(line, end="")
                if line.startswith("helm "):
                    self._upgrade(shlex.split(line))
                    print(file=recipe.stdin, flush=True)
        assert recipe.returncode == 0

    def _upgrade(self, words: list[str]) -> None:
        assert words[:5] == ["helm", "upgrade", "demo", "charts/asymbft", "--reuse-values"]
        self.flags += [re.sub("^cluster.file=", rf"\g<0>{self.folder}/", w) for w in words[5:]]
        self.helm.stored = self.helm.render(self.values, "demo", *self.flags)
        self.kubelet.apply(self.helm.stored)
        self.kubelet.wait_for_probes()
        self._forward()

    def _forward(self) -> None:
        for node in self.kubelet.manifests.of("StatefulSet"):
            address = self.kubelet.address(f"{node['metadata']['name']}-0")
            Path(self.folder, "service", node["spec"]["serviceName"]).write_text(address)

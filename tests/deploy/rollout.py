"""Stands in for the hosts of a control plane during an upgrade: it runs the chart's hook."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from subprocess import CompletedProcess

from control_plane import Namespace
from tools import NODES, Json, wait_for

HOOKS = {"demo-asymbft.handover", "demo-asymbft.rollout"}


def pod_of(node: str) -> str:
    return f"demo-asymbft-{node}-0"


def set_ready(namespace: Namespace, node: str, is_ready: bool = True) -> None:
    ready = {"type": "Ready", "status": str(is_ready), "lastTransitionTime": "2020-01-01T00:00:00Z"}
    namespace.set_status(pod_of(node), {"phase": "Running", "conditions": [ready]})


def wait_until_ready(namespace: Namespace, nodes: list[str]) -> None:
    def ready() -> list[str]:
        sets = namespace.get("statefulsets")
        return [n for n in NODES if sets[f"demo-asymbft-{n}"]["status"].get("readyReplicas")]

    wait_for(f"{nodes} to be ready", lambda: ready() == nodes)


class Rollout:
    """Runs a Helm command and its hook, whose kubectl has only the rights of the hook's account."""

    def __init__(self, namespace: Namespace, broken: str | None = None) -> None:
        self.namespace, self.broken = namespace, broken
        self.restarted: list[str] = []
        self._pods = self._uids()

    def _uids(self) -> dict[str, str | None]:
        pods = self.namespace.get("pods")
        return {node: pods.get(pod_of(node), {}).get("metadata", {}).get("uid") for node in NODES}

    def run(self, program: str, *arguments: object) -> CompletedProcess[str]:
        seen = {pod["metadata"]["uid"] for pod in self.namespace.get("pods").values()}

        def new_hook() -> Json | None:
            pods = self.namespace.get("pods")
            hooks = (pods[name] for name in pods.keys() & HOOKS)
            return next((hook for hook in hooks if hook["metadata"]["uid"] not in seen), None)

        with ThreadPoolExecutor(1) as pool:
            command = pool.submit(self.namespace.attempt, program, *arguments, "--timeout=2m")
            while isinstance(
                hook := wait_for("a hook", lambda: command.done() or new_hook()), dict
            ):
                seen.add(hook["metadata"]["uid"])
                phase = "Failed"
                try:
                    assert self._uids() == self._pods
                    phase = "Succeeded" if self._run_containers(hook["spec"]) else phase
                finally:
                    self.namespace.set_status(hook["metadata"]["name"], {"phase": phase})
            return command.result()

    def _run_containers(self, spec: Json) -> bool:
        token = self.namespace.run("kubectl", "create", "token", spec["serviceAccountName"]).strip()

        def kubectl(*arguments: str) -> CompletedProcess[str]:
            return self.namespace.attempt("kubectl", f"--token={token}", *arguments)

        for forbidden in [["get", "secrets"], ["delete", "pod", spec["serviceAccountName"]]]:
            assert "forbidden" in kubectl(*forbidden).stderr
        return all(
            self._step(kubectl, each["args"])
            for each in spec.get("initContainers", []) + spec["containers"]
        )

    def _step(self, kubectl: Callable[..., CompletedProcess[str]], arguments: list[str]) -> bool:
        """A new pod becomes ready only once a step has shown that it waits for that."""
        waits_for_pod = "--for=condition=Ready" in arguments
        uids = self._uids() if waits_for_pod else self._pods
        if changed := [node for node in NODES if uids[node] != self._pods[node]]:
            (node,), self._pods = changed, uids
            self.restarted.append(node)
            assert "condition not met" in kubectl(*arguments, "--timeout=0").stderr
            if node == self.broken:
                return False
            set_ready(self.namespace, node)
        result = kubectl(*(each.replace("=15m", "=1m") for each in arguments))
        assert (result.returncode, result.stderr) == (0, "")
        return True

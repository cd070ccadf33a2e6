"""Kubernetes' own API server and controllers, on loopback. It has no nodes, so no pod starts."""

import json
import secrets
import ssl
from contextlib import closing
from http.client import HTTPSConnection
from pathlib import Path
from subprocess import CompletedProcess

from processes import Processes, free_ports
from tools import Json, attempt, kubeconfig, run, wait_for

CONTROLLERS = "deployment,replicaset,statefulset,serviceaccount,garbagecollector,pvc-protection"


class ControlPlane(Processes):
    """Nothing runs until `start`."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._port, self._token = free_ports(3), secrets.token_hex()
        server = {
            "server": f"https://127.0.0.1:{self._port}",
            "certificate-authority": "apiserver.crt",
        }
        self.env = kubeconfig(folder, server, {"token": self._token})
        (folder / "tokens.csv").write_text(f"{self._token},admin,1,system:masters\n")
        run("openssl", "genrsa", "-out", folder / "accounts.key", 2048)

    def start(self) -> None:
        store, peers = (f"http://127.0.0.1:{self._port + offset}" for offset in (1, 2))
        self._spawn(
            "etcd",
            f"--listen-client-urls={store}",
            f"--advertise-client-urls={store}",
            f"--listen-peer-urls={peers}",
        )
        self._spawn(
            "kube-apiserver",
            f"--etcd-servers={store}",
            f"--secure-port={self._port}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--cert-dir=.",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=test",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
        )
        wait_for("the API server", lambda: self._answers("get", "--raw=/readyz"))
        self._spawn(
            "kube-controller-manager",
            "--kubeconfig=kubeconfig",
            "--secure-port=0",
            "--leader-elect=false",
            f"--controllers={CONTROLLERS}",
        )

    def _spawn(self, program: str, *flags: str) -> None:
        self.launch(program, program, *flags)

    def _answers(self, *arguments: str) -> bool:
        for program in self.processes:
            self.check_running(program)
        return attempt("kubectl", *arguments, env=self.env).returncode == 0

    def read(self, path: str) -> Json:
        """For waiting, where starting kubectl each time would take most of a core."""
        tls = ssl.create_default_context(cafile=self.folder / "apiserver.crt")
        with closing(HTTPSConnection("127.0.0.1", self._port, context=tls)) as connection:
            connection.request("GET", path, headers={"Authorization": f"Bearer {self._token}"})
            return dict(json.load(connection.getresponse()))

    def namespace(self) -> "Namespace":
        """A new namespace, which admits only pods of the restricted profile."""
        name = f"test-{secrets.token_hex(4)}"
        namespace = Namespace(name, self)
        namespace.run("kubectl", "create", "namespace", name)
        restricted = "pod-security.kubernetes.io/enforce=restricted"
        namespace.run("kubectl", "label", "namespace", name, restricted)
        wait_for("its account", lambda: self._answers("get", "-n", name, "serviceaccount/default"))
        return namespace


class Namespace:
    def __init__(self, name: str, plane: ControlPlane) -> None:
        self._name, self._plane, self._env = name, plane, plane.env

    def run(self, program: str, *arguments: object) -> str:
        return run(program, "--namespace", self._name, *arguments, env=self._env)

    def attempt(self, program: str, *arguments: object) -> CompletedProcess[str]:
        return attempt(program, "--namespace", self._name, *arguments, env=self._env)

    def set_status(self, pod: str, status: Json) -> None:
        patch = ["--subresource=status", "--patch", json.dumps({"status": status})]
        self.run("kubectl", "patch", "pod", pod, *patch)

    def get(self, kind: str) -> dict[str, Json]:
        """Objects by their name."""
        api = "apis/apps/v1" if kind in ["deployments", "statefulsets"] else "api/v1"
        items = self._plane.read(f"/{api}/namespaces/{self._name}/{kind}")["items"]
        return {each["metadata"]["name"]: each for each in items}

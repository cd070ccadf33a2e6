"""A real Jaeger on loopback. This build takes Zipkin's spans but not OTLP, so `forward` bridges."""

import json
from pathlib import Path

from collector import Span
from processes import Processes, free_ports
from tools import Json, get, run, wait_for

LISTENERS = [
    "query.http-server.host-port",
    "collector.zipkin.host-port",
    "admin.http.host-port",
    "collector.grpc-server.host-port",
    "collector.http-server.host-port",
    "http-server.host-port",
    "processor.jaeger-binary.server-host-port",
    "processor.jaeger-compact.server-host-port",
    "processor.zipkin-compact.server-host-port",
    "query.grpc-server.host-port",
]


def as_zipkin(span: Span) -> Json:
    tags = {
        key: str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in span.attributes.items()
    }
    return ({"parentId": span.parent} if span.parent else {}) | {
        "traceId": span.trace,
        "id": span.id,
        "name": span.name,
        "timestamp": span.start_ns // 1000,
        "duration": (span.end_ns - span.start_ns) // 1000,
        "localEndpoint": {"serviceName": span.service},
        "tags": tags,
    }


class Jaeger(Processes):
    """Nothing runs until `start`."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        first = free_ports(len(LISTENERS))
        self._addresses = [f"127.0.0.1:{first + offset}" for offset in range(len(LISTENERS))]
        self.url, self._zipkin, self._admin = (f"http://{each}" for each in self._addresses[:3])

    def start(self) -> None:
        flags = (f"--{flag}={at}" for flag, at in zip(LISTENERS, self._addresses, strict=True))
        reporter = f"--reporter.grpc.host-port={self._addresses[3]}"
        # Without this it would send its own traces to a default port.
        self.launch(
            "jaeger", "jaeger-all-in-one", *flags, reporter, env={"JAEGER_DISABLED": "true"}
        )
        wait_for("Jaeger", self._is_ready)

    def _is_ready(self) -> bool:
        self.check_running("jaeger")
        return bool(get(self._admin) and get(f"{self.url}/api/services"))

    def forward(self, spans: list[Span]) -> None:
        file = self.folder / "spans.json"
        file.write_text(json.dumps([as_zipkin(span) for span in spans]))
        run("curl", "--fail-with-body", "--json", f"@{file}", f"{self._zipkin}/api/v2/spans")

    def query(self, path: str) -> list[Json]:
        return json.loads(get(f"{self.url}/api/{path}") or "{}").get("data") or []

    def photograph(self, trace_id: str, file: Path) -> str:
        """Saves a picture of the trace's page, and returns its HTML."""
        return run(
            "chromium",
            *["--headless", "--no-sandbox", "--hide-scrollbars", "--virtual-time-budget=20000"],
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={self.folder / 'browser'}",
            *["--window-size=1200,1060", f"--screenshot={file}", "--dump-dom"],
            f"{self.url}/trace/{trace_id}?uiEmbed=v0&uiTimelineHideMinimap=1",
        )

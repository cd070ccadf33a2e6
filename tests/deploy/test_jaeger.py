"""One decision's trace, as a real Jaeger stores, finds and draws it."""

import json
from pathlib import Path
from urllib.parse import urlencode

from cluster import Cluster
from collector import Collector
from jaeger import Jaeger
from tools import NODES, Json, wait_for


def test_jaeger_shows_a_split_vote_with_every_node_and_its_rounds(
    cluster: Cluster, collector: Collector, tmp_path: Path
) -> None:
    cluster.start(OTEL_EXPORTER_OTLP_ENDPOINT=collector.url)
    decision = cluster.split_vote("votes", 7)
    cluster.split_vote("votes", 8)
    entered = {
        f"asymbft-{node}": cluster.call("decision", "--node", node, "--topic", "votes", 7)[0]
        for node in NODES
    }
    cluster.stop()
    trace_id, sent = decision["trace_id"], collector.trace(decision["trace_id"])

    with Jaeger(tmp_path) as jaeger:
        jaeger.start()
        jaeger.forward(collector.spans)

        def whole() -> list[Json]:
            return [t for t in jaeger.query(f"traces/{trace_id}") if len(t["spans"]) == len(sent)]

        (trace,) = wait_for("the whole trace", whole)
        tags = json.dumps({"asymbft.topic": "votes", "asymbft.sequence": "7"})
        found = jaeger.query("traces?" + urlencode({"service": "asymbft-node-2", "tags": tags}))
        assert [each["traceID"] for each in found] == [trace["traceID"]]
        page = jaeger.photograph(trace_id, tmp_path / "jaeger.png")

    def under(*parent: Json) -> list[Json]:
        wanted = [each["spanID"] for each in parent]
        return [s for s in trace["spans"] if [to["spanID"] for to in s["references"]] == wanted]

    (root,) = under()
    assert root["operationName"] == "consensus"
    rounds = {
        trace["processes"][span["processID"]]["serviceName"]: {
            each["operationName"] for each in under(span)
        }
        for span in under(root)
        if span["operationName"] == "instance"
    }
    assert rounds.keys() == entered.keys()
    for service, each in entered.items():
        # A node may decide before it has said anything in its last round.
        names = [f"round {number}" for number in range(each["rounds"])]
        assert rounds[service] in (set(names), set(names[:-1]))
    assert all(word in page for word in ["consensus", "asymbft-node-0", "round 0"])

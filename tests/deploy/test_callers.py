"""One story, told through gRPC, HTTP and Python, in which a node is killed midway."""

import base64
import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from asymbft import DecisionFact, Verifier
from callers import Failure, by_grpc, by_http, by_python
from cluster import Cluster
from tools import NODES, Json, wait_for

TOPIC, LAST = 'votes/<é "1">', 2**64 - 1
PROPOSE, WATCH = "ConsensusService/Propose", "ConsensusService/Watch"


@pytest.mark.parametrize("caller", [by_grpc, by_http, by_python])
def test_the_same_calls_get_the_same_answers_though_a_node_is_killed(
    cluster: Cluster, caller: Callable[[str, str, Json], Iterator[Json]]
) -> None:
    def stream(node: int, method: str, **request: object) -> Iterator[Json]:
        return caller(cluster.endpoint(NODES[node]), method, request)

    def call(node: int, method: str, **request: object) -> Json:
        (answer,) = stream(node, method, **request)
        return answer

    def vote(node: int, value: bool = False) -> Json:
        return dict(call(node, PROPOSE, topic=TOPIC, sequence=LAST, value=value)["decision"])

    def submit(node: int, payload: bytes) -> str:
        encoded = base64.b64encode(payload).decode()
        return str(call(node, "LogService/Submit", payload=encoded, id=encoded)["position"])

    def log(node: int, start: int) -> Iterator[bytes]:
        for page in stream(node, "LogService/Subscribe", from_position=start):
            yield from (base64.b64decode(entry["payload"]) for entry in page["entries"])

    cluster.start()
    first = call(0, PROPOSE, topic="", sequence=0, value=True)["decision"]
    assert (first["topic"], first["sequence"], first["value"]) == ("default", "0", True)
    assert submit(0, b"\xff\0") == "0"
    decisions, entries = stream(0, WATCH, from_index=0), log(0, 0)
    assert (next(decisions)["decision"], next(entries)) == (first, b"\xff\0")

    with ThreadPoolExecutor(3) as pool:
        waiting = pool.submit(vote, 0)
        listed = "PendingService/ListPending"
        (pending,) = wait_for("the vote", lambda: call(1, listed, topic_prefix="votes/")["votes"])
        assert (pending["topic"], pending["sequence"]) == (TOPIC, str(LAST))
        assert (pending["cast"], pending["votedFalse"]) == (False, ["node-0"])
        progress = call(0, "ConsensusService/GetDecision", topic=TOPIC, sequence=LAST)
        assert not progress.get("decision") and "node-1" in progress["waitingFor"]

        cluster.kill("node-0")
        broken: list[Callable[[], object]] = [waiting.result, decisions.__next__, entries.__next__]
        broken.append(lambda: vote(0))
        for finish in broken:
            with pytest.raises(Failure, match="unavailable"):
                finish()
        assert [each["value"] for each in pool.map(vote, [1, 2, 3])] == [False] * 3

    assert [submit(1, b"\xff\0"), submit(2, b"next")] == ["0", "1"]
    assert next(log(3, 1)) == b"next"
    proof = call(1, "ProofService/ProveDecision", topic=TOPIC, sequence=LAST)
    assert Verifier.load(cluster.file).verify(json.dumps(proof)).fact == DecisionFact(
        TOPIC, LAST, False
    )

    cluster.spawn("node-0")
    (missed,) = (each["decision"] for each in islice(stream(0, WATCH, from_index=1), 1))
    assert (missed["index"], missed["value"]) == ("1", False) and vote(0, True) == missed
    with pytest.raises(Failure, match=r"invalidargument.*reserved"):
        call(1, PROPOSE, topic="log/mine", sequence=0, value=True)
    with pytest.raises(Failure, match="outofrange"):
        call(1, WATCH, from_index=9)
    with pytest.raises(Failure, match="notfound"):
        call(1, "ProofService/ProveDecision", topic=TOPIC, sequence=0)

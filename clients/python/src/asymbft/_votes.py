"""Proposes, and follows decisions and pending votes."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from ._failover import Rotation, is_final
from ._node import READ_SECONDS, Code, Node, attended
from .errors import CallError, Refused
from .v1 import consensus_pb2, pending_pb2
from .v1.consensus_pb2 import Decision, ProposeRequest, ProposeResponse, StatusResponse
from .v1.pending_pb2 import PendingVote


def _decided(node: Node, decision: Decision) -> Decision:
    if not decision.HasField("value"):
        raise node.wrong("the answer holds no decision")
    return decision


async def propose(rotation: Rotation, request: ProposeRequest) -> Decision:
    async def at(node: Node) -> Decision:
        call = node.call("ConsensusService/Propose", request, ProposeResponse)
        return _decided(node, (await attended(call, rotation.quiet)).decision)

    return await rotation.ask(at)


async def watch(rotation: Rotation, first: StatusResponse, index: int) -> AsyncGenerator[Decision]:
    """Follows the one node of `rotation`, for as long as it keeps the data that `first` names."""
    node, answer = rotation.node, consensus_pb2.WatchResponse
    while True:
        try:
            status = await node.status()
            if status.data_id != first.data_id or index > status.decisions:
                why = (
                    f"index {index} is beyond this node's next, or from before it lost its data; "
                    "each node has its own indexes, and they start over then, so start from 0"
                )
                raise Refused(node.address, Code.OUT_OF_RANGE, why)
            request = consensus_pb2.WatchRequest(from_index=index)
            decisions = node.stream("ConsensusService/Watch", request, answer, rotation.quiet)
            async with aclosing(decisions):
                async for each in decisions:
                    rotation.succeeded()
                    index = each.decision.index + 1
                    yield _decided(node, each.decision)
        except CallError as error:
            if is_final(error):
                raise
            await rotation.failed(error)


async def pending(node: Node, topic_prefix: str) -> list[PendingVote]:
    request = pending_pb2.ListPendingRequest(topic_prefix=topic_prefix, page_size=1000)
    method, answer = "PendingService/ListPending", pending_pb2.ListPendingResponse
    # A node that restarts between two pages starts the list over.
    votes: dict[tuple[str, int], PendingVote] = {}
    while True:
        page = await node.call(method, request, answer, READ_SECONDS)
        votes |= {(vote.topic, vote.sequence): vote for vote in page.votes}
        if not page.next_page_token:
            return list(votes.values())
        request.page_token = page.next_page_token


async def watch_pending(rotation: Rotation, topic_prefix: str) -> AsyncGenerator[list[PendingVote]]:
    request = pending_pb2.WatchPendingRequest(topic_prefix=topic_prefix)
    method, answer = "PendingService/WatchPending", pending_pb2.WatchPendingResponse
    while True:
        votes = rotation.node.stream(method, request, answer, rotation.quiet)
        try:
            async with aclosing(votes):
                async for each in votes:
                    rotation.succeeded()
                    yield [each.vote]
        except CallError as error:
            if is_final(error):
                raise
            await rotation.failed(error)

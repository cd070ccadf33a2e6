"""Writes and reads the log, at whichever node can."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress

from ._failover import Rotation, is_final
from ._node import QUIET_SECONDS, Code, Node, attended
from .errors import CallError
from .v1 import log_pb2
from .v1.log_pb2 import Entry, SubscribeRequest, SubscribeResponse


class _Slow(Exception):
    """The node keeps the caller waiting, and another should have a try."""


async def submit(rotation: Rotation, entries: Sequence[tuple[bytes, bytes]]) -> list[int]:
    """The positions of these payloads with their ids."""
    positions: list[int] = []

    async def quiet() -> None:
        await rotation.quiet()
        if len(rotation.nodes) > 1 and rotation.node.is_connected:
            raise _Slow

    async def submit_next(node: Node) -> None:
        payload, entry_id = entries[len(positions)]
        request = log_pb2.SubmitRequest(payload=payload, id=entry_id)
        call = node.call("LogService/Submit", request, log_pb2.SubmitResponse)
        positions.append((await attended(call, quiet)).position)

    async def submit_rest(node: Node) -> None:
        rest, answer = entries[len(positions) :], log_pb2.SubmitStreamResponse
        requests = (log_pb2.SubmitStreamRequest(payload=each[0], id=each[1]) for each in rest)
        async with aclosing(
            node.stream("LogService/SubmitStream", requests, answer, quiet)
        ) as ours:
            try:
                while len(positions) < len(entries):
                    positions.append((await anext(ours)).position)
            except CallError as error:
                # grpcio puts this in place of the cause, if it was writing when the stream ended.
                if error.code is not Code.INTERNAL:
                    raise
                await submit_next(node)

    while (before := len(positions)) < len(entries):
        try:
            await (submit_next if len(entries) - before == 1 else submit_rest)(rotation.node)
        except _Slow:
            rotation.advance()
        except CallError as error:
            if is_final(error):
                raise
            if len(positions) > before:
                rotation.succeeded()
            await rotation.failed(error)
    return positions


async def subscribe(rotation: Rotation, position: int) -> AsyncGenerator[Sequence[Entry]]:
    async def look_around() -> None:
        """A node that is frozen, or cut off from its peers, looks just like a quiet log."""
        await rotation.quiet()
        if len(rotation.nodes) > 1:
            have = await asyncio.gather(*(_has_entry(node, position) for node in rotation.nodes))
            if any(have) and not have[rotation.nodes.index(rotation.node)]:
                rotation.succeeded()
                rotation.node = rotation.nodes[have.index(True)]
                raise _Slow

    cursor = b""
    while True:
        request = SubscribeRequest(from_position=position, cursor=cursor)
        pages = rotation.node.stream(
            "LogService/Subscribe", request, SubscribeResponse, look_around
        )
        try:
            async with aclosing(pages):
                async for page in pages:
                    rotation.succeeded()
                    if page.entries:
                        position, cursor = page.entries[-1].position + 1, page.cursor or cursor
                        yield page.entries
        except _Slow:
            continue
        except CallError as error:
            await rotation.failed(error)


async def _has_entry(node: Node, position: int) -> bool:
    with suppress(CallError, TimeoutError):
        log = (await asyncio.wait_for(node.status(), QUIET_SECONDS)).log
        return log.oldest_position <= position < log.length
    return False

"""When to try another node, when to try again, and when to give up."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from ._node import Code, Node, abandon
from .errors import CallError, OtherHistory, Removed, Unreachable

T = TypeVar("T")

PAUSE_SECONDS = 0.1


def is_passing(error: CallError) -> bool:
    return isinstance(error, Unreachable) or error.code is Code.RESOURCE_EXHAUSTED


def is_final(error: CallError) -> bool:
    """Whether another node would say the same."""
    return not (is_passing(error) or isinstance(error, Removed))


def telling(error: CallError) -> int:
    """Ranks errors by how far the call got."""
    if isinstance(error, Unreachable | Removed):
        return int(isinstance(error, Unreachable))
    return {Code.UNIMPLEMENTED: 2, Code.NOT_FOUND: 3, Code.FAILED_PRECONDITION: 5}.get(
        error.code, 4
    )


class Rotation:
    """Takes the nodes in turn. Once all have failed, it tries them again for `retry_for`."""

    def __init__(self, nodes: Sequence[Node], retry_for: float) -> None:
        self.nodes, self.node, self._retry_for = nodes, nodes[0], retry_for
        self._failures: list[CallError] = []
        self._failing_since: float | None = None

    def succeeded(self) -> None:
        self._failures, self._failing_since = [], None

    async def quiet(self) -> None:
        """A node that keeps a call open has not failed."""
        if self.node.is_connected:
            self.succeeded()

    def advance(self) -> None:
        self.node = self.nodes[(self.nodes.index(self.node) + 1) % len(self.nodes)]

    async def failed(self, error: CallError) -> None:
        """Moves on, or raises the most telling of the errors."""
        if isinstance(error, OtherHistory):
            raise error from None
        self._failures.append(error)
        if len(self._failures) == len(self.nodes):
            failures, self._failures = self._failures, []
            self._failing_since = self._failing_since or time.monotonic()
            is_late = time.monotonic() - self._failing_since >= self._retry_for
            if is_late or not any(map(is_passing, failures)):
                raise max(failures, key=telling) from None
            await asyncio.sleep(PAUSE_SECONDS)
        self.advance()

    async def ask(self, question: Callable[[Node], Awaitable[T]]) -> T:
        """The first answer, or a refusal that is final."""
        while True:
            try:
                return await question(self.node)
            except CallError as error:
                if is_final(error):
                    raise
                await self.failed(error)


async def race(
    nodes: Sequence[Node], call: Callable[[Node], Awaitable[T]], head_start: float = 0
) -> T:
    """The first answer. The next node is asked too when one fails or has had its head start."""
    unasked, failures = list(nodes), []
    running: set[asyncio.Future[T]] = set()
    try:
        while unasked or running:
            if unasked:
                running.add(asyncio.ensure_future(call(unasked.pop(0))))
            patience = head_start if unasked else None
            ended, _ = await asyncio.wait(running, timeout=patience, return_when="FIRST_COMPLETED")
            for task in ended:
                running.remove(task)
                try:
                    return task.result()
                except CallError as error:
                    if error.code is Code.INVALID_ARGUMENT or isinstance(error, OtherHistory):
                        raise
                    failures.append(error)
        raise max(failures, key=telling)
    finally:
        abandon(running)

"""The client for code without asyncio. It runs the other one in a thread."""

import asyncio
import functools
import os
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from .aio import AsyncClient
from .endpoint import Endpoint, Tls

P = ParamSpec("P")
T = TypeVar("T")

_starting = threading.Lock()


@functools.cache
def _loop_of(_process: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="asymbft", daemon=True).start()
    return loop


def _wait(work: Coroutine[Any, Any, T], loop: asyncio.AbstractEventLoop) -> T:
    future = asyncio.run_coroutine_threadsafe(work, loop)
    try:
        return future.result()
    finally:
        future.cancel()


def _call(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    @functools.wraps(method)
    def call(client: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return _wait(method(client._inner, *args, **kwargs), client._loop)

    return call


def _stream(
    method: Callable[Concatenate[AsyncClient, P], AsyncGenerator[T]],
) -> Callable[Concatenate["Client", P], Generator[T]]:
    @functools.wraps(method)
    def stream(client: "Client", /, *args: P.args, **kwargs: P.kwargs) -> Generator[T]:
        # When this is closed or dropped, so is `items`, which the loop then finalizes.
        items = method(client._inner, *args, **kwargs)

        async def read() -> T:
            return await anext(items)

        while True:
            yield _wait(read(), client._loop)

    return stream


class Client:
    """An `AsyncClient` whose calls block. Threads may share it."""

    def __init__(
        self, *endpoints: str | Endpoint, tls: Tls | None = None, retry_for: float = 10
    ) -> None:
        self._inner = AsyncClient(*endpoints, tls=tls, retry_for=retry_for)
        with _starting:
            self._loop = _loop_of(os.getpid())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    close = _call(AsyncClient.close)
    propose = _call(AsyncClient.propose)
    decision = _call(AsyncClient.decision)
    progress = _call(AsyncClient.progress)
    status = _call(AsyncClient.status)
    watch = _stream(AsyncClient.watch)
    pending = _call(AsyncClient.pending)
    watch_pending = _stream(AsyncClient.watch_pending)
    submit = _call(AsyncClient.submit)
    submit_many = _call(AsyncClient.submit_many)
    subscribe = _stream(AsyncClient.subscribe)
    prove_decision = _call(AsyncClient.prove_decision)
    prove_entry = _call(AsyncClient.prove_entry)
    prove_log = _call(AsyncClient.prove_log)

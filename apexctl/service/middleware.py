"""What happens around every request, whichever way it ends."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_LINGER_SECONDS = 5


class Counting:
    """Tells `count` the status of each answer at `path`, and the seconds that it took."""

    def __init__(self, app: ASGIApp, path: str, count: Callable[[int, float], None]) -> None:
        self.app, self.path, self.count = app, path, count

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start" and scope["path"] == self.path:
                self.count(message["status"], time.perf_counter() - start)
            await send(message)

        await self.app(scope, receive, sending)


class Lingering:
    """Sends an early answer at once, and then discards the rest of the body for a while.

    Closing a socket that has unread data resets it, and the client would report a broken pipe instead of our message.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        unread = scope.get("method") == "POST"

        async def receiving() -> Message:
            nonlocal unread
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def sending(message: Message) -> None:
            if unread and message["type"] == "http.response.body" and not message.get("more_body"):
                await send({**message, "more_body": True})
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LINGER_SECONDS):
                        while unread:
                            await receiving()
                message = {"type": "http.response.body"}
            await send(message)

        await self.app(scope, receiving, sending)

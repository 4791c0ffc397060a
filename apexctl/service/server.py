"""Listening on a port until a signal says to stop."""

import os
import signal
import socket
from collections.abc import Callable
from pathlib import Path

import uvicorn
from PIL import Image

from apexctl.errors import InputError
from apexctl.progress import Reporter
from apexctl.service.access import TOKEN_VARIABLE, Access, is_loopback, token_from_environment
from apexctl.service.app import build_app
from apexctl.service.limits import Limits
from apexctl.service.watched import WatchedRun

# Longer than a proxy keeps an idle connection, so that it never sends a request on one that is being closed.
_IDLE_SECONDS = 75
# A client that never reads its answer must not hold up a stop for ever.
_STOPPING_SECONDS = 300


def serve(
    folder: Path,
    host: str,
    port: int,
    rate: float,
    reporter: Reporter,
    on_ready: Callable[[str, WatchedRun], None],
    *,
    allow_no_token: bool = False,
    device: str | None = None,
    limits: Limits = Limits(),  # noqa: B008  (frozen)
) -> None:
    """Answer requests until SIGTERM or SIGINT, then finish those in hand. `on_ready` gets the address."""
    token = token_from_environment()
    family, address = _resolve(host, port)
    local = is_loopback(address[0])
    if not (local or token or allow_no_token):
        raise InputError(
            f"Other machines could reach {host}, and there is no token. Set ${TOKEN_VARIABLE} to a long random text, "
            "or add --allow-no-token if something else keeps strangers out."
        )
    Image.MAX_IMAGE_PIXELS = limits.pixels  # for what Pillow sets aside as it opens a GIF or a WebP, before we see it
    run = WatchedRun(folder, rate, reporter, device)
    config = uvicorn.Config(
        build_app(run, Access(token, host if local else None), limits),
        http="h11",  # which bounds a request's headers
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=_IDLE_SECONDS,
        timeout_graceful_shutdown=_STOPPING_SECONDS,
    )
    server = uvicorn.Server(config)
    with _listen(family, address) as listener, run.watching():
        # Once it has stopped, uvicorn raises the signal again for the handler before its own. That must not kill us.
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, server.handle_exit)
        name = f"[{address[0]}]" if family == socket.AF_INET6 else address[0]
        on_ready(f"http://{name}:{listener.getsockname()[1]}", run)
        server.run([listener])


def _resolve(host: str, port: int) -> tuple[socket.AddressFamily, tuple[str, int]]:
    """One address, IPv4 if there is a choice. A name is looked up once, so what is checked is what is bound."""
    try:
        family, *_, address = min(socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM))
    except (OSError, UnicodeError) as error:
        raise InputError(f'--host "{host}" is not an address. Give one of this machine\'s, with no port.') from error
    return family, address  # type: ignore[return-value]  # an IPv6 address has two more numbers


def _listen(family: socket.AddressFamily, address: tuple[str, int]) -> socket.socket:
    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"Cannot listen on port {address[1]} of {address[0]}: {cause}. Choose another --port or --host."
        ) from error
    # Connections inherit it. Without it, an answer's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener

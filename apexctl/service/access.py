"""Who may use the service: the holders of its token, or else the programs on this machine."""

import hashlib
import hmac
import ipaddress
import os
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from fastapi import HTTPException, Request

from apexctl.errors import InputError

TOKEN_VARIABLE = "APEXCTL_TOKEN"


def token_from_environment() -> str | None:
    """The token, without the line end that a secrets file leaves on it. An empty one is none."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not re.fullmatch("[!-~]*", token):
        raise InputError(
            f"${TOKEN_VARIABLE} holds a space or a character outside ASCII, which clients cannot send in a header. "
            "Use letters, digits and punctuation."
        )
    return token or None


def is_loopback(address: str) -> bool:
    """Whether `address` is an IP address that only this machine can reach. A name is not one."""
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Access:
    """`local_name` is the host that was asked for, if the service listens on loopback alone."""

    token: str | None = field(repr=False)
    local_name: str | None

    def check(self, request: Request) -> None:
        """Refuse a request that may not be answered."""
        if self.token:
            _check_token(request, self.token)
            return
        # With no token, any web page that is open on this machine could otherwise use the service.
        if self.local_name is not None:
            _check_host(request, self.local_name)
        if request.method == "POST" and _from_another_site(request):
            raise HTTPException(403, "A page of another site sent this request. Use the service's own page.")


def _check_token(request: Request, token: str) -> None:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    # Digests are of one length, so the time taken does not give away even the token's length.
    digests = (hashlib.sha256(text.encode()).digest() for text in (given.strip(), token))
    if not hmac.compare_digest(*digests) or scheme.lower() != "bearer":
        raise HTTPException(
            401,
            f'The token is {"wrong" if given else "missing"}. Send the header "Authorization: Bearer TOKEN", '
            f"with the service's ${TOKEN_VARIABLE}.",
            {"WWW-Authenticate": "Bearer"},
        )


def _check_host(request: Request, local_name: str) -> None:
    """A site can point its own name at 127.0.0.1 (DNS rebinding), but its pages still send that name."""
    try:
        name = urlsplit("//" + request.headers.get("host", "localhost")).hostname or ""
    except ValueError:
        name = ""
    if name not in ("localhost", local_name.lower()) and not is_loopback(name):
        raise HTTPException(
            403,
            f'With no token, the service answers only as localhost, and this request is for "{name}". '
            f"Behind a proxy, set ${TOKEN_VARIABLE}.",
        )


def _from_another_site(request: Request) -> bool:
    """Only browsers send these headers, and a page cannot change them."""
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("host")

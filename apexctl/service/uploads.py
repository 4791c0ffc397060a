"""From a request's body to the files in it. They stay in memory: nothing is written, and no name is ever opened."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import unquote

from fastapi import HTTPException, Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from apexctl.service.limits import Limits, too_many_images

_ENCODED_NAME = b"filename*=utf-8''"


@dataclass(frozen=True)
class Upload:
    """One file. A bare body has no name."""

    name: str | None
    content: bytes

    @property
    def shown_as(self) -> str:
        return self.name or "The body"


async def read_uploads(request: Request, limits: Limits, hold: Callable[[int], None]) -> list[Upload]:
    """The body as one file, or the files of a form. `hold` is told of each piece before it is kept."""
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise HTTPException(415, "The body has a Content-Encoding. Send the image's bytes as they are.")
    kind, options = parse_options_header(request.headers.get("content-type"))
    body = await _read_body(request, limits, hold)
    if kind.strip() != b"multipart/form-data":  # curl calls any body a URL-encoded form, so no other type is believed
        return [Upload(None, body)]
    return await asyncio.to_thread(_Form(limits).read, body, options.get(b"boundary", b""))


async def _read_body(request: Request, limits: Limits, hold: Callable[[int], None]) -> bytes:
    _check_size(int(request.headers.get("content-length", 0)), limits)
    body = bytearray()
    try:
        async with asyncio.timeout(limits.body_seconds):
            async for piece in request.stream():
                _check_size(len(body) + len(piece), limits)  # a chunked body declares no length
                hold(len(piece))
                body += piece
        return bytes(body)
    except TimeoutError:
        message = f"The body did not arrive within {limits.body_seconds:g} s. Send less at a time."
        raise HTTPException(408, message, {"Connection": "close"}) from None
    finally:
        body.clear()  # a refusal's traceback would keep it


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.body_bytes:
        raise HTTPException(
            413, f"The body is over the limit of {limits.body_bytes / 1e6:g} MB. Send fewer or smaller images."
        )


class _Form:
    """Starlette's own reader spools to disk, and passes over the last file of a form that is cut short."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._ended = limits, False
        self._files: list[Upload] = []
        self._headers: dict[bytes, bytes] = {}
        self._field, self._value, self._content = bytearray(), bytearray(), bytearray()

    def read(self, body: bytes, boundary: bytes) -> list[Upload]:
        if not boundary:
            raise HTTPException(400, "The form's Content-Type gives no boundary. Let your client set that header.")
        try:
            MultipartParser(
                boundary,
                {
                    "on_header_field": lambda data, start, end: self._field.extend(data[start:end]),
                    "on_header_value": lambda data, start, end: self._value.extend(data[start:end]),
                    "on_part_data": lambda data, start, end: self._content.extend(memoryview(data)[start:end]),
                    "on_header_end": self._end_header,
                    "on_part_end": self._end_part,
                    "on_end": self._end,
                },
            ).write(body)
        except FormParserError as error:
            raise HTTPException(400, f"The body is not a well-made multipart form: {error}.") from error
        if not self._ended:
            raise HTTPException(400, "The form is cut short: it has no closing boundary. Send it again.")
        if not self._files:
            raise HTTPException(422, "The form holds no file. Add one, as with curl -F images=@photo.jpg.")
        return self._files

    def _end_header(self) -> None:
        self._headers[bytes(self._field).lower()] = bytes(self._value)
        self._field.clear()
        self._value.clear()

    def _end_part(self) -> None:
        if len(self._files) == self._limits.images:
            raise too_many_images(self._limits)
        self._files.append(Upload(_file_name(self._headers.get(b"content-disposition", b"")), bytes(self._content)))
        self._headers.clear()
        self._content.clear()

    def _end(self) -> None:
        self._ended = True


def _file_name(disposition: bytes) -> str:
    """The name that the client gave. A field that is no file is refused, lest an option be passed over in silence."""
    if (start := disposition.lower().find(_ENCODED_NAME)) >= 0:  # .NET sends a name outside ASCII in this way
        return unquote(disposition[start + len(_ENCODED_NAME) :].partition(b";")[0].strip())
    options = parse_options_header(disposition)[1]
    if b"filename" not in options:
        field = options.get(b"name", b"").decode(errors="replace")
        raise HTTPException(
            422,
            f'The form\'s field "{field}" is not a file. Send images as files, as with curl -F images=@photo.jpg, '
            "and options in the address, as in /predict?false_alarm_rate=0.1.",
        )
    # Browsers and curl write a quotation mark as %22.
    return options[b"filename"].decode(errors="backslashreplace").replace("%22", '"')

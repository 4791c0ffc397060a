"""The shapes of requests and answers, from which the OpenAPI description is made."""

from dataclasses import fields
from typing import Any, Literal, get_type_hints

from pydantic import BaseModel, ConfigDict, Field, create_model

from apexctl.run.checks import Check
from apexctl.runtime.detector import Verdict
from apexctl.service.limits import Limits


class _Closed(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Options(_Closed):
    """A misspelt option is refused: ignoring it would give verdicts at a rate that nobody chose."""

    false_alarm_rate: float = Field(
        None,  # type: ignore[assignment]  # an address can leave it out, but has no way to write null
        gt=0,
        lt=1,
        description="The share of known images to flag. The default is the service's, which /health gives.",
    )
    maps: bool = Field(False, description="Give each row a `map`. It needs a run of the defects recipe.")


def _verdict_fields() -> dict[str, Any]:
    types = get_type_hints(Verdict)
    return {field.name.rstrip("_"): (types[field.name], ...) for field in fields(Verdict) if field.repr}


# Made from `Verdict`, so that the description cannot fall behind the rows.
Row = create_model(
    "Prediction",
    __base__=_Closed,
    __doc__="A row of `apexctl predict --json`. `path` is the file's name in the form.",
    **_verdict_fields(),
    map=(str | None, Field(None, description="If asked for: the picture with its heat, as a data URI of a JPEG.")),
)


class Predictions(_Closed):
    identity: str = Field(description="Of the detector that gave all of these verdicts.")
    false_alarm_rate: float
    predictions: list[Row] = Field(description="A row for each image, page or frame, in the order sent.")  # type: ignore[valid-type]


class Run(_Closed):
    folder: str
    identity: str = Field(description="Changes when the model or its calibration does.")
    classes: list[str]
    calibration_images: int
    false_alarm_rate: float = Field(description="For requests that give none.")
    maps: bool = Field(description="Whether the run can give maps.")
    failed_checks: list[Check]
    reload_error: str | None = Field(description="Why the folder's present detector is not the one that answers.")


class Health(_Closed):
    status: Literal["ok", "warning"] = Field(description="A warning is for a failed check or a failed reload.")
    version: str | None = None
    run: Run | None = Field(None, description="Left out for a caller without the token.")


class Refusal(_Closed):
    detail: str = Field(description="The cause and the way out.")


_FILE = {"type": "string", "format": "binary", "contentMediaType": "application/octet-stream"}


def upload_body(limits: Limits) -> dict[str, Any]:
    """The OpenAPI request body of /predict, which reads its own so as to bound it."""
    files = {"type": "array", "items": _FILE, "minItems": 1, "maxItems": limits.images}
    form = {"type": "object", "properties": {"images": files}, "required": ["images"]}
    return {
        "required": True,
        "description": "One image file's bytes, or a form of files. A path or a URL is never opened.",
        "content": {"application/octet-stream": {"schema": _FILE}, "multipart/form-data": {"schema": form}},
    }


def refusals(limits: Limits, *statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI responses for these statuses."""
    meanings = {
        400: "The form is malformed or cut short.",
        401: "The token is missing or wrong.",
        403: "There is no token, and the request names another host or comes from another site's page.",
        408: f"The body took over {limits.body_seconds:g} s to arrive.",
        413: f"Over {limits.body_bytes / 1e6:g} MB, {limits.images} images or {limits.pixels / 1e6:g} megapixels.",
        415: "The body has a Content-Encoding, or is deflated DICOM.",
        422: "An option cannot be used, or no image can be read.",
        503: f"{limits.queued_requests} requests or {limits.held_bytes / 1e6:g} MB are already in hand. Try again.",
    }
    return {status: {"model": Refusal, "description": meanings[status]} for status in statuses}

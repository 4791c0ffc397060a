"""The service's routes."""

import asyncio
import base64
import hashlib
import re
from collections.abc import Awaitable
from importlib.resources import files
from typing import Annotated, Any, TypeVar

from fastapi import Depends, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from apexctl.documents import to_json
from apexctl.run.checks import failed
from apexctl.service import schema
from apexctl.service.access import Access
from apexctl.service.judging import Workers, refuse_if_none_was_read
from apexctl.service.limits import Capacity, Limits
from apexctl.service.metrics import Metrics
from apexctl.service.middleware import Counting, Lingering
from apexctl.service.uploads import read_uploads
from apexctl.service.watched import WatchedRun
from apexctl.version import __version__

Result = TypeVar("Result")

_GONE = 499  # what proxies log for a client that left before its answer


def build_app(run: WatchedRun, access: Access, limits: Limits) -> ASGIApp:
    """The whole service, as an ASGI application."""
    capacity, workers = Capacity(limits), Workers(limits)
    metrics = Metrics(run, capacity)
    page = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    # The service calls nobody. FastAPI's pages of documentation would load their scripts from a CDN.
    app = FastAPI(
        title="apexctl",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        telemetry={"auto_configure": False, "tracing": False, "metrics": False, "logs": False},
    )
    app.add_exception_handler(RequestValidationError, _refuse_options)
    app.add_exception_handler(ClientDisconnect, lambda *_: Response(status_code=_GONE))

    async def admit(request: Request) -> None:
        access.check(request)

    # HTTPBearer only puts the token in the OpenAPI description.
    guarded = [Depends(admit), *([Depends(HTTPBearer(auto_error=False))] if access.token else [])]
    barred = 401 if access.token else 403

    @app.post(
        "/predict",
        operation_id="predict",
        dependencies=guarded,
        response_model=schema.Predictions,
        responses=schema.refusals(limits, 400, barred, 408, 413, 415, 422, 503),
        openapi_extra={"requestBody": schema.upload_body(limits)},
    )
    async def predict(request: Request, options: Annotated[schema.Options, Query()]) -> Response:
        """A verdict for each image. Among readable files, an unreadable one gets a row with the verdict `error`."""
        capacity.check_queue()
        with capacity.memory() as hold:
            uploads = await read_uploads(request, limits, hold)
            detector, rate = run.detector, options.false_alarm_rate or run.rate
            with capacity.place_in_queue():
                answers = await _while_connected(request, workers.judge(detector, uploads, rate, options.maps, hold))
        metrics.count_verdicts(detector.identity, (answer.verdict for answer in answers))
        refuse_if_none_was_read(answers)
        rows = [answer.row() for answer in answers]
        return _json({"identity": detector.identity, "false_alarm_rate": rate, "predictions": rows})

    @app.get(
        "/health",
        operation_id="health",
        response_model=schema.Health,
        responses=schema.refusals(limits, barred),
        openapi_extra={"security": [{}, {"HTTPBearer": []}]} if access.token else None,
    )
    async def health(request: Request) -> Response:
        """Which run answers. A load balancer's probe, which has no token, is told only the status."""
        described = _health(run)
        if access.token and "authorization" not in request.headers:
            return _json({"status": described["status"]})
        access.check(request)
        return _json(described)

    @app.get(
        "/metrics",
        operation_id="metrics",
        dependencies=guarded,
        response_class=Response,  # with PlainTextResponse, refusals too would be described as text
        responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}} | schema.refusals(limits, barred),
    )
    def prometheus() -> Response:
        """Counts, latency, and the share flagged and the drift among the latest images, for Prometheus."""
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @app.get("/", include_in_schema=False)
    async def home() -> Response:
        return HTMLResponse(page, headers={"Content-Security-Policy": _policy(page)})

    return Lingering(Counting(app, "/predict", metrics.count_request))


def _json(document: Any) -> Response:
    return Response(to_json(document), media_type="application/json", headers={"X-Content-Type-Options": "nosniff"})


def _health(run: WatchedRun) -> dict[str, Any]:
    detector, error = run.detector, run.error
    return {
        "status": "warning" if failed(detector.checks) or error else "ok",
        "version": __version__,
        "run": {
            "folder": run.folder,
            "identity": detector.identity,
            "classes": detector.classes,
            "calibration_images": len(detector.calibration),
            "false_alarm_rate": run.rate,
            "maps": detector.run.has_maps,
            "failed_checks": failed(detector.checks),
            "reload_error": error,
        },
    }


async def _while_connected(request: Request, work: Awaitable[Result]) -> Result:
    """The result of `work`, which is dropped if the client leaves: under overload, clients give up and ask again."""
    working, leaving = asyncio.ensure_future(work), asyncio.ensure_future(request.receive())
    try:
        await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
        if not working.done():
            raise ClientDisconnect
        return working.result()
    finally:
        working.cancel()
        leaving.cancel()


async def _refuse_options(request: Request, error: Any) -> Response:
    problems = "; ".join(f'"{each["loc"][-1]}": {each["msg"].lower()}' for each in error.errors())
    detail = f"An option cannot be used ({problems}). An example is /predict?false_alarm_rate=0.05&maps=true."
    return JSONResponse({"detail": detail}, 422)


def _policy(page: str) -> str:
    """A Content-Security-Policy under which the page runs its own script and style, and reaches only this service."""
    rules = ["default-src 'none'", "connect-src 'self'", "img-src data: blob:", "frame-ancestors 'none'"]
    for tag, code in re.findall(r"<(script|style)>(.*?)</\1>", page, re.DOTALL):
        rules.append(f"{tag}-src 'sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}'")
    return "; ".join(rules)

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from apexctl.cli.options import common_options, device_option
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import remark, say, show_json
from apexctl.errors import import_extra
from apexctl.locations import run_folder

if TYPE_CHECKING:
    from apexctl.service.watched import WatchedRun


@click.command("serve")
@click.option("--host", default="127.0.0.1", show_default=True, help="Beyond loopback, it needs $APEXCTL_TOKEN.")
@click.option("--port", type=click.IntRange(0, 65535), default=8000, show_default=True, help="0 takes a free one.")
@click.option(
    "--false-alarm-rate", "rate", type=float, default=0.05, show_default=True, help="For requests that give none."
)
@click.option("--allow-no-token", is_flag=True, help="Listen beyond loopback with no token.")
@device_option
@common_options
def command(
    host: str, port: int, rate: float, allow_no_token: bool, device: str | None, run: Path | None, as_json: bool
) -> None:
    """Give verdicts over HTTP, and on a page that takes dropped pictures."""
    for module in ("fastapi", "uvicorn", "python_multipart", "prometheus_client"):
        import_extra(module, "serve", "`apexctl serve`")
    from apexctl.service.server import serve

    def announce(url: str, served: "WatchedRun") -> None:
        if as_json:
            show_json({"url": url, "run": served.folder, "identity": served.detector.identity})
        else:
            say(f"Serving {served.folder} at {url}", "bold")
        sys.stdout.flush()
        remark(f"Next: open {url} in a browser, or: curl -F images=@photo.jpg {url}/predict", "dim")

    serve(run_folder(run), host, port, rate, TerminalReporter(), announce, allow_no_token=allow_no_token, device=device)
    remark("Stopped.")

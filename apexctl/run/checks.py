"""What testing a run's detector found."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Literal

from apexctl.errors import InputError
from apexctl.run.files import CHECKS
from apexctl.run.record import Run
from apexctl.storage import RESTORE, read_json, write_json


@dataclass(frozen=True)
class Check:
    """`finding` is a sentence with the figure in it, and `images` names those that are to blame."""

    name: str
    status: Literal["passed", "failed", "not possible"]
    finding: str
    way_out: str = ""
    figure: float | None = None
    images: list[str] = field(default_factory=list)


def write_checks(run: Run, checks: Iterable[Check]) -> None:
    write_json(run.folder / CHECKS, {"identity": run.identity, "checks": [asdict(check) for check in checks]})


def read_checks(run: Run) -> list[Check]:
    """Empty for a run that has not been checked."""
    path = run.folder / CHECKS
    if not path.exists():
        return []
    document = read_json(path)
    if not isinstance(document, dict) or document.get("identity") != run.identity:
        raise InputError(f"{path} is damaged, or belongs to another run. {RESTORE}")
    return [Check(**check) for check in document["checks"]]

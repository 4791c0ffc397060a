"""What testing a run's detector found."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Literal, NamedTuple

from apexctl.errors import InputError
from apexctl.run.files import CHECKS
from apexctl.run.record import Run
from apexctl.storage import read_json, write_json

Status = Literal["passed", "failed", "not possible"]


class Outcome(NamedTuple):
    """A `Check` before it has its name."""

    status: Status
    finding: str
    way_out: str = ""
    figure: float | None = None
    images: Sequence[str] = ()


@dataclass(frozen=True)
class Check:
    """`finding` is a sentence with the figure in it, and `images` names those that are to blame."""

    name: str
    status: Status
    finding: str
    way_out: str = ""
    figure: float | None = None
    images: Sequence[str] = ()


def failed(checks: Iterable[Check]) -> list[Check]:
    return [check for check in checks if check.status == "failed"]


def write_checks(run: Run, checks: Iterable[Check]) -> None:
    write_json(run.folder / CHECKS, {"identity": run.identity, "checks": [asdict(check) for check in checks]})


def is_checked(run: Run) -> bool:
    """False too if the stored checks are damaged, since checking again mends them."""
    try:
        return bool(read_checks(run))
    except InputError:
        return False


def read_checks(run: Run) -> list[Check]:
    """Empty for a run that has not been checked."""
    path = run.folder / CHECKS
    if not path.exists():
        return []
    document = read_json(path)
    with suppress(KeyError, TypeError):
        if document["identity"] == run.identity:
            return [Check(**check) for check in document["checks"]]
    raise InputError(f"{path} is damaged, or belongs to another run. `apexctl train` checks the detector anew.")

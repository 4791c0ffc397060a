"""A run's calibration: the scores of known images that it never learnt from, and which images those were."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apexctl.embeddings import Arrays, Embeddings
from apexctl.errors import InputError
from apexctl.method.statistics.calibration import Scores
from apexctl.run.files import CALIBRATION, CHECKS
from apexctl.run.record import Run
from apexctl.storage import StoredArrays, remove, write_arrays

Method = Literal["held-out", "cross-fit"]


@dataclass(frozen=True)
class Calibration:
    """`scores` rise. `identity` is equal only for detectors that give the same scores and the same p-values."""

    scores: Scores
    method: Method
    identity: str


class CalibrationImages(NamedTuple):
    """All that a refitted scorer needs to be calibrated again, with a row for each image."""

    names: Sequence[str]
    digests: Sequence[str]
    embeddings: Arrays


def _identity(run: Run, scores: Scores) -> str:
    return hashlib.sha256(run.identity.encode() + scores.tobytes()).hexdigest()[:32]


def write_calibration(
    run: Run, scores: Scores, method: Method, images: CalibrationImages, foreign: NDArray[np.bool_] | None = None
) -> None:
    """Replace the calibration in one step. `foreign` marks those of the run's held-out images that were set aside."""
    order = np.argsort(scores, kind="stable")
    arrays: dict[str, NDArray[Any]] = {"scores": scores[order]} | images.embeddings[order].named()
    listed = [[images.names[row], images.digests[row]] for row in order]
    notes = {"method": method, "identity": _identity(run, arrays["scores"]), "images": listed}
    remove(run.folder / CHECKS)  # they were of the calibration that this one replaces
    write_arrays(run.folder / CALIBRATION, arrays | ({} if foreign is None else {"foreign": foreign}), notes)
    run.save("calibrate")


def bind_calibration(run: Run) -> None:
    """Tie an earlier format's calibration to its model."""
    identity, stored = read_calibration(run).identity, StoredArrays(run.folder / CALIBRATION)
    write_arrays(stored.path, stored, stored.notes | {"identity": identity})


def read_calibration(run: Run) -> Calibration:
    """Refuses a run that has none, and the calibration of any other model."""
    if not run.done("calibrate"):
        raise InputError(
            f"The run in {run.folder} is not calibrated. Run `apexctl calibrate FOLDER` first, "
            "on known images that it did not train on."
        )
    stored = StoredArrays(run.folder / CALIBRATION, only=["scores"])
    identity, notes = _identity(run, stored["scores"]), stored.notes or {}
    # Earlier formats named no model, and had no graphs.
    if notes.get("identity", None if run.record.graphs else identity) != identity:
        raise InputError(
            f"{stored.path} is damaged, or belongs to another run. Restore it from a copy, or train again with --force."
        )
    return Calibration(stored["scores"], notes.get("method", "held-out"), identity)


def count_calibration_images(run: Run) -> int:
    """With groups there are a few more scores than images, as the highest is repeated."""
    stored = StoredArrays(run.folder / CALIBRATION, only=["scores"])
    return len({name for name, _ in (stored.notes or {}).get("images", ())}) or len(read_calibration(run).scores)


def read_calibration_images(run: Run) -> CalibrationImages | None:
    """In the order of the scores. None if the calibration is of an earlier format, which kept only those."""
    read_calibration(run)
    stored = StoredArrays(run.folder / CALIBRATION)
    if "images" not in stored.notes:
        return None
    names, digests = zip(*stored.notes["images"], strict=True)
    return CalibrationImages(names, digests, Embeddings.among(stored))

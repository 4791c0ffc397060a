"""Who may write to a run folder, and how a new run takes the place of a trained one."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from apexctl.errors import InputError
from apexctl.run.files import PRODUCTS, RECORD, REPLACEMENT, SPLITS, STUDIES, K
from apexctl.storage import discard_drafts, remove

# A replacement bears these names in turn on its way into place, so that a crash at any point can be mended.
_WHOLE, _MOVING = f".{REPLACEMENT}.whole", f".{REPLACEMENT}.moving"
# `teach` builds its replacement under a name that no `train` resumes, and marks it as being of the same training.
_TAUGHT, _SAME_TRAINING = ".taught", ".same-training"


def check_free_for_run(folder: Path) -> None:
    """Refuse a folder in which a new run would replace someone else's files."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a run needs a folder. Choose another --run.")
    if not (folder / RECORD).exists():
        for name in (*PRODUCTS, SPLITS, K, REPLACEMENT):
            if (folder / name).exists():
                raise InputError(
                    f"{folder} is not a run, but holds {name}, which a run would replace. Choose another --run."
                )


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Be the only command that writes to `folder`. The lock goes with the process, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".apexctl.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(f"Another command is writing to {folder}. Wait for it, or choose another --run.") from error
    try:
        discard_drafts(folder / "*")
        discard_drafts(folder / REPLACEMENT / "*")
        remove(folder / _TAUGHT)
        _move_into_place(folder)
        yield
    finally:
        lock.release()


def put_replacement_in_place(folder: Path) -> None:
    """Give up the old run for the whole new one. It only renames and deletes, so a full disk cannot stop it."""
    (folder / REPLACEMENT).rename(folder / _WHOLE)
    _move_into_place(folder)


@contextmanager
def revising(folder: Path) -> Iterator[Path]:
    """An empty place in which to build another version of a trained run. Use it under the run's lock."""
    remove(folder / _TAUGHT)
    (folder / _TAUGHT).mkdir()
    try:
        (folder / _TAUGHT / _SAME_TRAINING).touch()
        yield folder / _TAUGHT
    finally:
        remove(folder / _TAUGHT)


def put_revision_in_place(folder: Path) -> None:
    """As `put_replacement_in_place`. Until it is called, the run is untouched."""
    (folder / _TAUGHT).rename(folder / _WHOLE)
    _move_into_place(folder)


def link(source: Path, target: Path, names: Iterable[str]) -> None:
    """Give `target` those of the files and folders that `source` has. They share their bytes where hard links exist."""

    def link_file(original: str | Path, twin: str | Path) -> None:
        try:
            os.link(original, twin)
        except OSError:
            shutil.copy2(original, twin)

    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        if (source / name).is_dir():
            shutil.copytree(source / name, target / name, copy_function=link_file)
        elif (source / name).exists() and not (target / name).exists():
            link_file(source / name, target / name)


def mend(folder: Path) -> None:
    """Finish a replacement that a crash interrupted on its way into place."""
    if (folder / _WHOLE).exists() or (folder / _MOVING).exists():
        with writing(folder):
            pass


def _move_into_place(folder: Path) -> None:
    if (folder / _WHOLE).exists():
        for name in (*PRODUCTS, K):
            remove(folder / name)
        if not (folder / _WHOLE / _SAME_TRAINING).exists():
            for result in (folder / STUDIES).glob("*.json"):  # they describe the old run, but took hours
                result.replace(result.with_suffix(".json.replaced"))
        (folder / _WHOLE).rename(folder / _MOVING)
    if (folder / _MOVING).exists():
        remove(folder / _MOVING / _SAME_TRAINING)
        for item in list((folder / _MOVING).iterdir()):
            item.replace(folder / item.name)
        remove(folder / _MOVING)  # renaming a link onto another link to the same file leaves both

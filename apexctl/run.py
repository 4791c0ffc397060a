"""The run folder: its record, its files and its lock."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, Self

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.errors import InputError
from apexctl.method.quality import RatedPrototypes
from apexctl.models.encoder import Encoder, load_encoder
from apexctl.models.heads import Head, build_head
from apexctl.recipe import Recipe, Settings
from apexctl.storage import (
    Tensors,
    checksum,
    discard_drafts,
    read_json,
    remove,
    staged,
    verify,
    write_json,
    write_tensors,
)

FORMAT = 1
Stage = Literal["select-k", "train", "calibrate"]

RECORD = "run.json"
SPLITS = "splits.json"
K = "k.safetensors"
CHECKPOINT = "checkpoint.safetensors"
LOG = "log.jsonl"
TRACKERS = "trackers"
BACKBONE = "backbone"
HEAD = "head.safetensors"
PROTOTYPES = "prototypes.safetensors"
FEATURES = "features.safetensors"
STATISTICS = "statistics.safetensors"
CALIBRATION = "calibration.safetensors"
SCORES = "scores.safetensors"
METRICS = "metrics.json"
REPORT = "report.html"
ONNX = "detector.onnx"
STUDIES = "studies"
_PRODUCTS = (CHECKPOINT, LOG, TRACKERS, BACKBONE, HEAD, PROTOTYPES, FEATURES, STATISTICS, CALIBRATION, SCORES, METRICS)
_PARTS = ("train", "calibration", "test", "left_out")


class Record(BaseModel):
    """The content of run.json."""

    format: int = FORMAT
    dataset: str
    recipe_name: str
    recipe: Recipe
    overrides: Settings
    classes: list[str]
    images: dict[str, int]
    fingerprint: str
    libraries: dict[str, str]
    stages: list[Stage] = []
    processes: int | None = None
    encoder: dict[str, Any] | None = None
    checksums: dict[str, str] = {}


@dataclass
class Run:
    folder: Path
    record: Record

    @classmethod
    def find(cls, folder: Path) -> Self | None:
        """The run in `folder`, if there is one."""
        path = folder / RECORD
        if not path.exists():
            return None
        document = read_json(path)
        version = document.get("format") if isinstance(document, dict) else None
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"{folder} has format version {version}; this release reads {FORMAT}. Upgrade apexctl.")
        try:
            return cls(folder, Record.model_validate(document))
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(
                f'{path} is damaged at "{key}". Restore it from a copy, or choose another --run.'
            ) from error

    @classmethod
    def trained(cls, folder: Path) -> Self:
        """The finished run in `folder`; a refusal names the command to run first."""
        run = cls.find(folder)
        if run is None:
            raise InputError(
                f"There is no run in {folder}. Run `apexctl train --dataset PATH_OR_NAME` first, or give --run."
            )
        if not run.done("train"):
            raise InputError(f"The run in {folder} has not finished training. Run `apexctl train` first.")
        return run

    @property
    def recipe(self) -> Recipe:
        return self.record.recipe

    @property
    def classes(self) -> list[str]:
        return self.record.classes

    @property
    def has_weights(self) -> bool:
        return self.done("train") or (self.folder / CHECKPOINT).exists()

    def done(self, stage: Stage) -> bool:
        return stage in self.record.stages

    def save(self, *finished: Stage) -> None:
        """Write the record. A stage counts as finished only from here on, after all of its files."""
        self.record.stages = list(dict.fromkeys([*self.record.stages, *finished]))
        write_json(self.folder / RECORD, self.record.model_dump(mode="json"))

    def discard_training(self) -> None:
        """Forget everything that came from training, and leave the user's own files alone."""
        self.record.stages = [stage for stage in self.record.stages if stage == "select-k"]
        self.save()
        for name in (*_PRODUCTS, REPORT, ONNX):
            remove(self.folder / name)

    def seal(self) -> None:
        """Record the checksums of the files that only make sense together."""
        paths = [self.folder / name for name in (HEAD, PROTOTYPES, FEATURES, STATISTICS)]
        paths += sorted((self.folder / BACKBONE).iterdir())
        self.record.checksums = {p.relative_to(self.folder).as_posix(): checksum(p) for p in paths if p.exists()}

    def tensors(self, name: str) -> Tensors:
        self._verify(name)
        return Tensors(self.folder / name)

    def _verify(self, name: str) -> None:
        for sealed, expected in self.record.checksums.items():
            if sealed.split("/")[0] == name:
                verify(self.folder / sealed, expected)

    def write_splits(self, splits: Splits) -> None:
        rows = {
            part: [[str(s.path.absolute()), s.name, s.label, s.digest, s.short_side] for s in getattr(splits, part)]
            for part in _PARTS
        }
        write_json(self.folder / SPLITS, rows, indent=None)

    def read_splits(self) -> Splits:
        rows = read_json(self.folder / SPLITS)
        return Splits(self.classes, *([Sample(Path(path), *rest) for path, *rest in rows[part]] for part in _PARTS))

    def write_model(self, encoder: Encoder, head: Head) -> None:
        with staged(self.folder / BACKBONE) as draft:
            encoder.backbone.save(draft)
        write_tensors(self.folder / HEAD, head.state_dict())
        self.record.encoder = encoder.description

    def read_model(self) -> tuple[Encoder, Head]:
        self._verify(BACKBONE)
        encoder = load_encoder(self.folder / BACKBONE, self.record.encoder or {})
        head = build_head(self.recipe, encoder.backbone.dim, len(self.classes))
        self.tensors(HEAD).load_into(head)
        return encoder, head.eval().requires_grad_(False)

    def write_prototypes(self, prototypes: RatedPrototypes) -> None:
        write_tensors(self.folder / PROTOTYPES, vars(prototypes))

    def read_prototypes(self) -> RatedPrototypes | None:
        """None if the run's objective has no prototypes."""
        if PROTOTYPES not in self.record.checksums:
            return None
        stored = self.tensors(PROTOTYPES)
        return RatedPrototypes(*(stored[field.name] for field in fields(RatedPrototypes)))


def check_free_for_run(folder: Path) -> None:
    """Refuse a folder in which a new run would replace someone else's files."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a run needs a folder. Choose another --run.")
    if not (folder / RECORD).exists():
        for name in (*_PRODUCTS, REPORT, ONNX, SPLITS, K):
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
        yield
    finally:
        lock.release()

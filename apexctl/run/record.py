"""A run: its record, and reading and writing its files."""

from dataclasses import dataclass, fields
from itertools import compress
from pathlib import Path
from typing import Any, Literal, Self

import torch
from pydantic import BaseModel, ValidationError
from torch import Tensor

from apexctl.data.benchmarks.catalogue import BENCHMARKS
from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.errors import InputError
from apexctl.method.quality import RatedPrototypes
from apexctl.models.encoder import Encoder, load_encoder
from apexctl.models.heads import Head, build_head
from apexctl.recipe import Recipe, Settings
from apexctl.run.files import (
    BACKBONE,
    CALIBRATION,
    CHECKPOINT,
    EXPORTS,
    FEATURES,
    HEAD,
    ONNX,
    PRODUCTS,
    PROTOTYPES,
    RECORD,
    REPLACEMENT,
    SPLITS,
    STATISTICS,
)
from apexctl.run.migration import FORMAT, migrated
from apexctl.run.writing import mend
from apexctl.storage import (
    Tensors,
    checksum,
    read_json,
    remove,
    staged,
    verify,
    write_json,
    write_tensors,
)

Stage = Literal["select-k", "train", "calibrate"]

_PARTS = ("train", "calibration", "test", "left_out")


class Record(BaseModel):
    """The content of run.json. `inherited` names the settings that are newer than the run."""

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
    inherited: list[str] = []
    processes: int | None = None
    device: str | None = None
    encoder: dict[str, Any] | None = None
    checksums: dict[str, str] = {}


@dataclass
class Run:
    folder: Path
    record: Record

    @classmethod
    def find(cls, folder: Path) -> Self | None:
        """The run in `folder`, if there is one."""
        mend(folder)
        path = folder / RECORD
        if not path.exists():
            return None
        document = read_json(path)
        version = document.get("format") if isinstance(document, dict) else None
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"{folder} has format version {version}; this release reads {FORMAT}. Upgrade apexctl.")
        try:
            return cls(folder, Record.model_validate(migrated(document) if version else document))
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(
                f'{path} is damaged at "{key}". Restore it from a copy, or choose another --run.'
            ) from error

    @classmethod
    def latest(cls, folder: Path) -> Self | None:
        """The run that training goes on with: an unfinished replacement, if there is one."""
        return cls.find(folder / REPLACEMENT) or cls.find(folder)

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

    @property
    def groups_near_copies(self) -> bool:
        """For fresh images. A run that is older than the setting never chose to do without it."""
        wanted = self.recipe.near_copies or "near_copies" in self.record.inherited
        return wanted and self.record.dataset not in BENCHMARKS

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
        for name in PRODUCTS:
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

    def exports(self) -> list[Path]:
        """The ONNX files that were made of this run and are still there."""
        listed = read_json(self.folder / EXPORTS) if (self.folder / EXPORTS).exists() else []
        paths = dict.fromkeys(path.absolute() for path in (self.folder / ONNX, *map(Path, listed)))
        return [path for path in paths if path.is_file()]

    def write_splits(self, splits: Splits) -> None:
        rows = {
            part: [
                [str(s.path.absolute()), s.name, s.label, s.digest, s.short_side, s.long_side, s.original]
                for s in getattr(splits, part)
            ]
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

    def write_features(self, readouts: Tensor, labels: Tensor, trusted: Tensor, probes: Tensor | None) -> None:
        others = ({} if trusted.all() else {"foreign": ~trusted}) | ({} if probes is None else {"probes": probes})
        write_tensors(self.folder / FEATURES, {"readouts": readouts, "labels": labels} | others)

    def read_features(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each training image: its readouts, its label, and whether it was learnt from or set aside as foreign."""
        stored = self.tensors(FEATURES)
        return stored["readouts"], stored["labels"], ~stored.get("foreign", torch.zeros_like(stored["labels"]).bool())

    def foreign(self, splits: Splits) -> list[Sample]:
        """The training and calibration images that look foreign. The run learnt from none of them."""
        held: Tensor | list[bool] = self.tensors(CALIBRATION).get("foreign", []) if self.done("calibrate") else []
        return [*compress(splits.train, ~self.read_features()[2]), *compress(splits.calibration, held)]

    def read_probes(self) -> Tensor | None:
        """In a run that judges patches: the first training images' readouts, with cross-fitted heat."""
        return self.tensors(FEATURES).get("probes")

    def write_prototypes(self, prototypes: RatedPrototypes) -> None:
        write_tensors(self.folder / PROTOTYPES, vars(prototypes))

    def read_prototypes(self) -> RatedPrototypes | None:
        """None if the run's objective has no prototypes."""
        if PROTOTYPES not in self.record.checksums:
            return None
        stored = self.tensors(PROTOTYPES)
        return RatedPrototypes(*(stored[field.name] for field in fields(RatedPrototypes)))

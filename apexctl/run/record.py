"""A run: its record, and reading and writing the files that need no torch."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, cast, get_origin

import numpy as np
from numpy.typing import NDArray

from apexctl.data.benchmarks.catalogue import BENCHMARKS
from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.data.splits.grouping import GroupedBy
from apexctl.embeddings import Arrays, Embeddings
from apexctl.errors import InputError, needing_full_install
from apexctl.method.ratings import RatedPrototypes
from apexctl.method.trial.result import Trial
from apexctl.run.files import (
    BACKBONE,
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
from apexctl.run.migration import FORMAT, from_readouts, migrated
from apexctl.run.writing import mend
from apexctl.storage import (
    RESTORE,
    StoredArrays,
    checksum,
    read_json,
    read_verified,
    remove,
    verify,
    write_arrays,
    write_json,
)

if TYPE_CHECKING:
    from apexctl.recipe import Recipe

Stage = Literal["select-k", "train", "calibrate"]
_PARTS = ("train", "calibration", "test", "left_out", "blank")


@dataclass(kw_only=True)
class Record:
    """The content of run.json, where `settings` is called "recipe".

    `inherited` names the settings that are newer than the run, and `graphs` the files that the runtime runs.
    """

    format: int = FORMAT
    dataset: str
    recipe_name: str
    settings: dict[str, Any]
    overrides: dict[str, Any]
    classes: list[str]
    images: dict[str, int]
    fingerprint: str
    libraries: dict[str, str]
    stages: list[Stage] = field(default_factory=list)
    inherited: list[str] = field(default_factory=list)
    grouped_by: GroupedBy = "content"
    processes: int | None = None
    device: str | None = None
    encoder: dict[str, Any] | None = None
    trial: dict[str, Any] | None = None
    graphs: dict[str, str] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, document: Any) -> Self:
        """Raises KeyError, TypeError or ValueError for a document that is not a record."""
        known = migrated(document)
        known = known | {"settings": known["recipe"]}
        record = cls(**{each.name: known[each.name] for each in fields(cls) if each.name in known})
        for each in fields(cls):
            if (kind := get_origin(each.type)) in (dict, list) and not isinstance(getattr(record, each.name), kind):
                raise TypeError(f'"{each.name}" is not a {kind.__name__}')
        return record

    @cached_property
    def recipe(self) -> "Recipe":
        """The settings, checked. This loads torch, which knows the objectives."""
        with needing_full_install("Reading a run's recipe"):
            from apexctl.recipe import flatten, validate

        return validate(flatten(self.settings), f"The recipe in {RECORD}")


class TrainingImages(NamedTuple):
    """A row for each training image. The run learnt from those that are `trusted`, and set the others aside."""

    embeddings: Arrays
    labels: NDArray[np.int64]
    trusted: NDArray[np.bool_]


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
            return cls(folder, Record.parse(document))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is damaged ({error}). Restore it from a copy, or choose another --run."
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
    def recipe(self) -> "Recipe":
        return self.record.recipe

    @property
    def settings(self) -> "Recipe":
        """The recipe's plain values as they are stored, without its methods, and without loading torch."""
        return cast("Recipe", SimpleNamespace(**self.record.settings))

    @property
    def trial(self) -> Trial | None:
        """What the trial on the training images found, if there was one."""
        try:
            return Trial.from_record(self.record.trial) if self.record.trial else None
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.folder / RECORD} is damaged ({error}). {RESTORE}") from error

    @property
    def trial_weights(self) -> dict[str, float]:
        """The weights of fusion's embeddings. Every refit of the scorer keeps them."""
        return self.trial.weights if self.trial else {}

    @property
    def has_classes(self) -> bool:
        """Whether it tells classes apart."""
        return len(self.classes) > 1

    @property
    def has_maps(self) -> bool:
        """Whether it shows where in an image the fault is."""
        return bool((self.record.encoder or {}).get("maps"))

    @property
    def has_graphs(self) -> bool:
        """Whether the runtime can run it without torch."""
        return self.record.graphs.keys() >= {"encoder", "scorer"}

    @property
    def identity(self) -> str:
        """Equal only for runs that give an image the same score."""
        deciding = (BACKBONE, HEAD, STATISTICS)
        checksums = {name: value for name, value in self.record.checksums.items() if name.split("/")[0] in deciding}
        return hashlib.sha256(json.dumps(checksums, sort_keys=True).encode()).hexdigest()[:32]

    @property
    def classes(self) -> list[str]:
        return self.record.classes

    @property
    def has_weights(self) -> bool:
        return self.done("train") or (self.folder / CHECKPOINT).exists()

    @property
    def groups_near_copies(self) -> bool:
        """For fresh images. A run that is older than the setting never chose to do without it."""
        wanted = self.settings.near_copies or "near_copies" in self.record.inherited
        return wanted and self.record.dataset not in BENCHMARKS

    def done(self, stage: Stage) -> bool:
        return stage in self.record.stages

    def save(self, *finished: Stage) -> None:
        """Write the record. A stage counts as finished only from here on, after all of its files."""
        self.record.stages = list(dict.fromkeys([*self.record.stages, *finished]))
        document = {"recipe" if key == "settings" else key: value for key, value in asdict(self.record).items()}
        write_json(self.folder / RECORD, document)

    def discard_training(self) -> None:
        """Forget everything that came from training, and leave the user's own files alone."""
        self.record.stages = [stage for stage in self.record.stages if stage == "select-k"]
        self.save()
        for name in PRODUCTS:
            remove(self.folder / name)

    def seal(self, *names: str) -> None:
        """Record the checksums of files or folders; by default, of all that training writes."""
        for name in names or (BACKBONE, HEAD, PROTOTYPES, FEATURES, STATISTICS):
            place = self.folder / name
            for path in sorted(place.iterdir()) if place.is_dir() else filter(Path.exists, [place]):
                self.record.checksums[path.relative_to(self.folder).as_posix()] = checksum(path)

    def verified(self, name: str) -> Path:
        """The path of a file or folder, once whatever was sealed there has been found unchanged."""
        for sealed, expected in self.record.checksums.items():
            if sealed.split("/")[0] == name:
                verify(self.folder / sealed, expected)
        return self.folder / name

    def read(self, name: str) -> bytes:
        """The content of a sealed file."""
        return read_verified(self.folder / name, self.record.checksums.get(name, ""))

    def arrays(self, name: str) -> StoredArrays:
        return StoredArrays(self.verified(name))

    def exports(self) -> list[Path]:
        """The ONNX files that were made of this run and are still there."""
        listed = read_json(self.folder / EXPORTS) if (self.folder / EXPORTS).exists() else []
        paths = dict.fromkeys(path.absolute() for path in (self.folder / ONNX, *map(Path, listed)))
        return [path for path in paths if path.is_file()]

    def write_splits(self, splits: Splits) -> None:
        rows: dict[str, Any] = {
            part: [
                [str(s.path.absolute()), s.name, s.label, s.digest, s.short_side, s.long_side, s.original]
                + ([s.group_name, s.group_id] if s.group_name or s.group_id else [])
                for s in getattr(splits, part)
            ]
            for part in _PARTS
        }
        rows["faulty"] = [
            [str(s.path.absolute()), s.name, s.label, s.digest, [str(file.absolute()) for file in s.mask]]
            for s in splits.faulty
        ]
        write_json(self.folder / SPLITS, rows, indent=None)
        self.record.grouped_by = splits.grouped_by

    def read_splits(self) -> Splits:
        rows = read_json(self.folder / SPLITS)
        parts: dict[str, Any] = {part: [Sample(Path(p), *rest) for p, *rest in rows.get(part, [])] for part in _PARTS}
        splits = Splits(self.classes, **parts, grouped_by=self.record.grouped_by)
        for path, name, label, digest, mask in rows.get("faulty", []):
            splits.faulty.append(Sample(Path(path), name, label, digest, mask=tuple(map(Path, mask))))
        if splits.fingerprint() != self.record.fingerprint:
            raise InputError(f"{self.folder / SPLITS} is damaged, or belongs to another run. {RESTORE}")
        return splits

    def write_features(self, images: TrainingImages, cross_fitted: Arrays | None) -> None:
        arrays = images.embeddings.named() | {"labels": images.labels}
        arrays |= {} if images.trusted.all() else {"foreign": ~images.trusted}
        arrays |= {f"probes.{name}": array for name, array in (cross_fitted.named() if cross_fitted else {}).items()}
        write_arrays(self.folder / FEATURES, arrays)

    def read_features(self) -> TrainingImages:
        stored = self.arrays(FEATURES)
        embeddings, labels = self.embeddings_in(stored, "", "readouts"), stored["labels"]
        assert embeddings is not None
        return TrainingImages(embeddings, labels, ~stored.get("foreign", np.zeros(len(labels), bool)))

    def read_cross_fitted(self) -> Arrays | None:
        """If the encoder learnt from the training images: the first ones' embeddings, by encoders that had not."""
        return self.embeddings_in(self.arrays(FEATURES), "probes.", "probes")

    def embeddings_in(self, stored: StoredArrays, prefix: str, old_name: str) -> Arrays | None:
        """Those whose names start with `prefix`, or that an earlier format kept as `old_name`."""
        if old_name in stored:
            return from_readouts(stored[old_name], self.record.encoder or {})
        return Embeddings.among(stored.under(prefix)) if f"{prefix}h" in stored else None

    def read_prototypes(self) -> RatedPrototypes[NDArray[Any]] | None:
        """None if the run's objective has no prototypes."""
        if PROTOTYPES not in self.record.checksums:
            return None
        stored = self.arrays(PROTOTYPES)
        return RatedPrototypes(*(stored[each.name] for each in fields(RatedPrototypes)))

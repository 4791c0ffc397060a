"""A recipe as a whole: settings that have been checked, and what follows from them."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from apexctl.errors import InputError
from apexctl.method.objectives.base import Objective, Sizes
from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.method.patches.marks import VISIBLE
from apexctl.method.scorers.registry import SCORERS
from apexctl.recipe.settings import (
    DataSettings,
    KSettings,
    ObjectiveSettings,
    ObjectiveTables,
    RuntimeSettings,
    ScoringSettings,
    TrainingSettings,
)

Settings = dict[str, Any]

DEFAULT_ENCODER = "facebook/dinov2-small"


class Recipe(
    RuntimeSettings, ScoringSettings, ObjectiveTables, ObjectiveSettings, TrainingSettings, KSettings, DataSettings
):
    @property
    def objective_class(self) -> type[Objective]:
        return OBJECTIVES[self.objective]

    def build_objective(self, sizes: Sizes) -> Objective:
        constants = getattr(self, self.objective).model_dump() if self.objective_class.constants else {}
        return self.objective_class.build(sizes, self, **constants)

    def fitting_scorers(self, classes: int = 2) -> list[str]:
        offered = (None, self.objective_class.offers, "patches" if self.patch_layers else None)
        return [
            name for name, scorer in SCORERS.items() if scorer.needs in offered and classes >= scorer.fewest_classes
        ]

    @property
    def verdict_scorer(self) -> str:
        """The recipe's scorer; or the objective's own, if the recipe names none or one that does not fit."""
        return str(self.scorer if self.scorer in self.fitting_scorers() else self.objective_class.own_scorer)

    def check_scorers(self, names: Iterable[str], classes: int = 2) -> None:
        fitting = self.fitting_scorers(classes)
        for name in (name for name in names if name not in fitting):
            why = f'There is no scorer "{name}"'
            if name in self.fitting_scorers():
                why = f"{name} needs at least two classes"
            elif name in SCORERS and SCORERS[name].needs == "patches":
                why = f"{name} needs a run of the defects recipe"
            elif name in SCORERS:
                why = f"{name} needs {SCORERS[name].needs}, which the {self.objective} objective does not give"
            raise InputError(f"{why}. These fit the run: {', '.join(fitting)}.")

    @property
    def frozen(self) -> bool:
        return self.train_blocks == 0

    @property
    def can_cross_fit(self) -> bool:
        """Whether learning is cheap enough to repeat for each fold of a calibration."""
        return self.frozen

    @property
    def needs_detail(self) -> bool:
        """Whether small marks matter, so that every pixel, shift and exposure of a picture is worth learning."""
        return bool(self.patch_layers)

    @property
    def has_fast_path(self) -> bool:
        """Whether, on a CPU, the encoder is to run in int8."""
        return self.int8 and self.frozen

    @property
    def has_trial(self) -> bool:
        """Whether a trial on the training images is to weigh fusion's embeddings."""
        return self.trial and self.verdict_scorer == "fusion"

    @property
    def learns_one_class(self) -> bool:
        """With one class there is nothing to tell apart, so the model must be of use before any training."""
        return self.frozen and self.head == "residual" and self.objective_class.takes_k

    @property
    def patch_pitch(self) -> float | None:
        """The most of a picture's own pixels that a patch may span, if the smallest defect is to be seen."""
        return self.smallest_defect and self.smallest_defect / VISIBLE

    def conflicts(self) -> dict[str, str]:
        """The settings that do not go with the others, and why."""
        if not self.patch_layers:
            given = {"frame": self.frame == "own", "smallest_defect": self.smallest_defect is not None}
            only = "{} is {!r}, which only the defects recipe takes".format
            return {key: only(key, getattr(self, key)) for key in given if given[key]}
        needed = {"frame": "own", "train_blocks": 0, "head": "residual", "objective": "apex", "encoder": None}
        needed |= {"encoder_size": None, "scorer": "patches"}
        return {
            key: f"{key} is {getattr(self, key)!r}; with patch_layers it must be {value!r}"
            for key, value in needed.items()
            if getattr(self, key) != value
        }

    @property
    def sampling_seed(self) -> int:
        return self.seed if self.subset_seed is None else self.subset_seed

    @property
    def k_encoder(self) -> tuple[str, int] | None:
        """The model and input size that choose K; None if the frozen backbone does it."""
        name = self.encoder or (self.backbone if self.frozen else DEFAULT_ENCODER)
        size = self.encoder_size or (self.image_size if self.frozen else 224)
        return None if self.frozen and (name, size) == (self.backbone, self.image_size) else (name, size)

    def essentials(self) -> Settings:
        """Every setting that affects the result, by its dotted key."""
        settings = flatten(self.model_dump(mode="json", exclude=set(RuntimeSettings.model_fields)))
        return settings | {"subset_seed": self.sampling_seed}

    def k_essentials(self) -> Settings:
        """Every setting that affects K, given the training images."""
        settings = self.model_dump(include=set(KSettings.model_fields) - {"encoder", "encoder_size"})
        encoder = self.k_encoder or (self.backbone, self.image_size)
        settings |= {"smallest_defect": self.smallest_defect} if self.smallest_defect else {}
        return settings | {"seed": self.seed, "encoder": encoder, "frame": self.frame, "int8": self.int8}

    def with_settings(self, overrides: Mapping[str, Any]) -> "Recipe":
        return validate(flatten(self.model_dump()) | implied(overrides, self.strategy), "The settings")


def flatten(table: Mapping[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in table.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def descriptions(model: type[BaseModel] = Recipe, prefix: str = "") -> dict[str, str]:
    """What each dotted key means."""
    found: dict[str, str] = {}
    for key, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            found |= descriptions(type(field.default), f"{prefix}{key}.")
        else:
            found[prefix + key] = field.description or ""
    return found


def implied(overrides: Mapping[str, Any], strategy: str | None = None) -> Settings:
    """Overrides with what they imply, over a recipe whose K is chosen by `strategy`.

    Asking for a K fixes it, and asking for a largest K frees it again. That K, and a number of epochs, are
    meant exactly.
    """
    return (
        ({"strategy": "bic"} if "k_max" in overrides and strategy == "fixed" else {})
        | ({"strategy": "fixed"} if "k" in overrides else {})
        | ({"k_limit": None} if "k_max" in overrides else {})
        | ({"min_steps": 0} if "epochs" in overrides else {})
        | dict(overrides)
    )


def validate(settings: Mapping[str, Any], what: str) -> Recipe:
    """Make a recipe from dotted keys, or list everything that is wrong with them."""
    known, problems = descriptions(), {}
    nested: Settings = {}
    for key, value in settings.items():
        if key not in known:
            similar = difflib.get_close_matches(key, known, 1) or [k for k in known if k.endswith(f".{key}")]
            problems[key] = f"{key} is not a setting" + (f'; did you mean "{similar[0]}"?' if similar else "")
            continue
        if key in ("classes", "leave_out", "trackers") and not isinstance(value, list | tuple):
            value = [name.strip() for name in str(value).split(",") if name.strip()]
        table, _, name = key.rpartition(".")
        (nested.setdefault(table, {}) if table else nested)[name] = value
    try:
        recipe = Recipe.model_validate(nested)
        problems |= recipe.conflicts()
    except ValidationError as failure:
        for error in failure.errors():
            parts = [str(part) for part in error["loc"]]
            key = parts[0] if parts[0] in known else ".".join(parts[:2])
            reason = error["msg"].replace("Input should", "it should")
            problems[key] = (
                f"{problems[key]}, or {reason}" if key in problems else f"{key} is {settings[key]!r}; {reason}"
            )
    if problems:
        lines = "".join(f"\n  {problem}" for problem in problems.values())
        raise InputError(f"{what} cannot be used (`apexctl recipes show NAME` lists every key):{lines}")
    return recipe

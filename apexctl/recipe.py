"""Recipes: every setting of a run, read from TOML and checked before any work starts."""

import difflib
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, Field, ValidationError, create_model

from apexctl.errors import InputError
from apexctl.locations import shipped_recipes
from apexctl.method.objectives.base import Objective
from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.method.scorers.registry import SCORERS
from apexctl.method.settings import Count, NonNegative, Positive, PrototypeSettings, ScorerConstants, Share, Table

Settings = dict[str, Any]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Strategy = Literal["bic", "fixed", "random-uniform", "dirichlet-noise", "shuffle-bic"]
if TYPE_CHECKING:
    ObjectiveName: TypeAlias = str
    ScorerName: TypeAlias = str
else:
    ObjectiveName, ScorerName = Literal[*OBJECTIVES], Literal[*SCORERS]

PAPER_RECIPES = ("cifar100", "cifar10", "imagenet100")
DEFAULT_ENCODER = "facebook/dinov2-small"


class DataSettings(Table):
    seed: Seed = 0
    """Seeds the splits, K, the weights, the sample order and the views."""
    subset_seed: Seed | None = None
    """Seeds which images a cap or limit keeps. Unset: `seed`."""
    classes: tuple[str, ...] = ()
    """Use only these classes."""
    leave_out: tuple[str, ...] = ()
    """Keep these classes out, for `score --ood left-out`."""
    per_class: Count | None = None
    """Most training images in a class."""
    labels: bool = True
    """False ignores the labels, and learns all the images as one class."""
    near_copies: bool = True
    """Keep near-copies of a picture in one split, and count them once in calibration."""
    path_column: str | None = None
    """In a table, the column that names the images. Unset: found by its content."""
    label_column: str | None = None
    """In a table, the column of labels, or "none". Unset: found by its name."""
    encoding: str | None = None
    """A table's text encoding, such as cp1251. Unset: Unicode, where the file shows it."""
    test_fraction: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    """Share set aside for testing, if the source has no test split."""
    calibration_fraction: Annotated[float, Field(ge=0, le=0.4)] = 0.0
    """Share set aside for calibration, if the source has no split for it."""


class KSettings(Table):
    strategy: Strategy = "bic"
    """How K is chosen."""
    k: Count = 6
    """K under the fixed strategy."""
    k_max: Count = 10
    """Largest K that BIC considers."""
    k_limit: Count | None = None
    """Where BIC still falls at `k_max`, go on as far as this. Overriding `k_max` unsets it."""
    encoder: str | None = None
    """Model whose features choose K. Unset: a frozen backbone itself, else DINOv2-small."""
    encoder_size: Count | None = None
    """Its input size. Unset: `image_size` with a frozen backbone, else 224."""
    mixture_covariance: Literal["diag", "full", "tied", "spherical"] = "diag"
    """Covariance of the mixtures."""
    pca: Annotated[int, Field(ge=0)] = 0
    """Dimensions to reduce each class to first; 0 keeps all."""


class TrainingSettings(Table):
    backbone: str = "resnet34"
    """resnet10, resnet18, resnet34, resnet50, a hub model or its folder."""
    pretrained: bool = False
    """Start a ResNet from ImageNet weights. Hub models always start trained."""
    weights: str | None = None
    """Hub name or safetensors file of a pretrained ResNet. Unset: timm/NAME.a1_in1k."""
    width: Count = 64
    """Channels in a ResNet's first stage."""
    train_blocks: Annotated[int, Field(ge=0)] | Literal["all"] = "all"
    """How many of the backbone's last blocks train; 0 freezes it."""
    image_size: Count = 32
    """The backbone's input size in pixels."""
    frame: Literal["centre", "whole"] = "centre"
    """What the backbone sees: the centre square, or all of the picture."""
    mean: tuple[float, float, float] | None = None
    """Channel means. Unset: the backbone's."""
    std: tuple[Positive, Positive, Positive] | None = None
    """Channel deviations. Unset: the backbone's."""
    head: Literal["mlp", "residual"] = "mlp"
    """The map from features h to embeddings z."""
    embedding_dim: Count = 128
    """Size of z under the MLP head."""

    epochs: Count = 500
    """Passes over the training images."""
    min_steps: Annotated[int, Field(ge=0)] = 0
    """Add epochs until there are this many steps. Overriding `epochs` resets it to 0."""
    batch_size: Annotated[int, Field(ge=2)] = 512
    """Images in a step over all processes; each gives two views."""
    optimizer: Literal["sgd", "adamw"] = "sgd"
    """SGD has Nesterov momentum 0.9."""
    learning_rate: Positive = 0.5
    """Peak rate; a cosine takes it to a thousandth."""
    warmup: Share = 0.02
    """Share of the steps over which the rate rises."""
    weight_decay: NonNegative = 1e-6
    """The optimiser's weight decay."""
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """Of the network in training. auto: mixed on CUDA, fp32 elsewhere."""

    crop_area: Annotated[float, Field(gt=0, le=1)] = 0.2
    """Least share of the image that a view keeps."""
    flip: bool = True
    """Mirror half of the views."""
    jitter: Share = 0.4
    """Strength of the colour jitter."""
    grey: Annotated[float, Field(ge=0, le=1)] = 0.2
    """Share of views made grey."""
    feature_dropout: Share = 0.0
    """With a frozen backbone, the share of features that a view drops."""


class ObjectiveSettings(PrototypeSettings):
    objective: ObjectiveName = "apex"
    """The loss."""


if TYPE_CHECKING:

    class ObjectiveTables(Table): ...

else:
    # A table of constants for each objective that has some, under the objective's name.
    ObjectiveTables = create_model(
        "ObjectiveTables",
        __base__=Table,
        **{name: (kind.constants, kind.constants()) for name, kind in OBJECTIVES.items() if kind.constants},
    )


class ScoringSettings(ScorerConstants):
    scorer: ScorerName | None = None
    """The score behind verdicts. Unset: that of the objective's paper."""


class RuntimeSettings(Table):
    """These may change when a run resumes."""

    compile: bool = False
    """Use torch.compile."""
    checkpoint_epochs: Count = 1
    """Save after this many epochs."""
    checkpoint_minutes: Positive = 10
    """Save after this long, within an epoch too."""
    trackers: tuple[str, ...] = ()
    """Accelerate trackers, such as tensorboard or wandb."""


class Recipe(
    RuntimeSettings, ScoringSettings, ObjectiveTables, ObjectiveSettings, TrainingSettings, KSettings, DataSettings
):
    @property
    def objective_class(self) -> type[Objective]:
        return OBJECTIVES[self.objective]

    def build_objective(self, k: Sequence[int], dim: int) -> Objective:
        """`k` has an entry for each class."""
        constants = getattr(self, self.objective).model_dump() if self.objective_class.constants else {}
        return self.objective_class.build(k, dim, self, **constants)

    def fitting_scorers(self, classes: int = 2) -> list[str]:
        offered = (None, self.objective_class.offers)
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
            elif name in SCORERS:
                why = f"{name} needs {SCORERS[name].needs}, which the {self.objective} objective does not give"
            raise InputError(f"{why}. These fit the run: {', '.join(fitting)}.")

    @property
    def frozen(self) -> bool:
        return self.train_blocks == 0

    @property
    def learns_one_class(self) -> bool:
        """With one class there is nothing to tell apart, so the model must be of use before any training."""
        return self.frozen and self.head == "residual" and self.objective_class.takes_k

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
        return settings | {"seed": self.seed, "encoder": self.k_encoder or (self.backbone, self.image_size)}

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


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """Read key=value pairs. A value is TOML, or else plain text; "none" unsets a key."""
    settings: Settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f'--set got "{assignment}"; it needs key=value, such as batch_size=128.')
        try:
            settings[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key] = None if text.lower() == "none" else text
    return settings


def _read(name_or_file: str) -> Settings:
    shipped = shipped_recipes()
    path = shipped.get(name_or_file, Path(name_or_file).expanduser())
    if not path.is_file():
        raise InputError(f'There is no recipe "{name_or_file}". Give a TOML file, or one of: {", ".join(shipped)}.')
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        settings = flatten(tomllib.loads("\n".join(text.splitlines())))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text, as TOML requires. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    if not settings:
        raise InputError(f'{path} sets nothing. Start it from a shipped recipe, as in: base = "frozen"')
    if (base := settings.pop("base", None)) is None:
        return implied(settings)
    if str(base) not in shipped:
        raise InputError(f'{path} has base "{base}"; it must be one of: {", ".join(shipped)}.')
    return _read(base) | implied(settings)


def load_recipe(name_or_file: str | Path, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """A shipped recipe or a TOML file, with `overrides` by dotted key."""
    settings = _read(str(name_or_file))
    return validate(settings | implied(overrides or {}, settings.get("strategy")), f'The recipe "{name_or_file}"')

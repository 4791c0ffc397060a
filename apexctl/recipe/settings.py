"""Every setting, with its default and its meaning, in groups."""

from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

from pydantic import Field, create_model

from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.method.scorers.registry import SCORERS
from apexctl.method.settings import Count, NonNegative, Positive, PrototypeSettings, ScorerConstants, Share, Table

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Strategy = Literal["bic", "fixed", "random-uniform", "dirichlet-noise", "shuffle-bic"]
if TYPE_CHECKING:
    ObjectiveName: TypeAlias = str
    ScorerName: TypeAlias = str
else:
    ObjectiveName, ScorerName = Literal[*OBJECTIVES], Literal[*SCORERS]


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
    learn_faulty: bool = False
    """Learn images that a folder's name, a table's column or a mask calls faulty, as ordinary ones."""
    near_copies: bool = True
    """Keep near-copies of a picture in one split, and count them once in calibration."""
    group_by: str = "auto"
    """What stays in one split and fold: a column, folder[:LEVEL], a pattern in the name, or none. auto: what shows."""
    set_aside: bool = True
    """Name the few blank, saturated or grossly outlying images, and let them neither train nor calibrate."""
    path_column: str | None = None
    """In a table, the column that names the images. Unset: found by its content."""
    label_column: str | None = None
    """In a table, the column of labels, or "none". Unset: found by its name."""
    encoding: str | None = None
    """A table's text encoding, such as cp1251. Unset: Unicode, where the file shows it."""
    every: NonNegative | None = None
    """Seconds between the frames taken from a video; 0 takes all. Unset: a step that gives up to 500 in all."""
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
    int8: bool = False
    """When training on a CPU, run a frozen DINOv2 in 8-bit integers, and keep to that. False is plain float32."""
    trial: bool = False
    """Read a transformer's middle layers too, and weigh them in fusion by leaving known images out."""
    frame: Literal["centre", "whole", "own", "openood"] = "centre"
    """What the backbone sees: the centre square, all of it squeezed square, all in its own shape, or OpenOOD's crop."""
    patch_layers: tuple[Annotated[tuple[Count, ...], Field(min_length=1)], ...] = ()
    """Judge each patch, at these depths. Each depth lists the layers whose tokens it averages."""
    smallest_defect: Count | None = None
    """The smallest mark to find, in a picture's own pixels. A large picture is then covered with tiles."""
    map_blur: Annotated[float, Field(ge=0, le=1 / 3)] = 0.125
    """In a map, the share of its heat that a patch gives to each neighbour along an axis."""
    mean: tuple[float, float, float] | None = None
    """Channel means. Unset: the backbone's."""
    std: tuple[Positive, Positive, Positive] | None = None
    """Channel deviations. Unset: the backbone's."""
    head: Literal["mlp", "residual"] = "mlp"
    """The map from features h to embeddings z."""
    embedding_dim: Count = 128
    """Size of z under the MLP head."""
    hidden_dim: Count | None = None
    """Width of the MLP head's hidden layer. Unset: that of h."""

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

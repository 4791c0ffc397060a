"""The settings that the maths reads. A recipe holds these beside its own."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, coerce_numbers_to_str=True
    )


class PrototypeSettings(Table):
    beta: Annotated[float, Field(gt=0, le=1)] = 0.001
    """Pace β of the moving averages of prototypes and quality."""
    update: Literal["sum", "mean"] = "sum"
    """APEX moves a prototype by the weighted sum or mean of its samples."""
    prototype_start: Literal["uniform", "data"] = "uniform"
    """Start prototypes at random, or at k-means centres of the first embeddings."""


class ScorerConstants(Table):
    score_on: Literal["h", "z"] = "h"
    """What paos, knn and the other distances measure: features or embeddings."""
    alpha: float = 0.5
    """Weight α of class confidence in PAOS."""
    tau_q: Positive = 0.1
    """Temperature τ_q of class confidence."""
    quality: Literal["moving-average", "exact"] = "moving-average"
    """Which prototype quality scoring uses."""
    quality_terms: Literal["both", "cohesion", "separation"] = "both"
    """Which terms make up quality in PAOS."""
    covariance: Literal["pooled", "total"] = "pooled"
    """Σ within classes, or over all images."""
    shrinkage: bool = True
    """Apply Ledoit-Wolf shrinkage to Σ."""
    label_weight: Annotated[float, Field(ge=0, le=1)] | Literal["auto"] = 1.0
    """How far fusion goes by the labels, and not by modes and neighbours. auto: by how broad the classes are."""
    mode_size: Positive = 10
    """Images in a typical mode, at the finest of fusion's scales."""
    knn_k: Count | Literal["auto"] = "auto"
    """The neighbour whose distance knn takes. auto: 50, or at most 2% of the images and a quarter of any class."""

"""The channel means and deviations that a model was trained with."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from apexctl.errors import InputError
from apexctl.models.hub.fetching import local_first
from apexctl.models.hub.loading import quiet
from apexctl.storage import read_json, write_json

Normalisation = tuple[tuple[float, ...], tuple[float, ...]]
_FILE = "preprocessor_config.json"


def read_normalisation(name: str, config: Any) -> Normalisation | None:
    """None if the model's files do not say."""
    if (path := Path(name, _FILE)).is_file() and (stated := _stated(name, read_json(path))):
        return stated
    if config.model_type == "timm_wrapper":
        settings = getattr(config, "pretrained_cfg", None) or {}
        return _stated(name, {"image_mean": settings.get("mean"), "image_std": settings.get("std")})
    return _stated(name, _processor_settings(name))


def write_normalisation(folder: Path, mean: tuple[float, ...], std: tuple[float, ...]) -> None:
    write_json(folder / _FILE, {"do_normalize": True, "image_mean": mean, "image_std": std})


def _processor_settings(name: str) -> dict[str, Any]:
    """With the defaults of the processor's class; empty if it is missing, unreachable or unknown."""
    from transformers import AutoImageProcessor

    with quiet(), suppress(Exception):  # the hub client raises its HTTP library's errors as they come
        return local_first(
            lambda local: AutoImageProcessor.from_pretrained(name, local_files_only=local, trust_remote_code=False)
        ).to_dict()
    return {}


def _stated(name: str, settings: Any) -> Normalisation | None:
    try:
        if settings.get("do_normalize") is False:
            return (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)
        values = settings.get("image_mean"), settings.get("image_std")
        if None in values:
            return None
        mean, std = (np.broadcast_to(np.array(value, dtype=float), 3) for value in values)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f'"{name}" does not give its means and deviations as three numbers. Mend {_FILE}.') from error
    if settings.get("include_top"):  # EfficientNet's processor then divides twice
        std = std**2
    return tuple(mean.tolist()), tuple(std.tolist())

"""The peer for defects: anomalib's PatchCore (Roth et al., 2022) on ResNet-50, keeping 1% of the patches.

The package does not depend on anomalib. Install it beside the package, in an environment kept for benchmarks:

    pip install "anomalib==2.7.*"
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from anomalib.data.utils import read_image
from anomalib.models.image.patchcore import Patchcore
from anomalib.models.image.patchcore.torch_model import PatchcoreModel
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

BACKBONE = "resnet50.a1_in1k"
LAYERS = ("layer2", "layer3")
SHARE_KEPT = 0.01


class PatchCore:
    """anomalib's model, image reader and preprocessing (the whole frame squeezed to 256 px), without its trainer."""

    def __init__(self) -> None:
        self._model = PatchcoreModel(layers=LAYERS, backbone=BACKBONE)
        self._transform = Patchcore.configure_pre_processor().transform

    @torch.no_grad()
    def fit(self, paths: Iterable[Path], seed: int = 0) -> None:
        # In training mode the model stores the patches that it sees; the batch norms must not learn from them.
        self._model.train().feature_extractor.eval()
        for path in paths:
            self._model(self._transform(_read(path)))
        torch.manual_seed(seed)
        np.random.seed(seed)  # anomalib's random projection draws from both global generators
        self._model.subsample_embedding(SHARE_KEPT)
        self._model.eval()

    @torch.no_grad()
    def judge(self, path: Path) -> tuple[float, NDArray[np.float32]]:
        """The image's score, and its map [H, W] at the image's own size."""
        image = _read(path)
        verdict = self._model(self._transform(image))
        heat = interpolate(verdict.anomaly_map, image.shape[-2:], mode="bilinear")
        return float(verdict.pred_score), heat[0, 0].numpy()


def _read(path: Path) -> Tensor:
    return read_image(path, as_tensor=True)[None]

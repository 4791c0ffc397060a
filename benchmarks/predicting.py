"""`predict` from JPEG files, against backbones alone on pixels that are ready."""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from transformers import AutoModel

import apexctl
from apexctl.locations import data_root
from apexctl.models.encoder import build_encoder
from apexctl.models.int8_encoder import in_int8
from apexctl.progress import SILENT
from apexctl.recipe import DEFAULT_ENCODER, load_recipe
from apexctl.runtime.encode import Encoder, encode_items
from apexctl.runtime.items import as_item
from benchmarks.photos import write_crops
from benchmarks.timing import compare

IMAGES, ROUNDS = 60, 7


def encoding(encoder: Encoder) -> Callable[[], object]:
    pixels = np.random.default_rng(0).integers(256, size=(IMAGES, *encoder.decoder.shape(1, 1), 3), dtype=np.uint8)
    return lambda: deque(encode_items(encoder, map(as_item, pixels), lambda *_: None), maxlen=0)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        run, incoming = (
            Path(scratch, "run"),
            sorted(write_crops(Path(scratch, "incoming"), IMAGES, seed=1).rglob("*.jpg")),
        )
        photos, untried = data_root() / "aerial", Path(scratch, "untried")  # there the trial adds to the base
        apexctl.train(photos, run=run, settings={"per_class": 30})
        apexctl.train(photos, run=untried, settings={"per_class": 30, "trial": False})
        base_alone = apexctl.Detector.load(untried, device="cpu")
        detector, stock = apexctl.Detector.load(run, device="cpu"), AutoModel.from_pretrained(DEFAULT_ENCODER)
        plain, small = (build_encoder(load_recipe(name), 224).eval() for name in ("frozen", "frozen-fast"))
        batches = plain.preprocess(torch.rand(IMAGES, 3, 224, 224)).split(plain.batch_size)
        rivals = {
            "DINOv2 as transformers runs it": torch.no_grad()(lambda: [stock(batch) for batch in batches]),
            "the backbone in int8": encoding(detector.model.encoder),
            "predict": lambda: detector(incoming),
            "predict, with no trial": lambda: base_alone(incoming),
            "frozen-fast's backbone": encoding(in_int8(small, load_recipe("frozen-fast"), SILENT)),
        }
        compare(rivals, IMAGES, "images", ROUNDS, warm_up=0)

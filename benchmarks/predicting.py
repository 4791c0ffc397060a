"""`predict` from JPEG files with a cold cache, against its backbone alone on tensors that are ready."""

import os
import time
import uuid
from collections import deque
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from transformers import AutoModel

import apexctl
from apexctl.engine.stages.predict import Predictions
from apexctl.models.encoder import Encoder, build_encoder, in_int8
from apexctl.progress import SILENT
from apexctl.recipe import DEFAULT_ENCODER, load_recipe
from benchmarks.photos import write_crops
from benchmarks.timing import compare

IMAGES, ROUNDS = 60, 3


def encoding(encoder: Encoder) -> Callable[[], object]:
    pixels = torch.randint(256, (IMAGES, encoder.decode_size, encoder.decode_size, 3), dtype=torch.uint8)
    return lambda: [encoder.encode(batch) for batch in pixels.split(encoder.batch_size)]


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, torch.no_grad():
        run, incoming = Path(scratch, "run"), write_crops(Path(scratch, "incoming"), IMAGES, seed=1)
        os.environ["APEXCTL_CACHE"] = str(Path(scratch, "cache"))
        with torch.enable_grad():
            apexctl.train(write_crops(Path(scratch, "photos"), 40), run=run, settings={"near_copies": False})
        encoder, stock = apexctl.Detector.load(run, device="cpu").encoder, AutoModel.from_pretrained(DEFAULT_ENCODER)
        plain, small = (build_encoder(load_recipe(name), 224).eval() for name in ("frozen", "frozen-fast"))
        fast = in_int8(small, load_recipe("frozen-fast"), torch.device("cpu"), SILENT)
        batches = plain.preprocess(torch.rand(IMAGES, 3, 224, 224)).split(plain.batch_size)

        start = time.perf_counter()
        streams = [Predictions([str(incoming)], run, 0.05, SILENT) for _ in range(ROUNDS)]
        print(f"Opening the run takes {(time.perf_counter() - start) / ROUNDS:.1f} s, which is not counted below")

        def predict_cold() -> None:
            os.environ["APEXCTL_CACHE"] = str(Path(scratch, uuid.uuid4().hex))
            deque(streams.pop(), maxlen=0)

        rivals = {
            "the backbone in float32": encoding(plain),
            "DINOv2 as transformers runs it": lambda: [stock(batch) for batch in batches],
            "the backbone in int8": encoding(encoder),
            "predict": predict_cold,
            "frozen-fast's backbone": encoding(fast),
        }
        compare(rivals, IMAGES, "images", ROUNDS, warm_up=0)

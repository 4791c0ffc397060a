"""`predict` from JPEG files with a cold cache, against its backbone alone on tensors that are ready."""

import os
import time
import uuid
from collections import deque
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from transformers import AutoModel

import apexctl
from apexctl.engine.stages.predict import Predictions
from apexctl.models.encoder import pretrained_encoder
from apexctl.progress import SILENT
from apexctl.recipe import DEFAULT_ENCODER
from benchmarks.photos import write_crops
from benchmarks.timing import compare

IMAGES, ROUNDS = 60, 3

if __name__ == "__main__":
    with TemporaryDirectory() as scratch, torch.no_grad():
        run, incoming = Path(scratch, "run"), write_crops(Path(scratch, "incoming"), IMAGES, seed=1)
        os.environ["APEXCTL_CACHE"] = str(Path(scratch, "cache"))
        with torch.enable_grad():
            apexctl.train(write_crops(Path(scratch, "photos"), 40), run=run)
        encoder, stock = apexctl.Detector.load(run, device="cpu").encoder, AutoModel.from_pretrained(DEFAULT_ENCODER)
        batches = encoder.preprocess(torch.rand(IMAGES, 3, 224, 224)).split(encoder.batch_size)
        fast = pretrained_encoder(DEFAULT_ENCODER, 112, 112).eval()
        small_batches = fast.preprocess(torch.rand(IMAGES, 3, 112, 112)).split(fast.batch_size)

        start = time.perf_counter()
        streams = [Predictions([str(incoming)], run, 0.05, SILENT) for _ in range(ROUNDS)]
        print(f"Opening the run takes {(time.perf_counter() - start) / ROUNDS:.1f} s, which is not counted below")

        def predict_cold() -> None:
            os.environ["APEXCTL_CACHE"] = str(Path(scratch, uuid.uuid4().hex))
            deque(streams.pop(), maxlen=0)

        rivals = {
            "the run's backbone alone": lambda: [encoder.backbone(batch) for batch in batches],
            "DINOv2 as transformers runs it": lambda: [stock(batch) for batch in batches],
            "predict": predict_cold,
            "frozen-fast's backbone alone": lambda: [fast.backbone(batch) for batch in small_batches],
        }
        compare(rivals, IMAGES, "images", ROUNDS, warm_up=0)

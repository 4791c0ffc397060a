"""Telling the user early that a run would take days."""

import copy
import time

import torch

from apexctl.engine.processes import current_world
from apexctl.engine.training.optimising import Schedule, compute_dtype
from apexctl.models.encoder import TorchEncoder
from apexctl.progress import Reporter, duration
from apexctl.recipe import Recipe

_TOO_LONG_SECONDS = 24 * 3600
_SMALL_JOB = 10**9  # pixels over all views; not worth timing


def warn_if_slow(encoder: TorchEncoder, recipe: Recipe, images: int, reporter: Reporter) -> None:
    """Time a few views now, because choosing K and decoding can delay the first real step by an hour."""
    world, schedule = current_world(), Schedule.of(recipe, images)
    views = 2 * recipe.objective_class.turns * schedule.batch_size * schedule.steps / world.size
    if views * encoder.input_size**2 < _SMALL_JOB:
        return
    model = copy.deepcopy(encoder).ready_to_train(world.device)
    count = max(2, min(model.batch_size // (8 if world.device.type == "cpu" else 1), schedule.batch_size))
    sample, dtype = (torch.zeros(count, 3, *[encoder.decode_size] * 2), compute_dtype(recipe.precision, world.device))
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        with torch.autocast(world.device.type, dtype, enabled=dtype != torch.float32):
            total = model(sample.to(world.device)).sum()
        total.backward()
        total.item()  # waits for the device
        seconds.append(time.perf_counter() - start)
    estimate = min(seconds) / count * views
    if estimate > _TOO_LONG_SECONDS:
        reporter.warn(
            f"The whole of this run takes roughly {duration(estimate)} on this {world.device.type.upper()} device. "
            "For a result in minutes, stop with Ctrl-C and add: --recipe frozen --force"
        )

"""How a recipe is optimised: its schedule, its precision and its optimiser."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import nn

from apexctl.recipe import Recipe


@dataclass(frozen=True)
class Schedule:
    """Full batches only: each epoch's shuffle leaves a different remainder out.

    An objective that turns its views gets fewer images a step, and so takes the same memory.
    """

    batch_size: int
    steps_per_epoch: int
    epochs: int
    peak_rate: float
    warmup: float

    @classmethod
    def of(cls, recipe: Recipe, images: int) -> "Schedule":
        batch_size = min(max(2, recipe.batch_size // recipe.objective_class.turns), images)
        steps = images // batch_size
        epochs = max(recipe.epochs, math.ceil(recipe.min_steps / steps))
        return cls(batch_size, steps, epochs, recipe.learning_rate, recipe.warmup)

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch

    def learning_rate(self, step: int) -> float:
        """A linear rise, then a cosine down to a thousandth."""
        rising = round(self.warmup * self.steps)
        if step < rising:
            return self.peak_rate * (step + 1) / rising
        fall = (1 + math.cos(math.pi * (step - rising) / (self.steps - rising))) / 2
        return self.peak_rate * (0.001 + 0.999 * fall)


def compute_dtype(precision: str, device: torch.device) -> torch.dtype:
    if precision == "auto" and device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    return {"bf16": torch.bfloat16, "fp16": torch.float16}.get(precision, torch.float32)


def build_optimizer(candidates: Iterable[nn.Parameter], recipe: Recipe, device: torch.device) -> torch.optim.Optimizer:
    parameters = [parameter for parameter in candidates if parameter.requires_grad]
    # A fused optimiser skips an overflowed float16 step on the device, without a report to the host.
    fused, decay = device.type == "cuda", recipe.weight_decay
    if recipe.optimizer == "adamw":
        return torch.optim.AdamW(parameters, weight_decay=decay, fused=fused)
    sgd = torch.optim.SGD(parameters, momentum=0.9, nesterov=True, weight_decay=decay, fused=fused)
    for parameter in parameters:  # fused SGD leaves its momentum uninitialised if the first step is skipped
        sgd.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)
    return sgd

"""One optimiser step, and all the state that the next one depends on."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from apexctl.engine.processes import current_world
from apexctl.engine.training.views import Views, epoch_order, step_generator, to_device
from apexctl.errors import InputError
from apexctl.method.clusters import cluster_centres
from apexctl.method.objectives.base import PrototypeObjective
from apexctl.recipe import Recipe
from apexctl.storage import Tensors

_START_IMAGES = 256  # a class, for placing its first prototypes


@dataclass(frozen=True)
class Schedule:
    """Full batches only: each epoch's shuffle leaves a different remainder out."""

    batch_size: int
    steps_per_epoch: int
    epochs: int
    peak_rate: float
    warmup: float

    @classmethod
    def of(cls, recipe: Recipe, images: int) -> "Schedule":
        batch_size = min(recipe.batch_size, images)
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


def _optimizer(model: nn.Module, recipe: Recipe, device: torch.device) -> torch.optim.Optimizer:
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    # A fused optimiser skips an overflowed float16 step on the device, without a report to the host.
    fused, decay = device.type == "cuda", recipe.weight_decay
    if recipe.optimizer == "adamw":
        return torch.optim.AdamW(parameters, weight_decay=decay, fused=fused)
    sgd = torch.optim.SGD(parameters, momentum=0.9, nesterov=True, weight_decay=decay, fused=fused)
    for parameter in parameters:  # fused SGD leaves its momentum uninitialised if the first step is skipped
        sgd.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)
    return sgd


class Trainer:
    """`model` maps what `views` gives to what the objective takes, in `dim` dimensions."""

    def __init__(
        self, model: nn.Module, dim: int, views: Views, labels: Tensor, k: Sequence[int], recipe: Recipe
    ) -> None:
        self.world = current_world()
        self.views, self.labels, self.recipe = views, labels, recipe
        self.schedule = Schedule.of(recipe, len(labels))
        if self.schedule.batch_size < self.world.size:
            raise InputError(
                f"A batch of {self.schedule.batch_size} cannot feed {self.world.size} processes. Use fewer."
            )
        device = self.world.device
        self.model = model.to(device)
        replica = self.world.replicate(self.model)
        self._forward: Callable[[Tensor], Tensor] = torch.compile(replica) if recipe.compile else replica
        self.objective = recipe.build_objective(k, dim).to(device)
        self.optimizer = _optimizer(self.model, recipe, device)
        self.dtype = compute_dtype(recipe.precision, device)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.dtype == torch.float16)
        self.step = 0
        self.model.train()

    @torch.no_grad()
    def place_prototypes(self) -> None:
        """Start the prototypes on the data if the recipe asks for it. Some objectives always do."""
        objective, recipe = self.objective, self.recipe
        if not isinstance(objective, PrototypeObjective):
            return
        if recipe.prototype_start == "data" or objective.starts_on_data:
            chosen = torch.cat([torch.where(self.labels == c)[0][:_START_IMAGES] for c in range(len(objective.k))])

            def centres() -> Tensor:
                z = torch.cat([self.model(self.views.plain(part)).cpu() for part in chosen.split(128)])
                return cluster_centres(z, self.labels[chosen], objective.k, recipe.seed)

            self.model.eval()
            objective.prototypes = self.world.on_main(centres).to(self.world.device)
            self.model.train()

    def take_step(self) -> dict[str, Tensor]:
        """Train on the next global batch. The losses stay on the device, so nothing here waits for it."""
        world, seed, size = self.world, self.recipe.seed, self.schedule.batch_size
        epoch, position = divmod(self.step, self.schedule.steps_per_epoch)
        batch = epoch_order(seed, epoch, len(self.labels))[position * size : (position + 1) * size]
        rng = step_generator(seed, self.step)
        torch.manual_seed(int(rng.integers(2**62)) + world.rank)  # for dropout inside a backbone
        views = self.views.augmented(batch, world.share(size), rng)

        with torch.autocast(world.device.type, self.dtype, enabled=self.dtype != torch.float32):
            z = self._forward(views)
        z = world.gather(z.float().unflatten(0, (-1, 2)), size).flatten(0, 1)
        loss = self.objective(z, to_device(self.labels[batch].repeat_interleave(2), world.device))

        for group in self.optimizer.param_groups:
            group["lr"] = self.schedule.learning_rate(self.step)
        self.optimizer.zero_grad()
        self.scaler.scale(loss.total).backward()
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.step += 1
        return {name: value.detach() for name, value in {"loss": loss.total, **loss.terms}.items()}

    def state(self) -> dict[str, Tensor]:
        """Everything that changes in training. The seed and the step are the whole random state and schedule."""
        state = {"step": torch.tensor(self.step), "seed": torch.tensor(self.recipe.seed)}
        state |= self.model.state_dict(prefix="model.") | self.objective.state_dict(prefix="objective.")
        for index, entries in self.optimizer.state_dict()["state"].items():
            state |= {f"optimizer.{index}.{name}": value for name, value in entries.items()}
        for name, value in self.scaler.state_dict().items():
            state[f"scaler.{name}"] = torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
        return state

    def restore(self, saved: Tensors) -> None:
        self.step = int(saved["step"])
        saved.load_into(self.model, "model.")
        saved.load_into(self.objective, "objective.")
        if self.scaler.is_enabled() and (scaler := saved.under("scaler.")):
            self.scaler.load_state_dict({name: value.item() for name, value in scaler.items()})

        parameters = self.optimizer.param_groups[0]["params"]
        entries: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, value in saved.under("optimizer.").items():
            index, name = key.split(".")
            # The parameter's memory layout decides which kernel runs, and so the last bit of each result.
            like = parameters[int(index)]
            entries[int(index)][name] = torch.empty_like(like).copy_(value) if value.shape == like.shape else value
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": entries})

"""One optimiser step, and all the state that the next one depends on."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from apexctl.engine.processes import current_world
from apexctl.engine.training.optimising import Schedule, build_optimizer, compute_dtype
from apexctl.engine.training.views import Views, epoch_order, objective_generator, step_generator, to_device
from apexctl.errors import InputError
from apexctl.method.clusters import cluster_centres
from apexctl.method.objectives.base import Batch, Loss, PrototypeObjective, Sizes
from apexctl.models.heads import Head
from apexctl.recipe import Recipe
from apexctl.tensor_files import Tensors

_START_IMAGES = 256  # a class, for placing its first prototypes


class _WithFeatures(nn.Module):
    """Both h and the head's output, in the one forward pass that replicas and the compiler see."""

    def __init__(self, encoder: nn.Module, head: Head) -> None:
        super().__init__()
        self.encoder, self.head = encoder, head

    def forward(self, views: Tensor) -> tuple[Tensor, Tensor]:
        h = self.encoder(views)
        return h, self.head(h)


class Trainer:
    """`encoder` maps what `views` gives to h. With none, the views are of a frozen backbone's h."""

    def __init__(
        self, encoder: nn.Module | None, head: Head, views: Views, labels: Tensor, k: Sequence[int], recipe: Recipe
    ) -> None:
        self.world, self.head, self._frozen = current_world(), head, encoder is None
        self.views, self.labels, self.recipe = views, labels, recipe
        self.schedule = Schedule.of(recipe, len(labels))
        if self.schedule.batch_size < self.world.size:
            raise InputError(
                f"A batch of {self.schedule.batch_size} cannot feed {self.world.size} processes. Use fewer."
            )
        device = self.world.device
        self.model = (head if encoder is None else nn.Sequential(encoder, head)).to(device)
        replica = self.world.replicate(_WithFeatures(nn.Identity() if encoder is None else encoder, head))
        self._forward: Callable[[Tensor], tuple[Tensor, Tensor]] = torch.compile(replica) if recipe.compile else replica
        counts = labels.bincount()
        sizes = Sizes(k, head.dim, head.shaped_size(self._frozen), int(counts[counts > 0].min()))
        # An objective's own parameters may go unused in a step, which a replica does not allow.
        self.objective = recipe.build_objective(sizes).to(device)
        if recipe.compile and self.objective.compiles:
            self.objective.compile(dynamic=False)
        self.optimizer = build_optimizer([*self.model.parameters(), *self.objective.parameters()], recipe, device)
        self.dtype = compute_dtype(recipe.precision, device)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.dtype == torch.float16)
        self.step = 0
        self.model.train()

    @torch.no_grad()
    def place_prototypes(self) -> None:
        """Start the prototypes on the data if the recipe asks for it. Some objectives always do."""
        for each in self.objective.modules():
            if isinstance(each, PrototypeObjective) and (self.recipe.prototype_start == "data" or each.starts_on_data):
                self.model.eval()
                each.prototypes = self.world.on_main(partial(self._centres, each.k)).to(self.world.device)
                self.model.train()

    def _centres(self, k: Sequence[int]) -> Tensor:
        chosen = torch.cat([torch.where(self.labels == c)[0][:_START_IMAGES] for c in range(len(k))])
        z = torch.cat([self.model(self.views.plain(part)).cpu() for part in chosen.split(128)])
        return cluster_centres(z, self.labels[chosen], k, self.recipe.seed)

    def take_step(self) -> dict[str, Tensor]:
        """Train on the next global batch. The losses stay on the device, so nothing here waits for it."""
        world, seed, size = self.world, self.recipe.seed, self.schedule.batch_size
        epoch, position = divmod(self.step, self.schedule.steps_per_epoch)
        batch = epoch_order(seed, epoch, len(self.labels))[position * size : (position + 1) * size]
        rng = step_generator(seed, self.step)
        torch.manual_seed(int(rng.integers(2**62)) + world.rank)  # for dropout inside a backbone
        views = self.views.augmented(batch, world.share(size), rng)

        with torch.autocast(world.device.type, self.dtype, enabled=self.dtype != torch.float32):
            h, z = self._forward(views)
        loss = self._loss(h, z, self.labels[batch])

        for group in self.optimizer.param_groups:
            group["lr"] = self.schedule.learning_rate(self.step)
        self.optimizer.zero_grad()
        self.scaler.scale(loss.total).backward()
        world.average_gradients(self.objective)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.step += 1
        return {name: value.detach() for name, value in {"loss": loss.total, **loss.terms}.items()}

    def _loss(self, h: Tensor, z: Tensor, labels: Tensor) -> Loss:
        """The objective on the global batch, from this process's rows and every image's label."""
        rows, place = 2 * self.objective.turns, partial(to_device, device=self.world.device)

        def gathered(mine: Tensor) -> Tensor:
            return self.world.gather(mine.float().unflatten(0, (-1, rows)), len(labels)).flatten(0, 1)

        batch = Batch(
            largest_class=rows * int(labels.bincount().max()),
            progress=self.step / self.schedule.steps,
            rng=objective_generator(self.recipe.seed, self.step),
            to_device=place,
            features=gathered(self.head.shaped(h, z, self._frozen)) if self.objective.reads_features else None,
            head=self.head.project,
        )
        return self.objective(gathered(z), place(labels.repeat_interleave(rows)), batch)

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

"""What training leaves in the run as it goes: the checkpoint, the per-epoch log and the trackers."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from accelerate import Accelerator
from accelerate.tracking import get_available_trackers

from apexctl.engine.training.step import Trainer
from apexctl.errors import ApexError, InputError, some
from apexctl.method.objectives.base import PrototypeObjective
from apexctl.method.quality import separation
from apexctl.method.ratings import COLLISION_THRESHOLD
from apexctl.recipe import Recipe, ScoringSettings, Settings
from apexctl.run.files import CHECKPOINT, LOG, TRACKERS
from apexctl.run.record import Run
from apexctl.storage import write_text
from apexctl.tensor_files import Tensors, write_tensors

Row = dict[str, float]


def check_trackers(recipe: Recipe) -> None:
    available = [str(getattr(tracker, "value", tracker)) for tracker in get_available_trackers()]
    for name in recipe.trackers:
        if name not in available:
            raise InputError(
                f'The tracker "{name}" is unknown or not installed; available: {", ".join(available) or "none"}. '
                "Install its package with pip."
            )


def read_log(folder: Path) -> list[Row]:
    path = folder / LOG
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


class Journal:
    """Keeps a trainer's losses. With a `folder`, the main process also keeps the trainer there."""

    def __init__(self, trainer: Trainer, folder: Path | None = None) -> None:
        self.trainer, self.folder = trainer, folder
        self.epochs: list[Row] = []
        self._totals: Row = {}
        self._saved_at = time.monotonic()
        self._trackers: Accelerator | None = None

    def resume(self) -> bool:
        """Restore the checkpoint, if there is one."""
        folder = self.folder
        if folder is None or not self.trainer.world.on_main((folder / CHECKPOINT).exists):
            return False
        saved = Tensors(folder / CHECKPOINT)
        mine, theirs = self._owner(folder), saved.notes.get("owner", {})
        if differing := [key for key in mine if theirs.get(key, mine[key]) != mine[key]]:
            raise InputError(
                f"{saved.path} belongs to another run: its {some(differing, 3)} differ. Restore this run's own, or "
                "delete it to train from the start."
            )
        self.trainer.restore(saved)
        self.epochs, self._totals = saved.notes["epochs"], saved.notes["totals"]
        return True

    def _owner(self, folder: Path) -> Settings:
        """What a checkpoint's weights depend on."""
        settings, run = self.trainer.recipe.essentials(), Run.find(folder)
        training = {key: value for key, value in settings.items() if key not in ScoringSettings.model_fields}
        return training | {"images": run.record.fingerprint if run else None}

    @contextmanager
    def tracking(self) -> Iterator[None]:
        recipe = self.trainer.recipe
        if self.folder and recipe.trackers:
            self._trackers = self.trainer.world.accelerator(
                log_with=list(recipe.trackers), project_dir=self.folder / TRACKERS
            )
            self._trackers.init_trackers("apexctl", {key: str(value) for key, value in recipe.essentials().items()})
        try:
            yield
        finally:
            # Accelerate's own ending would also close the process group, which the fit still needs.
            for tracker in self._trackers.trackers if self._trackers else ():
                tracker.finish()

    def record(self, steps: list[Row], seconds: float) -> None:
        """Take in the losses of the latest steps, and close the epoch if they end one."""
        trainer, schedule = self.trainer, self.trainer.schedule
        for values in [*steps, {"seconds": seconds}]:
            for name, value in values.items():
                self._totals[name] = self._totals.get(name, 0.0) + value
        if trainer.step % schedule.steps_per_epoch:
            return

        spent = self._totals.pop("seconds")
        row = {
            "epoch": trainer.step // schedule.steps_per_epoch,
            "step": trainer.step,
            "learning_rate": schedule.learning_rate(trainer.step - 1),
            **{name: total / schedule.steps_per_epoch for name, total in self._totals.items()},
            "images_per_second": schedule.steps_per_epoch * schedule.batch_size / spent,
        }
        if isinstance(trainer.objective, PrototypeObjective):
            q_s, _ = separation(trainer.objective.prototypes, trainer.objective.prototype_class)
            row |= {"min_separation": float(q_s.min()), "collisions": int((q_s < COLLISION_THRESHOLD).sum())}
        self.epochs.append(row)
        self._totals = {}
        if self._trackers:
            self._trackers.log(row, step=trainer.step)

    def save_due(self) -> bool:
        trainer, recipe = self.trainer, self.trainer.recipe
        # Only the main process saves, so only its clock is ever reset.
        return (
            trainer.step % (trainer.schedule.steps_per_epoch * recipe.checkpoint_epochs) == 0
            or trainer.step == trainer.schedule.steps
            or (trainer.world.is_main and time.monotonic() - self._saved_at >= 60 * recipe.checkpoint_minutes)
        )

    def save(self) -> None:
        """Write the checkpoint, unless the last step ruined the weights."""
        self._saved_at = time.monotonic()
        if self.folder is None:
            return
        state = self.trainer.state()
        if not all(torch.isfinite(tensor).all() for tensor in state.values()):
            raise diverged("weights", self.trainer.step)
        write_tensors(
            self.folder / CHECKPOINT,
            state,
            {"epochs": self.epochs, "totals": self._totals, "owner": self._owner(self.folder)},
        )
        self.write_log()

    def write_log(self) -> None:
        if self.folder:
            write_text(self.folder / LOG, "".join(json.dumps(row) + "\n" for row in self.epochs))


def diverged(what: str, step: int) -> ApexError:
    return ApexError(
        f"The {what} became NaN or infinite at step {step:,}; the last good checkpoint, if any, is kept. "
        "Train again with --force and a lower --set learning_rate=, or with --set precision=fp32."
    )

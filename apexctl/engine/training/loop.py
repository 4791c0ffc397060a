"""The training loop, for one process or many."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from apexctl.engine.training.checkpoints import Journal, Row, diverged
from apexctl.errors import ApexError
from apexctl.progress import Reporter

_REPORT_SECONDS = 1.0


def run_loop(journal: Journal, title: str, reporter: Reporter) -> None:
    """Start or resume the journal's trainer, and take it to the end of its schedule."""
    trainer = journal.trainer
    world, schedule = trainer.world, trainer.schedule
    if journal.resume():
        reporter.note(f"Resuming at step {trainer.step:,} of {schedule.steps:,}.")
        world.on_main(journal.write_log)
    else:
        trainer.place_prototypes()

    with _stop_requests() as stop, journal.tracking(), reporter.task(title, schedule.steps - trainer.step) as advance:
        pending, since = [], time.perf_counter()
        while trainer.step < schedule.steps:
            pending.append(trainer.take_step())
            stopping, saving, reporting = world.any(
                stop.is_set(), journal.save_due(), time.perf_counter() - since > _REPORT_SECONDS
            )
            if not (stopping or saving or reporting or trainer.step % schedule.steps_per_epoch == 0):
                continue

            losses = _read_losses(pending, trainer.step)
            seconds = time.perf_counter() - since
            journal.record(losses, seconds)
            terms = " ".join(f"{name} {value:.3f}" for name, value in losses[-1].items())
            epoch = math.ceil(trainer.step / schedule.steps_per_epoch)
            speed = len(losses) * schedule.batch_size / seconds
            advance(len(losses), f"epoch {epoch}/{schedule.epochs}, {terms}, {speed:,.0f} images/s")
            if saving or stopping:
                world.on_main(journal.save)
            if stopping:
                raise ApexError(
                    f"Stopped at step {trainer.step:,} of {schedule.steps:,}, and saved. Run it again to resume."
                )
            pending, since = [], time.perf_counter()
    if warning := trainer.objective.warning():
        reporter.warn(warning)


def _read_losses(pending: list[dict[str, Tensor]], last_step: int) -> list[Row]:
    """The one place where the loop waits for the device."""
    values = torch.stack([torch.stack(list(step.values())) for step in pending]).tolist()
    for step, row in enumerate(values, last_step - len(values) + 1):
        if not all(map(math.isfinite, row)):
            raise diverged("loss", step)
    return [dict(zip(pending[0], row, strict=True)) for row in values]


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that training stops between steps."""
    requested = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda *_: requested.set()) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)

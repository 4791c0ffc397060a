"""apexctl, sending itself a real signal: `interrupted.py SIGNAL step|checkpoint N ARGUMENTS...`"""

import os
import signal
import sys
from pathlib import Path

from apexctl.cli.app import main
from apexctl.engine.training.step import Trainer

name, moment, count, *arguments = sys.argv[1:]
take_step, write_bytes, checkpoints = Trainer.take_step, Path.write_bytes, []


def step(trainer):
    if trainer.step == int(count) and trainer.world.rank == trainer.world.size - 1:
        signal.raise_signal(signal.Signals[name])
    return take_step(trainer)


def write(path, content):
    checkpoints.extend([path] if "checkpoint" in path.name else [])
    if len(checkpoints) == int(count):
        write_bytes(path, content[: len(content) // 2])
        os.kill(os.getpid(), signal.Signals[name])
    return write_bytes(path, content)


if moment == "step":
    Trainer.take_step = step
else:
    Path.write_bytes = write
sys.argv[1:] = arguments
main()

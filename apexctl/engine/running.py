"""Joining the other processes, if there are any, to run a finished model."""

from apexctl.engine.launch import Processes, is_launched
from apexctl.errors import needing_full_install
from apexctl.hardware import DeviceChoice, device_name
from apexctl.progress import SILENT, Reporter
from apexctl.runtime.model import Model


def join(device: DeviceChoice) -> tuple[Processes, DeviceChoice]:
    """The processes, and the device that this one is to ask for."""
    if not is_launched():
        return Processes(), device
    with needing_full_install("Running in several processes"):
        from apexctl.engine.processes import start_world

    world = start_world(device, SILENT)
    return world, world.device


def report_device(model: Model, asked: DeviceChoice, processes: Processes, reporter: Reporter) -> None:
    reporter.note(f"Device: {model.device}" + (f", one of {processes.size} processes" if processes.size > 1 else ""))
    if model.device == "cpu" and not device_name(asked).startswith(("auto", "cpu")):
        reporter.note("This run was calibrated on int8 features, which only the CPU computes.")

"""Timing rivals side by side."""

import statistics
import time
from collections.abc import Callable, Mapping


def median_seconds(rivals: Mapping[str, Callable[[], object]], rounds: int, warm_up: int = 1) -> dict[str, float]:
    """The rivals take turns, so that a slow spell of the machine falls on all of them."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(warm_up + rounds):
        for name, work in rivals.items():
            start = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[warm_up:]) for name, times in seconds.items()}


def compare(rivals: Mapping[str, Callable[[], object]], items: int, unit: str, rounds: int, warm_up: int = 1) -> None:
    """Print each rival's speed, and its ratio to the first one's."""
    seconds = median_seconds(rivals, rounds, warm_up)
    baseline = next(iter(seconds.values()))
    for name, taken in seconds.items():
        print(f"{name:<40} {items / taken:>12,.1f} {unit}/s {baseline / taken:>8.2f}x")

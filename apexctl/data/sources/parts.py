"""MVTec's layout for inspected parts: good ones to train on, and test folders named after their defects."""

from pathlib import Path


def is_product(folder: Path) -> bool:
    return [path.name for path in folder.glob("train/*/")] == ["good"]

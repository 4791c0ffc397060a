"""Work whose result must not depend on the number of processes. As a script, each process saves its result."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

from apexctl import ApexLoss
from apexctl.data.images.decode import Decoder
from apexctl.engine.features import SharedExtractor
from apexctl.engine.processes import current_world
from apexctl.progress import SILENT


def work(images):
    world = current_world()
    torch.manual_seed(0)
    model, objective = torch.nn.Linear(5, 4), ApexLoss([2, 3], 4, beta=0.1)
    x, labels = torch.randn(7, 5), torch.tensor([0, 0, 0, 1, 1, 1, 1])  # each of two shares holds one class
    replica = world.replicate(model)
    objective(world.gather(replica(x[world.share(7)]), 7), labels).total.backward()
    result = {"prototypes": objective.prototypes, "quality": objective.quality.terms, "gradient": model.weight.grad}

    for count in (1, 7, 16, 17):
        extractor = SharedExtractor(
            lambda pixels: pixels.flatten(1).float(), Decoder(4), 4, key=f"test-{world.size}-{count}"
        )
        batches = extractor.stream(sorted(images.iterdir())[:count], "", SILENT)
        rows = [image.vector for batch in batches for image in batch]
        assert all(row.untyped_storage().nbytes() == row.nbytes for row in rows)
        result[f"rows of {count}"] = torch.stack(rows)
    return result


if __name__ == "__main__":
    world = current_world()
    save_file(work(Path(sys.argv[1])), f"rank-{world.rank}-of-{world.size}.safetensors")

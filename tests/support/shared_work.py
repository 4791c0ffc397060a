"""Work whose result must not depend on the number of processes. As a script, each process saves its result."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

from apexctl import ApexLoss
from apexctl.data.images.decode import Decoder, read_file
from apexctl.data.samples import Sample
from apexctl.embeddings import Embeddings
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.processes import current_world
from apexctl.progress import SILENT
from apexctl.runtime.encode import FunctionEncoder


def flattened(pixels):
    return Embeddings(pixels.reshape(len(pixels), -1).astype("float32"))


def samples_in(folder):
    return [Sample(path, path.name, None, read_file(path)[1]) for path in sorted(folder.iterdir())]


def work(images):
    world = current_world()
    torch.manual_seed(0)
    model, objective = torch.nn.Linear(5, 4), ApexLoss([2, 3], 4, beta=0.1)
    x, labels = torch.randn(7, 5), torch.tensor([0, 0, 0, 1, 1, 1, 1])  # each of two shares holds one class
    replica = world.replicate(model)
    objective(world.gather(replica(x[world.share(7)]), 7), labels).total.backward()
    result = {"prototypes": objective.prototypes, "quality": objective.quality.terms, "gradient": model.weight.grad}

    for count in (1, 7, 16, 17):
        encoder = FunctionEncoder(flattened, Decoder(4), 4, f"test-{world.size}-{count}")
        embeddings = SampleEncoder(encoder, world, SILENT).encode(samples_in(images)[:count], "")
        result[f"rows of {count}"] = torch.from_numpy(embeddings.h)
    return result


if __name__ == "__main__":
    world = current_world()
    save_file(work(Path(sys.argv[1])), f"rank-{world.rank}-of-{world.size}.safetensors")

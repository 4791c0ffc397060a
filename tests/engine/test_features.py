import pytest
import torch
from support.running import answer, cli

from apexctl.data.images.decode import Decoder
from apexctl.engine.features import SharedExtractor
from apexctl.progress import SILENT


def test_an_interrupted_or_damaged_cache_gives_only_whole_features(strangers, empty_cache):
    paths, batches = sorted(strangers.iterdir()), []

    def function(pixels):
        batches.append(len(pixels))
        if len(batches) == 3:
            raise KeyboardInterrupt
        return pixels.flatten(1).float()

    def extract(key):
        batches = SharedExtractor(function, Decoder(4), 4, key).stream(paths, "", SILENT)
        return torch.stack([image.vector for batch in batches for image in batch])

    with pytest.raises(KeyboardInterrupt):
        extract("model")
    resumed = extract("model")
    assert sum(batches[3:]) == 17 - 8
    assert torch.equal(resumed, extract("another model"))

    for shard in empty_cache.rglob("*.safetensors"):
        shard.write_bytes(shard.read_bytes()[:-10])
    assert torch.equal(resumed, extract("model"))


def test_a_retrained_model_does_not_get_the_old_features(trained, strangers, encoded_batches):
    trained("scratch")
    answer("predict", strangers)
    cli("train", "--force", "--epochs", 1)
    encoded_batches.clear()
    answer("predict", strangers)
    assert sum(encoded_batches) == 17

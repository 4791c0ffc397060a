import numpy as np
import pytest
from support.running import answer, cli
from support.shared_work import flattened, samples_in

from apexctl.data.images.decode import Decoder
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.launch import Processes
from apexctl.progress import SILENT
from apexctl.runtime.encode import FunctionEncoder


def test_an_interrupted_or_damaged_cache_gives_only_whole_features(strangers, empty_cache):
    batches = []

    def function(pixels):
        batches.append(len(pixels))
        if len(batches) == 3:
            raise KeyboardInterrupt
        return flattened(pixels)

    def encode(key):
        encoder = FunctionEncoder(function, Decoder(4), 4, key)
        return SampleEncoder(encoder, Processes(), SILENT).encode(samples_in(strangers), "").h

    with pytest.raises(KeyboardInterrupt):
        encode("model")
    resumed = encode("model")
    assert sum(batches[3:]) == 17 - 8
    np.testing.assert_array_equal(resumed, encode("another model"))

    for shard in empty_cache.rglob("*.safetensors"):
        shard.write_bytes(shard.read_bytes()[:-10])
    np.testing.assert_array_equal(resumed, encode("model"))


def test_a_retrained_model_does_not_get_the_old_features(trained, strangers, encoded_batches):
    def encoded():
        encoded_batches.clear()
        answer("score", "--id", strangers, "--ood", strangers)
        return sum(encoded_batches)

    trained("scratch")
    encoded()
    assert encoded() == 0
    cli("train", "--force", "--epochs", 1)
    assert encoded() == 17


def test_verdicts_neither_read_the_cache_nor_add_to_it(run, strangers, empty_cache):
    assert len(answer("predict", strangers)["predictions"]) == 17
    assert not empty_cache.exists()

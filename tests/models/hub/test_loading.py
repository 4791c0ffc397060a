from pathlib import Path

import pytest
import torch

from apexctl.errors import InputError
from apexctl.models.hub import HubBackbone


def test_training_on_a_gpu_fetches_no_kernel(tiny_dino, monkeypatch):
    backbone = HubBackbone(str(tiny_dino), 32)
    monkeypatch.setattr(type(backbone.model), "device", torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda *_: (8, 0))
    assert backbone.train().model.training
    assert not backbone.model.use_kernels


@pytest.mark.parametrize("file", ["config.json", "model.safetensors"])
def test_a_damaged_file_is_refused(file, save_model):
    save_model("vit")
    Path("model", file).write_text("{")
    with pytest.raises(InputError, match='"model" cannot be loaded'):
        HubBackbone("model", 32)

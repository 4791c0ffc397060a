import hashlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import huggingface_hub
import pytest
import torch
import transformers
from huggingface_hub import constants
from huggingface_hub.utils import _http

from apexctl.errors import ModelUnavailableError
from apexctl.models.hub import HubBackbone, weights_file


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A hub inside this process, whose every repository is ./model. It can be given a `refusal` to answer with."""
    http = sys.modules[type(huggingface_hub.get_session()).__module__.partition(".")[0]]
    state = SimpleNamespace(refusal=None, requests=[], conversions=[])

    def answer(request):
        state.requests.append(request.url.path)
        commit, file = {"X-Repo-Commit": "c" * 40}, Path("model", request.url.path.rpartition("/")[2])
        if state.refusal:
            return http.Response(state.refusal[0], headers={"X-Error-Code": state.refusal[1]})
        if not file.is_file():
            return http.Response(404, headers=commit | {"X-Error-Code": "EntryNotFound"})
        content = file.read_bytes()
        return http.Response(200, headers=commit | {"ETag": hashlib.sha256(content).hexdigest()}, content=content)

    huggingface_hub.set_client_factory(lambda: http.Client(transport=http.MockTransport(answer)))
    monkeypatch.setattr("transformers.modeling_utils.auto_conversion", lambda *a, **_: state.conversions.append(a))
    monkeypatch.delenv("DISABLE_SAFETENSORS_CONVERSION", raising=False)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    yield state
    huggingface_hub.set_client_factory(_http.default_client_factory)


@pytest.mark.parametrize("shard_size", ["1GB", "10KB"])
def test_a_model_is_downloaded_once_whole_or_in_shards(shard_size, hub, save_model):
    model, x = save_model("dinov2"), torch.randn(1, 3, 32, 32)
    Path("model/model.safetensors").unlink()
    model.save_pretrained("model", max_shard_size=shard_size)
    transformers.BitImageProcessor(image_mean=[0.1, 0.2, 0.3]).save_pretrained("model")
    HubBackbone("someone/model", 32)
    hub.requests.clear()
    backbone = HubBackbone("someone/model", 32)
    assert not hub.requests
    assert backbone.mean == (0.1, 0.2, 0.3)
    torch.testing.assert_close(backbone(x).h, model(x).pooler_output, atol=1e-4, rtol=0)


@pytest.mark.parametrize("load", [weights_file, lambda name: HubBackbone(name, 32)], ids=["weights", "backbone"])
@pytest.mark.parametrize(
    ("refusal", "message"),
    [
        ((403, "GatedRepo"), "gated.*hf auth login"),
        ((401, "GatedRepo"), "gated.*hf auth login"),
        ((403, ""), "gated.*hf auth login"),
        ((404, "RepoNotFound"), "no such folder or repository"),
    ],
)
def test_the_hubs_refusal_is_explained(refusal, message, load, hub):
    hub.refusal = refusal
    with pytest.raises(ModelUnavailableError, match=message):
        load("someone/model")


@pytest.mark.parametrize("name", ["model", "someone/model"])
def test_pickled_weights_are_refused_and_no_conversion_starts(name, hub, save_model):
    torch.save(save_model("vit").state_dict(), "model/pytorch_model.bin")
    Path("model/model.safetensors").unlink()
    environment = dict(os.environ)
    for _ in ("cold", "with the configuration cached"):
        with pytest.raises(ModelUnavailableError, match=r"has no model\.safetensors.*convert them"):
            HubBackbone(name, 32)
    assert not hub.conversions
    assert os.environ == environment


def test_offline_the_files_to_bring_are_named():
    with pytest.raises(ModelUnavailableError, match=r"cannot be reached.*preprocessor_config\.json"):
        HubBackbone("nobody/nothing", 32)

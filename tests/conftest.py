"""The tests use no network, and none of the user's caches."""

import os
import shutil
import sys
import tempfile

# An empty home folder and hub cache, so that no test passes on something that this machine once downloaded.
_HOME = tempfile.TemporaryDirectory(prefix="apexctl-home-", ignore_cleanup_errors=True)
for _name in ("HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE", "HF_TOKEN", "TORCH_HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
    os.environ.pop(_name, None)
os.environ.update(HOME=_HOME.name, USERPROFILE=_HOME.name, HF_HOME=f"{_HOME.name}/hub")

# These are read once, when torch and the hub client load.
os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1", APEXCTL_DEVICE="cpu", ORT_DISABLE_TELEMETRY="1")
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"

import numpy as np
import pytest
import torch
from support.images import STRANGE, write_classes, write_images, write_product
from support.running import Listener, cli

from apexctl.models.backbone import IMAGENET_MEAN, IMAGENET_STD
from apexctl.models.hub.normalisation import write_normalisation


@pytest.fixture(scope="session", autouse=True)
def _private_folders(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("APEXCTL_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("APEXCTL_DATA", str(tmp_path_factory.mktemp("data")))
        patch.delenv("APEXCTL_RUN", raising=False)
        yield


@pytest.fixture(autouse=True)
def _fresh_start(tmp_path, monkeypatch):
    monkeypatch.setattr("apexctl.engine.processes._world", None)
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def data_root(tmp_path, monkeypatch):
    monkeypatch.setenv("APEXCTL_DATA", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("APEXCTL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def listener():
    return Listener()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="session")
def tiny_dino(tmp_path_factory):
    """A folder in the hub's format, with DINOv2's architecture and random weights."""
    from transformers import Dinov2Config, Dinov2Model

    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 3, "num_attention_heads": 2, "patch_size": 8, "image_size": 64}
    folder = tmp_path_factory.mktemp("tiny-dino")
    Dinov2Model(Dinov2Config(**sizes, initializer_range=0.2)).save_pretrained(folder)
    write_normalisation(folder, IMAGENET_MEAN, IMAGENET_STD)
    return folder


def _recipe(factory, text):
    path = factory.mktemp("recipe") / "recipe.toml"
    path.write_text(text)
    return path


@pytest.fixture(scope="session")
def frozen(tmp_path_factory, tiny_dino):
    return _recipe(tmp_path_factory, f"base = 'frozen'\nbackbone = '{tiny_dino}'\nimage_size = 32\nmin_steps = 10")


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    settings = (
        "width = 4\nimage_size = 16\nencoder = 'pixels'\nepochs = 4\nbatch_size = 16\ncalibration_fraction = 0.25"
    )
    return _recipe(tmp_path_factory, f"base = 'small'\n{settings}")


@pytest.fixture(scope="session")
def for_defects(tiny_dino):
    """The flags that fit the defects recipe to the tiny model. Made-up parts are all near-copies."""
    settings = (f"backbone={tiny_dino}", "image_size=96", "patch_layers=[[1], [1, 2]]", "near_copies=false")
    return [f"--set={each}" for each in settings]


@pytest.fixture(scope="session")
def product(tmp_path_factory):
    return write_product(tmp_path_factory.mktemp("product"))


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    return write_classes(tmp_path_factory.mktemp("photos"), 30)


@pytest.fixture(scope="session")
def strangers(tmp_path_factory):
    return write_images(tmp_path_factory.mktemp("strangers"), STRANGE, 17)


@pytest.fixture(scope="session")
def _trained(tmp_path_factory, _private_folders, photos, frozen, scratch):
    """Trains each kind of run once."""
    runs = {}

    def trained(kind, *flags):
        if (kind, flags) not in runs:
            folder, recipe = tmp_path_factory.mktemp("run"), {"frozen": frozen, "scratch": scratch}[kind]
            cli("train", "--dataset", photos, "--recipe", recipe, "--run", folder, *flags)
            runs[kind, flags] = folder
        return runs[kind, flags]

    return trained


@pytest.fixture
def trained(_trained, tmp_path):
    """Copies a finished run to ./apex-run, where the commands look by default."""
    return lambda kind="frozen", *flags: shutil.copytree(_trained(kind, *flags), tmp_path / "apex-run")


@pytest.fixture
def run(trained):
    return trained()


@pytest.fixture
def encoded_batches(monkeypatch):
    """The size of every batch that goes through a backbone for its features."""
    from apexctl.runtime import encode

    sizes, plain = [], encode._encode

    def counting(encoder, batch):
        sizes.append(sum(isinstance(each.pixels, np.ndarray) for each in batch))
        return plain(encoder, batch)

    monkeypatch.setattr(encode, "_encode", counting)
    return sizes

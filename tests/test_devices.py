import copy
from functools import partial
from operator import attrgetter

import pytest
import torch
from support.running import answer, refusal

from apexctl.devices import full_precision, memory_layout
from apexctl.models.encoder import build_encoder, pretrained_encoder
from apexctl.recipe import Recipe


@pytest.mark.parametrize("width", [2, 4, 7, 8, 16])
def test_a_narrow_resnet_gets_the_gradients_of_float64(width):
    encoder = build_encoder(Recipe(backbone="resnet10", width=width, image_size=16), 16).ready_to_train(
        torch.device("cpu")
    )
    exact, images = copy.deepcopy(encoder).double(), torch.rand(16, 3, 16, 16)
    assert encoder.preprocess(images).is_contiguous() == encoder.backbone.conv1.weight.is_contiguous() == (width < 16)
    encoder(images).square().sum().backward()
    exact(images.double()).square().sum().backward()
    for ours, theirs in zip(encoder.parameters(), exact.parameters(), strict=True):
        assert (ours.grad - theirs.grad).norm() < 0.01 * theirs.grad.norm()


def test_a_narrow_resnet_trains(photos, scratch):
    assert answer("train", "--dataset", photos, "--recipe", scratch, "--set", "width=4")["steps"] == 12


def test_apples_gpu_gets_the_plain_layout():
    assert memory_layout(torch.device("mps"), narrow=False) == torch.contiguous_format
    assert memory_layout(torch.device("cuda"), narrow=False) == torch.channels_last


@pytest.mark.parametrize("switch", ["", "cudnn.conv", "cuda.matmul", "mkldnn.matmul"])
@pytest.mark.parametrize("value", ["tf32", "ieee"])
def test_features_ignore_the_callers_precision_and_leave_it_as_it_was(tiny_dino, request, switch, value):
    encoder, pixels = pretrained_encoder(str(tiny_dino), 32, 32), torch.randint(256, (2, 32, 32, 3), dtype=torch.uint8)
    expected, backends, inside = encoder.encode(pixels.numpy()).h, torch.backends, set()
    target = attrgetter(switch)(backends) if switch else backends
    for each in (backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul, backends):
        request.addfinalizer(partial(setattr, each, "fp32_precision", each.fp32_precision))
    target.fp32_precision = value
    encoder.backbone.register_forward_hook(
        lambda *_: inside.update([backends.cuda.matmul.fp32_precision, backends.cudnn.conv.fp32_precision])
    )
    with torch.autocast("cpu", torch.bfloat16):
        assert (encoder.encode(pixels.numpy()).h == expected).all()
    assert (inside, target.fp32_precision) == ({"ieee"}, value)


def test_a_device_that_is_not_there_is_refused_with_those_that_are(photos, scratch):
    assert "Choose from: auto, " in refusal("train", "--dataset", photos, "--recipe", scratch, "--device", "cuda:99")


def test_callers_that_overlap_stay_in_full_precision_and_the_last_restores_it(request):
    switch = torch.backends.cudnn.conv
    request.addfinalizer(partial(setattr, switch, "fp32_precision", switch.fp32_precision))
    switch.fp32_precision = "tf32"
    first, second = (full_precision(torch.device("cpu")) for _ in range(2))
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert switch.fp32_precision == "ieee"
    second.__exit__(None, None, None)
    assert switch.fp32_precision == "tf32"

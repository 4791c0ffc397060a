import pytest
import torch
from scipy.stats import ks_2samp
from torchvision.transforms import RandomResizedCrop
from torchvision.transforms.v2 import functional as reference

from apexctl.engine.training import augment
from apexctl.engine.training.augment import DRAWS, Augmentation


@pytest.mark.parametrize("name", ["brightness", "contrast", "saturation", "hue"])
def test_each_colour_change_matches_torchvision_image_by_image(name):
    images, changes = torch.rand(6, 3, 8, 8), torch.linspace(-0.4, 0.4, 6)
    ours = getattr(augment, f"adjust_{name}")(images, changes.view(-1, 1, 1, 1))
    for image, change, result in zip(images, changes.tolist(), ours, strict=True):
        expected = getattr(reference, f"adjust_{name}")(image, change if name == "hue" else 1 + change)
        torch.testing.assert_close(result, expected, atol=1e-3, rtol=0)


def test_a_crop_matches_torchvision_away_from_its_edge():
    image, box = torch.rand(1, 3, 32, 32), torch.tensor([[0.5, 0.75, 0.25, -0.125]])
    expected = reference.resized_crop(image, top=2, left=12, height=24, width=16, size=[32, 32]).flip(-1)
    ours = augment.resized_crop(image, box, flip=torch.tensor([True]))
    torch.testing.assert_close(ours[..., 1:-1, 1:-1], expected[..., 1:-1, 1:-1], atol=1e-4, rtol=0)


def test_crops_are_distributed_as_torchvisions():
    canvas = torch.empty(1, 1000, 1000)
    theirs = torch.tensor([RandomResizedCrop.get_params(canvas, [0.2, 1], [3 / 4, 4 / 3]) for _ in range(2000)]) / 1000
    width, height, x, _ = augment.crop_boxes(torch.rand(2000, DRAWS), 0.2).T
    for ours, expected in ((width, theirs[:, 3]), (height, theirs[:, 2]), ((1 + x - width) / 2, theirs[:, 1])):
        assert ks_2samp(ours, expected).pvalue > 0.001


def test_each_view_depends_only_on_its_own_draws():
    pixels, draws = torch.randint(256, (1, 3, 16, 16), dtype=torch.uint8).expand(9, -1, -1, -1), torch.rand(9, DRAWS)
    views = Augmentation()(pixels, draws, [2, 0, 3, 1])
    assert len(views.flatten(1).unique(dim=0)) == 9
    torch.testing.assert_close(Augmentation()(pixels[4:], draws[4:], [2, 0, 3, 1]), views[4:])

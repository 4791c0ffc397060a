import io

import pytest
import torch

from apexctl.engine.learners.patch_store import FittedPatches, PatchStore


def fitted_to(images, groups):
    store = PatchStore(len(images), io.BytesIO(), seed=0)
    for tokens in images:
        store.add(tokens)
    fitted = FittedPatches(store, torch.tensor(groups), seed=0)
    fitted.fit(torch.ones(len(images), dtype=torch.bool))
    return fitted


def tokens_of(images, seed):
    return torch.randn(images, 1, 16, 16, 16, generator=torch.Generator().manual_seed(seed)).half()


def left_out(fitted, images):
    return torch.stack([heat for _, _, heat in fitted.heats_without(enumerate(images))])


@pytest.mark.parametrize("seed", range(3))
def test_a_left_out_image_gets_as_much_heat_as_a_new_one(seed):
    """Clusters that had seen the image would give it 4 to 5% less."""
    images, new = tokens_of(40, seed).split(20)
    fitted = fitted_to(images, list(range(20)))
    ratio = left_out(fitted, images).mean() / fitted.prototypes[0].distances(new.float()).mean()
    assert ratio == pytest.approx(1, abs=0.02)


def test_one_image_beside_a_large_group_can_be_judged_and_one_group_alone_cannot():
    images = tokens_of(9, seed=0)
    heat = left_out(fitted_to(images, [0] * 8 + [8]), images)
    assert heat.mean(dim=(1, 2)).tolist() == pytest.approx([1] * 9, abs=0.5)
    assert not fitted_to(images, [0] * 9).can_leave_out

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from apexctl.errors import InputError
from apexctl.method.statistics.pixel_metrics import pixel_metrics

# Each image's shape, and its regions as lists of boxes. Two boxes that meet at a corner are one region.
IMAGES = [
    ((12, 20), [[np.s_[0:6, 0:7]], [np.s_[10:11, 17:19]]]),
    ((17, 9), [[np.s_[2:4, 2:4], np.s_[4:9, 4:8]]]),
    ((8, 8), []),
]


def examples(decimals):
    rng = np.random.default_rng(0)
    for shape, outlines in IMAGES:
        heat, regions = rng.random(shape), np.zeros((len(outlines), *shape), dtype=bool)
        for region, boxes in zip(regions, outlines, strict=True):
            for box in boxes:
                region[box] = True
                heat[box] += rng.uniform(0.1, 0.7)
        yield heat.round(decimals), regions.any(axis=0), regions


def looped_aupro(images):
    good = np.concatenate([heat[~mask] for heat, mask, _ in images])
    regions = [heat[region] for heat, _, regions in images for region in regions]
    curve = [(0, 0)]
    for threshold in sorted({value for heat, _, _ in images for value in heat.flat}, reverse=True):
        curve.append((np.mean(good >= threshold), np.mean([np.mean(region >= threshold) for region in regions])))
    area = 0
    for (x0, y0), (x1, y1) in pairwise(curve):
        if x0 < min(x1, 0.3):
            width = min(x1, 0.3) - x0
            area += width * (y0 + (y1 - y0) / (x1 - x0) * width / 2)
    return 100 * area / 0.3


@pytest.mark.parametrize(("decimals", "tolerance"), [(1, 1e-9), (3, 1e-9), (12, 0.01)])
def test_metrics_match_independent_formulas(decimals, tolerance):
    images = list(examples(decimals))
    found = pixel_metrics(((heat, mask) for heat, mask, _ in images), (-1, 2))
    scores, marks = (np.concatenate([image[side].ravel() for image in images]) for side in (0, 1))
    assert found.auroc == pytest.approx(100 * roc_auc_score(marks, scores), abs=tolerance)
    assert found.aupro == pytest.approx(looped_aupro(images), abs=tolerance)


@pytest.mark.parametrize(
    ("good", "faulty", "expected"),
    [(0, 1, (100, 100)), (1, 0, (0, 0)), (0.5, 0.5, (50, 15)), (-7, 7, (100, 100)), (2, 3, (50, 15))],
)
def test_perfect_reversed_flat_and_out_of_range_maps(good, faulty, expected):
    mask = np.eye(4, dtype=bool)
    found = pixel_metrics([(np.where(mask, faulty, good).astype(np.float16), mask)], (0, 1))
    assert (found.auroc, found.aupro) == pytest.approx(expected)


def test_memory_does_not_grow_with_the_number_of_maps():
    def peak(count):
        rng = np.random.default_rng(0)
        tracemalloc.start()
        pixel_metrics(((rng.random((128, 128)), np.eye(128, dtype=bool)) for _ in range(count)), (0, 1))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(60) < 1.1 * peak(3)


@pytest.mark.parametrize(
    ("heat", "mask", "error", "message"),
    [
        (np.zeros((2, 3)), np.eye(3, dtype=bool), InputError, r"\(3, 3\) and its map \(2, 3\)"),
        (np.zeros((2, 2)), np.zeros((2, 2), dtype=bool), InputError, "no pixel"),
        (np.zeros((2, 2)), np.ones((2, 2), dtype=bool), InputError, "every pixel"),
        (np.full((2, 2), np.nan), np.eye(2, dtype=bool), ValueError, "not finite"),
    ],
)
def test_pairs_without_an_answer_are_refused(heat, mask, error, message):
    with pytest.raises(error, match=message):
        pixel_metrics([(heat, mask)], (0, 1))

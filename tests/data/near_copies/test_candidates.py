import numpy as np
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

from apexctl.data.near_copies import candidates
from apexctl.data.near_copies.candidates import NEIGHBOURS, fingerprints, nearest_pairs


def test_a_fingerprint_ignores_flips_and_quarter_turns():
    image, other = np.random.default_rng(0).integers(256, size=(2, 64, 64), dtype=np.uint8)
    prints = fingerprints([other, *(np.rot90(x, turns) for x in (image, image.T) for turns in range(4))])
    assert np.allclose(prints[1:], prints[1], atol=1e-3)
    assert prints[0] @ prints[1] < 0


def test_a_small_set_gets_its_exact_neighbours():
    prints = normalize(np.random.default_rng(0).normal(size=(50, 20)))
    nearest = cdist(prints, prints).argsort(1)[:, 1 : NEIGHBOURS + 1].tolist()
    wanted = {(min(i, j), max(i, j)) for i, row in enumerate(nearest) for j in row}
    assert set(map(tuple, nearest_pairs(prints).tolist())) == wanted


def test_a_large_set_finds_planted_neighbours():
    originals, noise = np.random.default_rng(0).normal(size=(2, 2500, 100))
    pairs = nearest_pairs(normalize(np.concatenate([originals, originals + 0.4 * noise])))
    assert (pairs[:, 1] - pairs[:, 0] == 2500).sum() >= 2490
    assert len(pairs) <= NEIGHBOURS * 5000


def test_cells_stay_bounded_when_all_images_are_equal():
    cells = candidates._cells(np.ones((9000, 4)) / 2)
    assert max(map(len, cells)) <= candidates._LARGEST_CELL
    assert len(np.unique(np.concatenate(cells))) == 9000

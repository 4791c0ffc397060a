import numpy as np
import pytest

from apexctl.data.images.decode import Decoder
from apexctl.embeddings import Embeddings
from apexctl.errors import ImageError
from apexctl.runtime.encode import FunctionEncoder
from apexctl.runtime.tiles import encode_picture, tiles_of

CELL = 2
DECODER = Decoder(16 * CELL, "own", cell=CELL, pitch=10)


def brightness(pixels):
    """An encoder whose heat is the picture itself, and whose tokens are their own heat."""
    heat = pixels[:, ::CELL, ::CELL].astype(np.float32) @ np.float32([1, 256, 65536])
    hottest = -np.sort(-heat.reshape(1, -1))[:, :3]
    return Embeddings(np.ones((1, 1)), hottest=hottest, hottest_tokens=hottest[..., None], heat=heat)


@pytest.mark.parametrize("shape", [(3, 3), (16, 16), (16, 17), (1, 900), (200, 7), (45, 31), (30, 100)])
def test_tiles_join_into_the_grid_of_the_whole_picture(shape):
    pixels = np.random.default_rng(0).integers(1, 256, (CELL * shape[0], CELL * shape[1], 3), np.uint8)
    joined, whole = encode_picture(FunctionEncoder(brightness, DECODER, None), pixels), brightness(pixels[None])
    for name, expected in whole.named().items():
        np.testing.assert_array_equal(getattr(joined, name), expected)


def test_each_patch_is_judged_once_and_never_at_a_tiles_inner_edge():
    for shape in np.random.default_rng(0).integers(1, 120, (200, 2)):
        judged = np.zeros(shape, int)
        for tile in tiles_of(DECODER, *CELL * shape):
            judged[tile.down.kept, tile.across.kept] += 1
            assert np.prod([span.seen.stop - span.seen.start for span in tile]) <= 16**2
            for (seen, kept), length in zip(tile, shape, strict=True):
                assert kept.start > seen.start or kept.start == 0
                assert kept.stop < seen.stop or kept.stop == length
        assert (judged == 1).all()


def test_a_picture_with_too_many_patches_is_refused_with_the_way_out():
    with pytest.raises(ImageError, match="larger --smallest-defect"):
        DECODER.shape(60_000, 60_000)

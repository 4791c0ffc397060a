import dataclasses
import io

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import load_digits
from support.images import brighter, encoded, frame, noisy, picture, scene

from apexctl.data.images.decode import read_file
from apexctl.data.near_copies import find_groups, thumbnails
from apexctl.data.near_copies.comparison import Comparison
from apexctl.data.near_copies.groups import choose_links, joined
from apexctl.data.samples import Sample
from apexctl.progress import SILENT


def part(seed):
    """The same rings in the same place, with a few faint marks of its own."""
    image = Image.new("L", (128, 128), 220)
    draw, rng = ImageDraw.Draw(image), np.random.default_rng(seed)
    for radius, grey in ((58, 60), (48, 130), (40, 50), (28, 90)):
        draw.circle((64, 64), radius, grey)
    for angle in rng.uniform(0, 2 * np.pi, 8):
        draw.circle((64 + 44 * np.cos(angle), 64 + 44 * np.sin(angle)), 2.5, 170)
    return image.filter(ImageFilter.GaussianBlur(1))


def jpeg(image):
    return Image.open(io.BytesIO(encoded(image, "JPEG", quality=50)))


@pytest.fixture
def write(tmp_path):
    def write(images):
        paths = [tmp_path / f"{index}.bmp" for index in range(len(images))]
        for image, path in zip(images, paths, strict=True):
            image.save(path)
        return [Sample(path, path.name, None, read_file(path)[1]) for path in paths]

    return write


def expected(samples, size):
    """Each run of `size` samples is one group."""
    digests = [sample.digest for sample in samples]
    return {digest: min(digests[i - i % size :][:size]) for i, digest in enumerate(digests)}


CHANGES = {
    "jpeg": jpeg,
    "squeezed": lambda image: image.resize((64, 64)),
    "brighter": brighter,
    "duller": lambda image: ImageEnhance.Contrast(image).enhance(0.7),
    "grey": lambda image: image.convert("L"),
    "cropped": lambda image: image.crop((8, 0, 120, 84)),
    "rotated": lambda image: image.rotate(4, Image.Resampling.BILINEAR),
    "combined": lambda image: jpeg(brighter(image.crop((0, 5, 114, 90)).transpose(0).resize((96, 96)))),
} | {turn.name: lambda image, turn=turn: image.transpose(turn) for turn in Image.Transpose}


@pytest.mark.parametrize("kind", CHANGES)
def test_each_kind_of_copy_joins_its_original(write, kind):
    samples = write([image for seed in range(8) for image in (scene(seed), CHANGES[kind](scene(seed)))])
    assert find_groups(samples, SILENT) == expected(samples, 2)


@pytest.mark.parametrize(("scenes", "frames"), [(1, 2), (1, 40), (3, 60)])
def test_a_burst_is_one_group(write, scenes, frames):
    rng = np.random.default_rng(0)
    samples = write([frame(image, rng) for image in map(scene, range(scenes)) for _ in range(frames)])
    assert find_groups(samples, SILENT) == expected(samples, frames)


def test_a_burst_of_tiny_compressed_frames_is_one_group(write):
    image = scene(0).resize((36, 36))
    samples = write([jpeg(image.crop((x, y, x + 32, y + 32))) for x in range(4) for y in range(4)])
    assert find_groups(samples, SILENT) == expected(samples, 16)


def test_frames_that_each_have_many_closer_copies_still_join(write):
    rng = np.random.default_rng(0)
    frames = [frame(scene(0), rng) for _ in range(8)]
    samples = write([brighter(image, factor) for image in frames for factor in np.linspace(0.8, 1, 8)])
    assert find_groups(samples, SILENT) == expected(samples, 64)


def test_parts_on_a_fixture_stay_apart_and_their_copies_are_found(write):
    samples = write([image for p in map(part, range(30)) for image in (p, jpeg(p), brighter(p, 0.8))])
    assert find_groups(samples, SILENT) == expected(samples, 3)


@pytest.mark.parametrize(("length", "stack"), [(25, np.hstack), (10, np.vstack)])
def test_strips_of_like_parts_stay_apart_and_their_copies_are_found(write, length, stack):
    parts, rng = [np.asarray(part(seed).resize((80, 80))) for seed in range(60)], np.random.default_rng(0)
    strips = [Image.fromarray(stack([parts[i] for i in rng.choice(60, length)])) for _ in range(10)]
    samples = write([image for strip in strips for image in (strip, brighter(strip.transpose(0), 0.8))])
    assert find_groups(samples, SILENT) == expected(samples, 2)


def test_a_strip_that_has_moved_along_is_a_copy(write):
    webs = [np.hstack([scene(20 * seed + i, (90, 90)) for i in range(12)]) for seed in range(5)]
    samples = write([jpeg(Image.fromarray(web[:, start : start + 1000])) for web in webs for start in (0, 60)])
    assert find_groups(samples, SILENT) == expected(samples, 2)


@pytest.mark.parametrize("seed", range(5))
def test_links_join_groups_as_scipy_joins_them(seed):
    links = np.random.default_rng(seed).integers(200, size=(150, 2))
    labels = connected_components(coo_array((np.ones(150), links.T), (200, 200)), directed=False)[1]
    leaders = joined(joined(np.arange(200), links[:70]), links[70:])
    assert (leaders == np.unique(labels, return_index=True)[1][labels]).all()


def disc(rng):
    image = Image.new("L", (64, 64), 200)
    ImageDraw.Draw(image).circle(tuple(rng.uniform(16, 48, 2)), rng.uniform(6, 12), 40)
    return image


def vignette(rng):
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    return noisy(Image.fromarray((rng.uniform(150, 220) - 50 * (x**2 + y**2)).astype(np.uint8)), rng, 1)


def stripes(rng):
    y, x = np.mgrid[:64, :64]
    wave = np.sin(rng.uniform(0.6, 0.7) * x + rng.uniform(-0.05, 0.05) * y + rng.uniform(0, 7))
    return noisy(Image.fromarray((128 + 80 * wave).astype(np.uint8)), rng)


LOOK_ALIKES = {
    "stripes": lambda rng: [stripes(rng) for _ in range(60)],
    "digits": lambda rng: [Image.fromarray((15 * x).astype(np.uint8)) for x in load_digits().images[:150]],
    "grids": lambda rng: [picture(index % 3, index) for index in range(150)],
    "few grids": lambda rng: [picture(index % 20, index) for index in range(60)],
    "flat": lambda rng: [Image.new("L", (40, 40), grey) for grey in range(0, 256, 5)],
    "noise": lambda rng: [noisy(Image.new("L", (40, 40), 128), rng, 2) for _ in range(50)],
    "vignettes": lambda rng: [vignette(rng) for _ in range(50)],
    "discs": lambda rng: [disc(rng) for _ in range(60)],
}


@pytest.mark.parametrize("kind", LOOK_ALIKES)
def test_look_alikes_give_a_stray_pair_at_most(write, kind):
    groups = find_groups(write(LOOK_ALIKES[kind](np.random.default_rng(0))), SILENT)
    assert len(groups) - len(set(groups.values())) <= 1


def test_a_loose_match_counts_only_if_it_stands_out_for_both_images():
    def links(*mismatches):
        values = np.array(mismatches)
        return choose_links(np.array([[0, 1], [0, 2], [1, 3]]), Comparison(values, values, np.ones(3))).tolist()

    assert links(0.1, 0.8, 0.8) == [[0, 1]]
    assert links(0.1, 0.8, 0.15) == []
    assert links(0.001, 0.8, 0.002) == [[0, 1], [1, 3]]


def test_order_names_labels_and_the_cache_do_not_matter(write, empty_cache, monkeypatch):
    samples = write([image for seed in range(4) for image in (scene(seed), jpeg(scene(seed)))])
    assert find_groups(samples, SILENT) == expected(samples, 2)
    monkeypatch.setattr(thumbnails, "thumbnail", lambda content: pytest.fail("decoded again"))
    others = [dataclasses.replace(s, name="x", label=str(i)) for i, s in enumerate(reversed(samples * 2))]
    assert find_groups(others, SILENT) == expected(samples, 2)


@pytest.mark.parametrize("cached", [False, True])
def test_a_file_that_has_gone_or_changed_is_known_by_its_thumbnail_or_else_named(write, empty_cache, cached, listener):
    gone, changed, *kept = samples = write([brighter(scene(0), factor) for factor in (0.7, 0.8, 0.9, 1)])
    if cached:
        find_groups(samples, SILENT)
    gone.path.unlink()
    jpeg(scene(0)).save(changed.path)
    groups = expected(samples, 4) if cached else expected([gone, changed], 1) | expected(kept, 2)
    assert find_groups(samples, listener) == groups
    assert listener.warned("Could not compare 2 images") != cached


def test_nothing_to_compare(write):
    (sample,) = write([scene(0)])
    assert find_groups([], SILENT) == {}
    assert find_groups([sample], SILENT) == {sample.digest: sample.digest}
    sample.path.write_bytes(b"no image")
    digest = read_file(sample.path)[1]
    assert find_groups([dataclasses.replace(sample, digest=digest)], SILENT) == {digest: digest}

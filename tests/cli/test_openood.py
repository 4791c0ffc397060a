"""OpenOOD's groups, on a small tree in its layout."""

import io
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import roc_auc_score, roc_curve
from support.images import CLASSES, STRANGE, write_classes, write_images
from support.running import answer, cli, refusal
from torchvision import transforms

from apexctl import Detector
from apexctl.data.images.decode import Decoder

GROUPS = {"openood-near": ["cifar10", "tin"], "openood-far": ["mnist", "svhn", "texture", "places365"]}
BOTH = ("--ood", "openood-near,openood-far")


def write_tree(root, known, sets):
    """The first OOD images of each set are of a known kind, and the sets differ in size. Returns each list's files."""
    images, lists = root / "images_classic", root / "benchmark_imglist" / known
    lists.mkdir(parents=True)
    files = {}
    for split, count, start in (("train", 10, 0), ("test", 7, 100)):
        files[split] = sorted(write_classes(images / known / split, count, start=start).glob("*/*"))
        lines = (f"{path.relative_to(images)} {sorted(CLASSES).index(path.parent.name)}\n" for path in files[split])
        (lists / f"{split}_{known}.txt").write_text("".join(lines))
    for index, name in enumerate(sets):
        write_images(images / name, 0, 1 + index, start=200 + 10 * index)
        files[name] = sorted(write_images(images / name, STRANGE, 4 + 2 * index, start=300 + 20 * index).iterdir())
        (lists / f"test_{name}.txt").write_text("".join(f"{path.relative_to(images)} -1\n" for path in files[name]))
    return files


@pytest.fixture
def tree(data_root):
    files = write_tree(data_root, "cifar100", [name for names in GROUPS.values() for name in names])
    (data_root / "cifar100").symlink_to(data_root / "images_classic/cifar100")
    write_classes(data_root / "cifar100/test", 2, start=500)  # OpenOOD's validation images, which no list names
    return files


@pytest.fixture
def named_run(tree, frozen):
    settings = ["--set=objective=cross-entropy", "--set=scorer=knn", "--set=knn_k=1"]
    cli("train", "--dataset", "cifar100", "--recipe", frozen, *settings)


def test_each_group_is_the_plain_mean_over_its_lists_with_ood_as_positive(tree, named_run):
    result, detector = answer("score", *BOTH, "--scorer", "knn"), Detector.load()
    known = detector(tree["test"])

    def figures(name):
        scores = [verdict.score for verdict in known + detector(tree[name])]
        is_ood = np.arange(len(scores)) >= len(known)
        fpr, tpr, _ = roc_curve(is_ood, scores, drop_intermediate=False)
        return 100 * roc_auc_score(is_ood, scores), 100 * fpr[tpr >= 0.95][0]

    for row, (group, names) in zip(result["groups"], GROUPS.items(), strict=True):
        assert (row["ood"], row["sets"]) == (group, [f"openood/{name}" for name in names])
        assert [row["auroc"], row["fpr95"]] == pytest.approx(np.mean(list(map(figures, names)), axis=0))
        assert 50 < row["auroc"] < 100
    right = [verdict.class_ == path.parent.name for verdict, path in zip(known, tree["test"], strict=True)]
    assert (result["positive"], result["id_images"]) == ("ood", 21)
    assert result["accuracy"] == pytest.approx(100 * np.mean(right))


def test_near_and_far_stay_apart_beside_the_leaderboard_and_its_caveats(named_run):
    shown = cli("score", *BOTH, "--scorer", "energy").stdout
    assert re.search(r"openood-near .* - / 80.91\s+openood-far .* - / 79.77", shown)
    assert not re.search(r"^mean", shown, re.MULTILINE)
    assert all(part in shown for part in ("tin has 8 images, not 6,526", "frame=openood", "ResNet-18", "OpenOOD's,"))
    cli("report")
    assert re.findall(r'"mean"><td>([\w-]+)', Path("apex-run/report.html").read_text()) == list(GROUPS)


def test_a_missing_list_gives_its_expected_path(named_run, data_root):
    (missing := data_root / "benchmark_imglist/cifar100/test_tin.txt").unlink()
    assert str(missing) in refusal("score", *BOTH)
    assert str(data_root / "benchmark_imglist/imagenet/train_imagenet.txt") in refusal("train", "--dataset", "imagenet")


def test_the_two_meanings_of_fpr95_are_not_mixed_unasked(named_run, data_root):
    assert "--positive" in refusal("score", "--ood", "near,openood-near")
    assert answer("score", "--ood", "openood-near", "--positive", "id")["positive"] == "id"


def test_labels_that_cannot_be_matched_and_other_data_sets_are_refused(tree, frozen, run):
    assert "needs a run on cifar10, cifar100" in refusal("score", *BOTH)
    cli("train", "--dataset", "cifar100", "--recipe", frozen, "--classes", "ant,cat", "--run", "two")
    assert "cannot be matched" in refusal("score", *BOTH, "--run", "two")


def test_a_training_list_is_used_whole_and_finds_the_lists_beside_it(data_root, frozen, monkeypatch):
    write_tree(data_root, "imagenet200", ["ssb_hard", "ninco", "inaturalist", "textures", "openimage_o"])
    images = answer("train", "--dataset", "imagenet200", "--recipe", frozen, "--set", "frame=openood")["images"]
    assert (images["train"], images["test"]) == (30, 0)
    monkeypatch.setenv("APEXCTL_DATA", "elsewhere")
    result = answer("score", "--scorer", "knn")
    assert [row["ood"] for row in result["groups"]] == list(GROUPS)
    assert result["accuracy"] > 80
    assert not any("resized" in caveat for caveat in result["openood_caveats"])


@pytest.mark.parametrize(("size", "short"), [(32, 32), (224, 256)])
@pytest.mark.parametrize("shape", [(28, 28), (64, 64), (501, 333), (900, 1301)])
def test_its_frame_gives_torchvisions_pixels_whatever_the_exif(size, short, shape):
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    Image.fromarray(np.random.default_rng(0).integers(256, size=(*shape, 3), dtype="u1")).save(file, "JPEG", exif=exif)
    expected = transforms.CenterCrop(size)(transforms.Resize(short)(Image.open(file).convert("RGB")))
    np.testing.assert_array_equal(Decoder(size, "openood")(file.getvalue()), expected)

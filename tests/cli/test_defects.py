"""The defects recipe through every command."""

import json
import re
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from PIL import Image, ImageOps
from sklearn.metrics import roc_auc_score
from support.images import encoded, part, scene, write_product
from support.running import answer, cli, refusal

from apexctl import Detector, InputError
from apexctl.data.images.decode import Decoder
from apexctl.engine.learners import patch_store
from apexctl.report.maps import map_name

CORNER = (224, 0, 256, 32)


@pytest.fixture(scope="module")
def learnt(tmp_path_factory, product, for_defects):
    folder = tmp_path_factory.mktemp("defects")
    return folder, cli("train", "--dataset", product, *for_defects, "--run", folder)


@pytest.fixture
def run(learnt):
    return shutil.copytree(learnt[0], Path("apex-run"))


@pytest.fixture
def turned():
    """A wide picture with a mark at its top right, stored on its side as a phone would."""
    exif = Image.Exif()
    exif[0x0112] = 6
    upright = part(500).resize((256, 128))
    upright.paste((255, 0, 0), CORNER)
    upright.transpose(Image.Transpose.ROTATE_90).save("turned.png", exif=exif)
    assert ImageOps.exif_transpose(Image.open("turned.png")).getpixel((250, 5)) == (255, 0, 0)
    return Path("turned.png")


def test_mvtecs_layout_chooses_the_recipe_and_says_why(learnt):
    assert re.search(r"Recipe: defects, as .* is laid out as inspected parts", " ".join(learnt[1].stderr.split()))


def test_the_map_peaks_on_a_mark_in_the_corner_of_a_wide_turned_picture(run, turned):
    for image in (turned, turned.read_bytes(), Image.open(turned)):
        (verdict,) = Detector.load()(image, maps=True)
        row, column = np.unravel_index(verdict.map.argmax(), verdict.map.shape)
        assert (verdict.verdict, verdict.map.shape) == ("ood", (128, 256))
        assert column >= CORNER[0]
        assert row < CORNER[3]


def test_a_box_lies_on_the_mark_in_the_upright_pictures_pixels(run, turned, product):
    Image.open(turned).save("turned.jpg", exif=Image.open(turned).getexif(), quality=95)
    *flagged, good = answer("predict", turned, "turned.jpg", product / "test/good/100.png")["predictions"]
    assert good["boxes"] == []
    for row in flagged:
        hottest = row["boxes"][0]
        assert [hottest[side] for side in ("left", "top", "right", "bottom")] == pytest.approx(CORNER, abs=24)
        assert (hottest["top"], hottest["right"]) == (0, 256)
    assert [asdict(box) for box in Detector.load()(turned)[0].boxes] == flagged[0]["boxes"]


def test_maps_lie_over_the_upright_original_and_a_good_part_stays_quiet(run, turned, product):
    good = product / "test/good/100.png"
    cli("predict", turned, good, "--maps", "maps")

    def changed(original, pattern):
        (drawn,) = Path("maps").glob(pattern)
        return np.abs(np.asarray(Image.open(drawn), int) - ImageOps.exif_transpose(Image.open(original))).max(2)

    assert changed(turned, "turned-*.png")[32:38, 224:].min() > 60  # just under the mark, which is red itself
    assert changed(good, "good_100-*.png").mean() < 2


def test_images_of_any_shape_and_broken_files_keep_their_order_and_their_own_scores(run):
    images = [encoded(part(1)), b"broken", encoded(part(2, (40, 300))), encoded(part(3)), encoded(part(4, (900, 1)))]
    detector = Detector.load()
    together = detector(iter(images), maps=True)
    assert [v.map is not None and v.map.shape for v in together] == [(64, 128), False, (300, 40), (64, 128), (1, 900)]
    assert [v.score or 0 for v in together] == pytest.approx(
        [detector(each)[0].score or 0 for each in images], rel=1e-4
    )


def test_a_foreign_picture_and_an_empty_frame_are_flagged(run, strangers):
    verdicts = Detector.load()([*strangers.iterdir(), Image.new("RGB", (128, 64), "grey")])
    assert {verdict.verdict for verdict in verdicts} == {"ood"}


def test_map_names_never_collide_or_leave_their_folder():
    names = ["a/x.png", "a/x.jpg", "a/X.png", "b/a/x.png", "a_x.png", "../../x.png", "/x.png", "C:\\..\\x.png", ".."]
    names += ["é" * 300 + ".png", "é" * 301 + ".png", "bad\udcff.png", "con.png", "a\nb.png"]
    made = [map_name(name, Path(name)) for name in names]
    assert len({name.casefold() for name in made}) == len(names)
    assert all(re.fullmatch(r"\w[\w-]*\.png", name) and len(name.encode()) < 200 for name in made)


def test_maps_are_refused_among_the_images_and_by_a_run_without_them(run, product, _trained, strangers):
    assert "a folder outside" in refusal("predict", product / "test", "--maps", product / "test/dent")
    assert "a folder outside" in refusal("predict", product / "test", "--maps", product / "test/new")
    assert "--recipe defects" in refusal("predict", strangers, "--maps", "maps", "--run", _trained("frozen"))
    with pytest.raises(InputError, match="no maps"):
        Detector.load(_trained("frozen"))(part(0), maps=True)


def test_score_finds_the_defect_folders_and_measures_the_maps_against_the_masks(run, product):
    result = answer("score")
    rows = [(row["ood"], row["images"], row["auroc"]) for row in result["results"]]
    assert rows == [("dent", 6, 100), ("stain", 6, 100)]
    paths = sorted(product.glob("test/*/*"))
    masks = [product / "ground_truth" / path.parent.name / f"{path.stem}_mask.png" for path in paths]
    truth = np.stack([np.asarray(Image.open(mask)) > 0 if mask.exists() else np.zeros((64, 128)) for mask in masks])
    maps = np.stack([verdict.map for verdict in Detector.load()(paths, maps=True)])
    assert result["pixels"]["auroc"] == pytest.approx(100 * roc_auc_score(truth.ravel(), maps.ravel()), abs=0.01)
    assert "pixel AUROC" in cli("score").stdout


def test_a_mask_that_is_missing_or_of_the_wrong_size_is_named(for_defects):
    product = write_product(Path("own"))
    cli("train", "--dataset", product, *for_defects)
    (product / "ground_truth/dent/2_mask.png").unlink()
    assert "1 image with no mask" in " ".join(cli("score").stderr.split())
    Image.new("L", (64, 128)).save(product / "ground_truth/dent/3_mask.png")
    assert re.search(r"3_mask.png is 64 by 128 pixels, .* is 128 by 64", " ".join(refusal("score").split()))


def test_the_review_page_and_the_report_show_a_map_beside_each_flagged_image(run, product):
    cli("predict", product / "test/dent", "--report", "flagged.html")
    assert Path("flagged.html").read_text().count('alt="Its map"') == 6
    cli("score")
    cli("report")
    assert (run / "report.html").read_text().count("<b>where</b>") >= 12


def test_calibrate_and_quality_work_as_on_any_run(run):
    Path("fresh").mkdir()
    for index in range(30):
        part(700 + index).save(f"fresh/{index}.png")
    assert answer("calibrate", "fresh")["images"] == 30
    prototypes = answer("quality")["prototypes"]
    assert {row["class"] for row in prototypes} == {"good"}
    assert sum(row["samples"] for row in prototypes) == 24
    assert all(0.5 < row["cohesion"] <= 1 for row in prototypes)


@pytest.mark.parametrize("image_size", [144, 64], ids=["enlarged in the graph", "at its own size"])
def test_onnx_gives_predicts_scores_and_maps_in_every_shape(product, for_defects, image_size):
    cli("train", "--dataset", product, *for_defects, "--set", f"image_size={image_size}")
    session = onnxruntime.InferenceSession(answer("export")["output"])
    stated = json.loads(session.get_modelmeta().custom_metadata_map["preprocessing"])
    for shape in [(128, 64), (50, 200), (90, 90)]:
        pixels = Decoder(stated["size"], "own", cell=stated["cell"]).pixels(part(9, shape, mark=(5, 5, 20, 20)))
        (verdict,) = Detector.load()(pixels, maps=True)
        score, p_value, heat = session.run(["score", "p_value", "map"], {"pixels": pixels[None]})
        assert (score[0], p_value[0]) == pytest.approx((verdict.score, verdict.p_value), rel=1e-3)
        np.testing.assert_allclose(heat[0], verdict.map, rtol=1e-3)


def test_past_its_bounds_training_still_calibrates_on_images_that_it_did_not_fit(for_defects, monkeypatch):
    monkeypatch.setattr(patch_store, "MOST_PATCHES", 2000)
    monkeypatch.setattr(patch_store, "MOST_KEPT_WHOLE", 60)
    product = write_product(Path("own"), good=80, tested=100)
    assert answer("train", "--dataset", product, *for_defects)["calibration_images"] == 60
    p_values = [row["p_value"] for row in answer("predict", product / "test/good")["predictions"]]
    assert 0.4 < np.mean(p_values) < 0.75


def test_several_classes_are_not_all_taken_for_good(photos, for_defects):
    assert "good images only" in refusal("train", "--dataset", photos, "--recipe", "defects", *for_defects)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("frame=centre", "must be 'own'"), ("backbone=resnet18", "DINOv2 only"), ("patch_layers=[[9]]", "has 3")],
)
def test_settings_that_cannot_judge_patches_are_refused(product, for_defects, setting, cause):
    assert cause in refusal("train", "--dataset", product, *for_defects, "--set", setting)


def test_faulty_parts_are_never_taken_as_known_nor_good_ones_as_faulty(for_defects):
    product = write_product(Path("own"), tested=20)
    cli("train", "--dataset", product / "train/good", "--recipe", "defects", *for_defects)
    scored = answer("score", "--id", product, "--ood", product)
    assert (scored["id_images"], scored["results"][0]["images"], scored["results"][0]["auroc"]) == (20, 40, 100)
    assert answer("calibrate", product / "test")["images"] == 20


def test_an_archive_is_scored_and_masks_count_however_they_are_painted(for_defects):
    product = write_product(Path("own"))
    cli("train", "--dataset", shutil.make_archive("packed", "zip", product), "--recipe", "defects", *for_defects)
    expected, masks = answer("score")["pixels"], {path: Image.open(path).copy() for path in product.glob("gr*/*/*")}
    for path, mask in masks.items():
        Image.merge("LA", [Image.new("L", mask.size), mask]).save(path)
    assert answer("score", "--ood", product)["pixels"] == pytest.approx(expected)
    for path, mask in masks.items():
        ImageOps.invert(mask).save(path)
    assert "invert them" in " ".join(cli("score", "--ood", product).stderr.split())
    shutil.rmtree(product / "ground_truth")
    assert "no mask was found" in cli("score", "--ood", product).stderr


def test_parts_as_alike_as_copies_still_reach_the_default_rate(for_defects):
    Path("good").mkdir()
    for index in range(14):
        scene(index).save(f"good/{index}.png")
        scene(index).save(f"good/{index}.jpg", quality=95)
    flags = ["--dataset", "good", "--recipe", "defects", *for_defects, "--set=near_copies=true", "--json"]
    result = cli("train", *flags)
    assert "about 7% of new good parts" in " ".join(result.stderr.split())
    assert json.loads(result.stdout)["calibration_images"] >= 28


def test_two_faulty_parts_among_the_good_ones_are_set_aside_and_their_fault_is_still_caught(for_defects):
    product = write_product(Path("own"), good=30)
    part(700, mark=(8, 8, 24, 24)).save(product / "train/good/odd0.png")
    (chipped := part(701)).paste((0, 0, 255), (90, 36, 106, 52))
    chipped.save(product / "train/good/odd1.png")
    result = answer("train", "--dataset", product, *for_defects, "--group-by", "none")
    assert sorted(Path(name).stem for name in result["foreign"]) == ["odd0", "odd1"]
    assert {row["verdict"] for row in answer("predict", product / "test/dent")["predictions"]} == {"ood"}


def test_a_lesson_raises_the_scores_of_its_fault_wherever_it_lies_and_not_those_of_good_parts(run):
    marked = [part(800 + index, mark=(12 * index, 20, 12 * index + 12, 32)) for index in range(10)]
    fresh = [*marked[1::2], *(part(900 + index) for index in range(10))]
    before = np.array([each.score for each in Detector.load()(fresh)])
    for index, image in enumerate(marked[::2]):
        image.save(f"missed{index}.png")
    cli("teach", "--ood", *Path().glob("missed*.png"))
    gains = np.array([each.score for each in Detector.load()(fresh)]) - before
    assert gains[:5].min() > 3 * gains[5:].max() >= 0

import shutil
from pathlib import Path

import pytest
from PIL import Image
from support.images import STRANGE, picture, scene, write_classes
from support.running import answer, cli, contents, refusal


@pytest.fixture(scope="module")
def messy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("messy")
    write_classes(folder / "train", 25)
    write_classes(folder / "test", 3, start=100)
    picture(1, 500).save(folder / "train/ant/really-a-bee.png")
    picture(STRANGE).save(folder / "train/bee/stranger.png")
    Image.new("RGB", (32, 32), "grey").save(folder / "train/cat/grey.png")
    (folder / "train/cat/broken.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    shutil.copy(folder / "train/ant/3.png", folder / "test/ant/leak.png")
    return folder


def test_every_kind_of_fault_is_found_and_no_file_changes(messy, frozen):
    before, found = contents(messy), answer("audit", messy, "--recipe", frozen)
    images = {Path(image["path"]).name: image for image in found["images"]}
    assert len(found["images"]) == 88
    assert {Path(image["path"]).name for image in found["images"][:2]} == {"stranger.png", "grey.png"}
    assert all(images[name]["outlier"] for name in ("stranger.png", "grey.png"))
    assert [name for name, image in images.items() if image["blank"]] == ["grey.png"]

    worst = max(found["images"], key=lambda image: image["label_score"])
    assert worst == images["really-a-bee.png"]
    assert (worst["label_issue"], worst["label"], worst["suggested_label"]) == (True, "ant", "bee")
    (leak,) = (copies for copies in found["copies"] if copies["across_splits"] and copies["exact"])
    assert sorted(Path(path).name for path in leak["paths"]) == ["3.png", "leak.png"]
    assert [Path(each["path"]).name for each in found["unreadable"]] == ["broken.png"]
    assert contents(messy) == before
    assert not Path("apex-run").exists()

    result = cli("audit", messy, "--recipe", frozen)
    assert all(name in result.stdout for name in ("stranger.png", "really-a-bee.png", "leak.png", "broken.png"))
    assert f"apexctl audit {messy} --recipe {frozen} --report" in result.stderr


def test_a_flat_folder_has_no_label_scores_and_its_near_copies_are_listed(tmp_path, frozen):
    for seed in range(8):
        scene(seed).save(tmp_path / f"{seed}.png")
    scene(0).resize((100, 75)).save(tmp_path / "0-small.jpg", quality=85)
    found = answer("audit", ".", "--recipe", frozen)
    assert {(image["label_score"], image["label_issue"]) for image in found["images"]} == {(None, False)}
    assert [(sorted(Path(path).name for path in each["paths"]), each["exact"]) for each in found["copies"]] == [
        (["0-small.jpg", "0.png"], False)
    ]


def test_too_few_pictures_or_a_recipe_that_trains_is_refused(tmp_path, photos, frozen):
    for index in range(6):
        picture(0).save(tmp_path / f"{index}.png")
    assert "1 distinct readable picture" in refusal("audit", ".", "--recipe", frozen)
    assert "frozen backbone" in refusal("audit", photos, "--recipe", "small")

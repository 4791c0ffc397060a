import shutil
from pathlib import Path

import pytest
from support.images import STRANGE, picture, write_classes, write_images
from support.running import answer, cli

AWKWARD = ["<script>alert(1)<\\script>", "$x^$", '"><img src=x onerror=alert(2)>', "_猫 & [bold]"]
FILE = '<b onclick="x">\'&amp;.png'


@pytest.fixture
def read_page(browser):
    def read(path, scripts=0):
        """The text of a page that loads whole, in silence, and fits a phone."""
        page, trouble, address = (
            browser.new_page(viewport={"width": 375, "height": 700}),
            [],
            Path(path).absolute().as_uri(),
        )
        for event in ("console", "pageerror", "dialog"):
            page.on(event, trouble.append)
        page.on("request", lambda request: request.url == address or trouble.append(request.url))
        page.goto(address)
        assert not trouble
        assert page.evaluate("document.images.length > 0 && [...document.images].every(image => image.naturalWidth)")
        assert page.evaluate("document.scripts.length") == scripts
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        return page.inner_text("body")

    return read


def test_the_report_and_the_review_page_show_awkward_names_as_text(tmp_path, frozen, read_page):
    write_classes(tmp_path / "set", 15, AWKWARD)
    odd = write_images(tmp_path / "$y^$ <i>", STRANGE, 4)
    picture(STRANGE, 9).save(odd / FILE)
    cli("train", "--dataset", "set", "--recipe", frozen)
    cli("score", "--ood", odd.name)
    cli("ablate", "alpha", "--seeds", 2, "--ood", odd.name)

    text = read_page(answer("report")["output"])
    assert all(name in text for name in (*AWKWARD, odd.name))
    assert text.index("catches 100% of unfamiliar images") < text.index("AUROC")
    assert all(title in text for title in ("Closest classes", "Map and training", "Studies", "most unusual"))

    cli("predict", odd.name, "--report", "flagged.html")
    text = read_page("flagged.html", scripts=1)
    assert FILE in text
    assert "5 of 5 images flagged" in text


def test_without_the_images_the_report_says_what_is_missing(photos, frozen, read_page):
    cli("train", "--dataset", shutil.copytree(photos, "set"), "--recipe", frozen)
    shutil.rmtree("set")
    assert "pictures are missing" in cli("report", "--output", "page.html").stderr
    text = read_page("page.html")
    assert "pictures missing" in text
    assert "has not been measured" in text


def test_a_mislabelled_image_leads_the_unusual_ones(photos, frozen):
    picture(1, 500).save(shutil.copytree(photos, Path("set")) / "ant/really-a-bee.png")
    cli("train", "--dataset", "set", "--recipe", frozen, "--set", "test_fraction=0")
    page = Path(answer("report")["output"]).read_text()
    first = page[page.index("most unusual") :].split("</figure>")[0]
    assert "really-a-bee.png" in first
    assert "looks like bee" in first


@pytest.mark.parametrize("objective", ["supcon", "cross-entropy"])
def test_a_run_without_prototypes_has_a_report(trained, strangers, objective, read_page):
    trained("scratch", "--set", f"objective={objective}")
    cli("score", "--ood", strangers)
    assert "Classes and their prototypes" not in read_page(answer("report")["output"])

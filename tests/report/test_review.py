"""The loop in a real browser: mark images, save the table, and teach from it."""

import csv
import shutil
from pathlib import Path

import pytest
from support.images import marked, picture, write_images
from support.running import answer, cli

NAMES = ['=1+1, "a" <b>.png', "猫 é\u200b;.png", "two\nlines\r.png"]


@pytest.fixture
def review(browser):
    trouble = []

    def opened(path):
        page = browser.new_page()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, trouble.append)
        page.goto(Path(path).absolute().as_uri())
        return page

    yield opened
    assert not trouble


def saved(page, action):
    with page.expect_download() as download:
        action()
    download.value.save_as(download.value.suggested_filename)
    with Path("corrections.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def verdicts(*sources):
    return [row["verdict"] for row in answer("predict", *sources)["predictions"]]


def test_marks_made_in_the_page_change_the_verdicts(run, review):
    alarms, misses = write_images(Path("new/alarms"), 7, 6), Path("new/misses")
    misses.mkdir()
    for index, name in enumerate(NAMES):
        marked(index).save(misses / name)
    picture(0, 70).save("new/stack.tiff", save_all=True, append_images=[picture(8)])
    assert (verdicts(alarms), verdicts(misses), verdicts("new/stack.tiff")) == (["ood"] * 6, ["id"] * 3, ["id", "ood"])
    cli("predict", "new", "--report", "review.html")
    page = review("review.html")

    page.locator(".cluster", has_text="alarms").get_by_role("button", name="All known").click()
    page.locator("article", has_text="frame 1").get_by_role("button", name="Known").click()
    first, second, third = page.locator("article", has_text="misses").all()
    small = first.locator(".large img").bounding_box()
    first.locator(".large").click()
    assert page.locator("dialog img").bounding_box()["height"] > 2 * small["height"] > 400
    page.keyboard.press("o")
    page.keyboard.press("Escape")
    for card in (second, third):
        card.focus()
        page.keyboard.press("i")
        page.keyboard.press("o")
    assert page.inner_text("#count") == "7 known, 3 unfamiliar"
    rows = saved(page, lambda: page.keyboard.press("s"))
    assert {str((misses / name).absolute()) for name in NAMES[:2]} < {row["path"] for row in rows}

    assert len(answer("teach", "corrections.csv")["images"]) == 10
    assert (verdicts(alarms), verdicts(misses), verdicts("new/stack.tiff")) == (["id"] * 6, ["ood"] * 3, ["id", "id"])


def test_the_page_of_an_audit_offers_the_label_that_it_suggests(photos, frozen, review):
    picture(1, 500).save(shutil.copytree(photos, Path("set")) / "ant/really-a-bee.png")
    cli("audit", "set", "--recipe", frozen, "--report", "audit.html")
    page = review("audit.html")
    page.get_by_role("button", name="Label it bee").click()
    (row,) = saved(page, page.locator("#save").click)
    assert (row["path"], row["verdict"], row["class"]) == (
        str(Path("set/ant/really-a-bee.png").absolute()),
        "id",
        "bee",
    )

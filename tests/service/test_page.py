import pytest
from playwright.sync_api import expect
from support.images import STRANGE, encoded, part, picture

AWKWARD = "<img src=x onerror=alert(1)>\"'&amp; 猫.png"
DROP = """files => {
    const dataTransfer = new DataTransfer();
    for (const [name, bytes] of files) dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
    document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
}"""

expect.set_options(timeout=60_000)


@pytest.fixture
def visit(browser):
    """Opens a service's page on a phone. It must throw nothing, keep its policy, and reach nothing but the service."""
    page, trouble = browser.new_page(viewport={"width": 375, "height": 700}), []

    def open_page(service):
        own = (f"{service.base_url}/", f"blob:{service.base_url}/", "data:")
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        page.on("console", lambda message: "status of 4" in message.text or trouble.append(message.text))
        page.on("request", lambda request: request.url.startswith(own) or trouble.append(request.url))
        page.goto(str(service.base_url))
        return page

    yield open_page
    assert not trouble
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    page.close()


def drop(page, files):
    page.evaluate(DROP, [[name, list(content)] for name, content in files.items()])


def test_dropped_pictures_get_their_verdicts_and_names_stay_text(service, visit):
    page = visit(service)
    files = {"ant.png": encoded(picture(0, 1)), AWKWARD: encoded(picture(STRANGE)), "notes.txt": b"text"}
    drop(page, files)
    expect(page.locator("article h2")).to_have_text(["Known", "Unfamiliar", "Not read"])
    (row,) = service.rows(content=files["ant.png"])
    known, odd, unread = page.locator("article").all_inner_texts()
    assert f"nearest class: ant · p-value {row['p_value']:.4f}" in known
    assert AWKWARD in odd
    assert "not in an image format" in unread
    for image in (page.locator("img").nth(0), page.locator("img").nth(1)):
        expect(image).to_have_js_property("naturalWidth", 32)

    page.get_by_label("False-alarm rate").fill("0.1")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("needs 999 calibration images")
    expect(page.locator("article")).to_have_count(0)


def test_behind_a_token_a_chosen_picture_gets_its_map(guarded, visit):
    page, content = visit(guarded), encoded(part(301, mark=(8, 8, 24, 24)))
    page.locator("#files").set_input_files({"name": "dent.png", "mimeType": "image/png", "buffer": content})
    for token, problem in (("wrong", "token first"), (guarded.token, "token is wrong")):
        expect(page.get_by_role("alert")).to_contain_text(problem)
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
    expect(page.locator("article h2")).to_have_text("Unfamiliar")
    image = page.get_by_alt_text("heat map")
    expect(image).to_have_js_property("naturalWidth", 128)
    assert image.get_attribute("src") == guarded.rows(content=content, params={"maps": True})[0]["map"]

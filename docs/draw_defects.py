"""Draw defects.png: train on made-up washers, then lay the maps of `predict --maps` under four new ones."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

SIDE, GOOD, SHOWN, CAPTION = 448, 40, 210, 24


def washer(rng: np.random.Generator, fault: str = "good") -> Image.Image:
    """A turned steel ring with six holes, at any angle, on a grainy belt."""
    cx, cy = SIDE / 2 + rng.uniform(-10, 10, 2)
    y, x = np.mgrid[:SIDE, :SIDE]
    radius, angle = np.hypot(x - cx, y - cy), np.arctan2(y - cy, x - cx)
    grooves = np.interp(radius, np.arange(0, SIDE, 2), rng.normal(0, 5, SIDE // 2))
    steel = 165 + 30 * np.cos(2 * angle + rng.normal(0, 0.2)) + grooves
    solid = (radius > 62) & (radius < 190)
    for turn in rng.uniform(0, np.pi) + np.arange(6) * np.pi / 3:
        solid &= np.hypot(x - cx - 128 * np.cos(turn), y - cy - 128 * np.sin(turn)) > 17
    if fault == "chip":
        solid &= abs(x - cx + 134) + abs(y - cy - 134) > 17
    grey = np.where(solid, steel, 45) + rng.normal(0, 4, (SIDE, SIDE))
    image = Image.fromarray(grey.clip(0, 255).astype(np.uint8)).convert("RGB")
    if fault == "scratch":
        ImageDraw.Draw(image).line([cx + 78, cy - 30, cx + 96, cy - 12, cx + 104, cy + 20], (105, 105, 105), 2)
    if fault == "stray pin":
        ImageDraw.Draw(image).line([22, 62, 70, 24], (170, 150, 100), 7)
    return image.filter(ImageFilter.GaussianBlur(0.7))


def apexctl(folder: Path, *arguments: str) -> bytes:
    return subprocess.check_output([sys.executable, "-m", "apexctl", *arguments, "--json"], cwd=folder)


if __name__ == "__main__":
    rng, faults = np.random.default_rng(0), ["good", "scratch", "chip", "stray pin"]
    sheet = Image.new("RGB", (len(faults) * (SHOWN + 4) - 4, 2 * SHOWN + 4 + CAPTION), "white")
    with TemporaryDirectory() as scratch:
        good, new = Path(scratch, "good"), Path(scratch, "new")
        good.mkdir()
        new.mkdir()
        for index in range(GOOD):
            washer(rng).save(good / f"{index}.png")
        for index, fault in enumerate(faults):
            washer(rng, fault).save(new / f"{index}.png")
        apexctl(good.parent, "train", "--dataset", "good", "--recipe", "defects")
        rows = json.loads(apexctl(good.parent, "predict", "new", "--maps", "maps"))["predictions"]
        for index, (fault, row) in enumerate(zip(faults, rows, strict=True)):
            left, caption = index * (SHOWN + 4), f"{fault}: {row['verdict']}, p = {row['p_value']:.2f}"
            ImageDraw.Draw(sheet).text((left + 2, 2), caption, "black", ImageFont.load_default(15))
            for level, path in enumerate([new / f"{index}.png", *Path(scratch).glob(f"maps/new_{index}-*")]):
                sheet.paste(Image.open(path).resize((SHOWN, SHOWN)), (left, CAPTION + level * (SHOWN + 4)))
    sheet.save(Path(__file__).with_name("defects.png"), optimize=True)

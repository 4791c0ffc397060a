"""`frozen-fast` on two real clips: what it flags after learning the start of one, and how many frames a second."""

import json
import subprocess
import sys
import time
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import av

from apexctl.locations import data_root

CLIPS, LEARNT_SHARE, EVERY, FULL_HD_FRAMES = ("bottles", "cars"), 2 / 3, 0.2, 250


def command(*arguments: object) -> dict[str, Any]:
    done = subprocess.run([sys.executable, "-m", "apexctl", *map(str, arguments), "--json"], capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return dict(json.loads(done.stdout))


def clip(name: str) -> Path:
    return data_root() / "videos" / f"{name}.mp4"


def write_start(source: Path, target: Path) -> float:
    """Copy the first packets, so that the pixels are the clip's own. Gives the time at which the copy ends."""
    with av.open(source) as original, av.open(target, "w") as copy:
        stream = original.streams.video[0]
        copied, count = copy.add_stream_from_template(stream), int(LEARNT_SHARE * stream.frames)
        for packet in islice(original.demux(stream), count):
            packet.stream = copied
            copy.mux(packet)
        return float(count / (stream.average_rate or 25))


def write_full_hd(source: Path, target: Path) -> Path:
    with av.open(source) as original, av.open(target, "w") as copy:
        stream = copy.add_stream("libx264", 25, {"preset": "veryfast"}, width=1920, height=1080, bit_rate=8_000_000)
        for index, frame in enumerate(islice(original.decode(video=0), FULL_HD_FRAMES)):
            large = frame.reformat(1920, 1080)
            large.pts, large.time_base = index, 1 / stream.codec_context.framerate
            copy.mux(stream.encode(large))
        copy.mux(stream.encode())
    return target


def flagged(rows: Iterable[dict[str, Any]]) -> str:
    verdicts = [row["verdict"] for row in rows]
    return f"{verdicts.count('ood')} of {len(verdicts)}"


def detection(scratch: Path) -> None:
    for name, other in (CLIPS, CLIPS[::-1]):
        start, run = scratch / f"{name}.mp4", scratch / name
        end = write_start(clip(name), start)
        command("train", "--dataset", start, "--recipe", "frozen-fast", "--run", run)
        own, strange = (command("predict", clip(each), "--every", EVERY, "--run", run) for each in (name, other))
        rest = flagged(row for row in own["predictions"] if row["time"] > end)
        print(
            f"Learnt {end:.0f} s of {name}: flags {rest} of its rest, and {flagged(strange['predictions'])} of {other}"
        )


def speed(videos: Iterable[Path], run: Path) -> None:
    """From a cold process, so the start counts too."""
    for video in videos:
        began = time.perf_counter()
        frames = command("predict", video, "--run", run)["frames"]
        print(f"{video.name:<12} {frames:>5,} frames, {frames / (time.perf_counter() - began):.0f} a second")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        detection(Path(folder))
        speed([clip("cars"), write_full_hd(clip("cars"), Path(folder, "full-hd.mp4"))], Path(folder, "cars"))

"""`serve` against `predict` on the same JPEG files; and its memory over many requests and under overload.

Run `python -m benchmarks.serving speed [RUN]`, or `memory [RUN]`. With no run, it trains one: by the default recipe
for speed, and a tiny network for memory. The clients share the machine's cores with the service.
"""

import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.photos import PHOTOS, camera_jpeg, write_crops

APEXCTL = (sys.executable, "-m", "apexctl")
IMAGES, ROUNDS, CLIENTS, FORM = 150, 3, 8, 10
BOUNDARY = b"--apexctl-benchmark"
AS_FORM = {"Content-Type": "multipart/form-data; boundary=apexctl-benchmark"}
REQUESTS, CROWD, CROWD_SECONDS = 10_000, 128, 18
TINY = ("width=4", "image_size=16", "encoder=pixels", "epochs=1", "batch_size=16", "calibration_fraction=0.4")


class Service(NamedTuple):
    port: int
    process: psutil.Process

    def megabytes(self) -> float:
        return self.process.memory_info().rss / 1e6


@contextmanager
def serving(run: Path) -> Iterator[Service]:
    command = [*APEXCTL, "serve", "--run", str(run), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | {"APEXCTL_TOKEN": ""}) as process:
        try:
            yield Service(int(process.stdout.readline().rpartition(b":")[2]), psutil.Process(process.pid))
        finally:
            process.terminate()


def client(service: Service, bodies: Iterable[bytes]) -> list[tuple[int, float]]:
    """The status and the seconds of each request. It waits when it is told to."""
    answers = []
    with closing(HTTPConnection("127.0.0.1", service.port)) as connection:
        for body in bodies:
            start = time.perf_counter()
            connection.request("POST", "/predict", body, AS_FORM if body.startswith(BOUNDARY) else {})
            response = connection.getresponse()
            response.read()
            answers.append((response.status, time.perf_counter() - start))
            time.sleep(int(response.getheader("Retry-After", "0")))
    return answers


def send_all(service: Service, bodies: list[bytes], clients: int) -> tuple[float, list[float]]:
    """Requests a second, and each request's seconds."""
    remaining, start = iter(bodies), time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        answers = [each for own in pool.map(lambda _: client(service, remaining), range(clients)) for each in own]
    assert [status for status, _ in answers] == len(bodies) * [200]
    return len(bodies) / (time.perf_counter() - start), [seconds for _, seconds in answers]


def predict_speed(run: Path, folder: Path) -> float:
    """Images a second from the first row to the last, so that starting up does not count against it."""
    command = [*APEXCTL, "predict", str(folder), "--run", str(run), "--format", "jsonl"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        times = [time.perf_counter() for _ in process.stdout]
    assert len(times) == IMAGES
    return (len(times) - 1) / (times[-1] - times[0])


def latency(seconds: list[float]) -> str:
    median, tail = 1000 * np.percentile(seconds, [50, 99])
    return f"median {median:,.0f} ms, 99th percentile {tail:,.0f} ms, of {len(seconds):,} requests"


def form(files: list[bytes]) -> bytes:
    part = BOUNDARY + b'\r\nContent-Disposition: form-data; name="images"; filename="a.jpg"\r\n\r\n'
    return b"".join(part + content + b"\r\n" for content in files) + BOUNDARY + b"--"


def speed(run: Path, folder: Path) -> None:
    files = [path.read_bytes() for path in folder.rglob("*.jpg")]
    forms = [form(files[start : start + FORM]) for start in range(0, IMAGES, FORM)]
    loads = {(CLIENTS, 1): files, (CLIENTS, FORM): forms, (1, 1): files[: IMAGES // 3]}
    predicting, speeds, seconds = [], defaultdict(list), defaultdict(list)
    with serving(run) as service:
        send_all(service, files[:CLIENTS], CLIENTS)  # starts its threads
        for _ in range(ROUNDS):
            predicting.append(predict_speed(run, folder))
            for (clients, images), bodies in loads.items():
                rate, taken = send_all(service, bodies, clients)
                speeds[clients, images].append(rate * images)
                seconds[clients, images] += taken
        print(f"predict: {np.median(predicting):.1f} images/s. The service holds {service.megabytes():.0f} MB")
    for (clients, images), rates in speeds.items():
        shares = ", ".join(f"{share:.0%}" for share in np.divide(rates, predicting))
        print(f"{clients} at once, {images} a request: {np.median(rates):.1f} images/s ({shares} of predict)")
        print(f"  {latency(seconds[clients, images])}")


def memory(run: Path, folder: Path) -> None:
    bodies = cycle(path.read_bytes() for path in folder.rglob("*.jpg"))
    with serving(run) as service:
        for tenth in range(1, 11):
            rate, _ = send_all(service, list(islice(bodies, REQUESTS // 10)), CLIENTS)
            print(f"After {tenth * REQUESTS // 10:>6,} requests: {service.megabytes():.1f} MB, {rate:.0f} a second")
        overload(service)


def overload(service: Service) -> None:
    photo, end, sizes = camera_jpeg(PHOTOS[0]), time.monotonic() + CROWD_SECONDS, []
    with ThreadPoolExecutor(CROWD) as pool:
        crowd = [
            pool.submit(client, service, iter(lambda: photo if time.monotonic() < end else None, None))
            for _ in range(CROWD)
        ]
        while time.monotonic() < end:
            sizes.append(service.megabytes())
            time.sleep(0.05)
    peaks = ", ".join(f"{part.max():.0f}" for part in np.array_split(sizes, 6))
    print(f"{CROWD} clients with photos of {len(photo) / 1e6:.1f} MB. The peak in each sixth of the time: {peaks} MB")
    answers = [answer for each in crowd for answer in each.result()]
    for status in sorted({status for status, _ in answers}):
        print(f"Status {status}: {latency([seconds for given, seconds in answers if given == status])}")


def train(scratch: Path, flags: list[str]) -> Path:
    run, photos = scratch / "run", write_crops(scratch / "photos", 60)
    command = [*APEXCTL, "train", "--dataset", photos, "--run", run, "--set", "near_copies=false", *flags]
    subprocess.run(command, check=True, env=os.environ | {"APEXCTL_CACHE": f"{scratch}/cache"})
    return run


if __name__ == "__main__":
    tiny = ["--recipe=small", *(f"--set={setting}" for setting in TINY)]
    measure, flags = {"speed": (speed, []), "memory": (memory, tiny)}[sys.argv[1]]
    with TemporaryDirectory() as scratch:
        run = Path(sys.argv[2]) if sys.argv[2:] else train(Path(scratch), flags)
        measure(run, write_crops(Path(scratch, "incoming"), IMAGES, seed=1))

"""Running the real command line, in this process or in processes of its own."""

import json
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import onnxruntime
import pytest
from click.testing import CliRunner
from PIL import Image
from safetensors.torch import load_file

from apexctl.cli.app import app
from apexctl.progress import Reporter


def cli(*arguments, status=0):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def answer(*arguments):
    """The JSON document that a command prints."""
    return json.loads(cli(*arguments, "--json").stdout)


def said(result):
    """A command's notes and warnings, as one line."""
    return " ".join(result.stderr.split())


def refusal(*arguments, status=2):
    """The error message of a command that must fail, and print no result."""
    result = cli(*arguments, status=status)
    assert not result.stdout
    assert "Traceback" not in result.stderr
    return result.stderr[result.stderr.index("Error: ") :]


def python(*arguments, status=0, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, timeout=400, **options)
    assert done.returncode == status, done.stderr.decode(errors="replace")
    return done


def two_processes(*arguments, status=0):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    return python(*launcher, *arguments, status=status)


def assert_exports_its_verdicts(*sources):
    """The export of ./apex-run, in a stock session and fed as its metadata says, agrees with `predict`."""
    rows = answer("predict", *sources)["predictions"]
    session = onnxruntime.InferenceSession(answer("export")["output"])
    metadata = session.get_modelmeta().custom_metadata_map
    size, names = json.loads(metadata["preprocessing"])["size"], json.loads(metadata["classes"])
    pixels = np.stack([Image.open(row["path"]).resize((size, size), Image.Resampling.BICUBIC) for row in rows])
    for count in (1, len(rows)):
        classes, scores, p_values = session.run(["class", "score", "p_value"], {"pixels": pixels[:count]})
        assert [names[index] for index in classes] == [row["class"] for row in rows[:count]]
        assert scores == pytest.approx([row["score"] for row in rows[:count]], rel=1e-3)
        assert p_values == pytest.approx([row["p_value"] for row in rows[:count]], rel=1e-5)
        assert all(np.float32(p).item() <= row["p_value"] for p, row in zip(p_values, rows, strict=False))


def stored_tensors(run, pattern="**/*.safetensors"):
    found = {
        f"{path.relative_to(run)}:{name}": tensor.clone()
        for path in run.glob(pattern)
        for name, tensor in load_file(path).items()
    }
    assert found
    return found


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Listener(Reporter):
    def __init__(self):
        self.notes, self.warnings, self.tasks = [], [], []

    def note(self, message):
        self.notes.append(message)

    def warn(self, message):
        self.warnings.append(message)

    @contextmanager
    def task(self, title, total=None):
        self.tasks.append(title)
        yield lambda amount=1, detail="": None

    def warned(self, *words):
        return any(all(word in warning for word in words) for warning in self.warnings)

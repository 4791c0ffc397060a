import os
import stat
import threading
from pathlib import Path

import pytest
from support.running import cli

from apexctl.storage import open_output


@pytest.fixture(params=["predict", "report"])
def write(request, run, strangers):
    """A command that takes --output, and how its result starts."""
    command, start = (["predict", strangers], b"path,") if request.param == "predict" else (["report"], b"<!doctype")
    return lambda output: cli(*command, "--output", output) and start


def test_output_goes_through_a_link_and_into_a_pipe(write):
    Path("real.csv").write_text("old")
    Path("real.csv").chmod(0o600)
    Path("link.csv").symlink_to("real.csv")
    assert (start := write("link.csv")) == Path("real.csv").read_bytes()[: len(start)].lower()
    assert Path("link.csv").is_symlink()
    assert stat.S_IMODE(Path("real.csv").stat().st_mode) == 0o600

    os.mkfifo("pipe.csv")
    received = []
    reader = threading.Thread(target=lambda: received.append(Path("pipe.csv").read_bytes()), daemon=True)
    reader.start()
    write("pipe.csv")
    reader.join(10)
    assert received == [Path("real.csv").read_bytes()]
    assert Path("pipe.csv").is_fifo()


def test_a_descriptor_is_a_stream_even_when_it_leads_to_a_file():
    with Path("log").open("ab") as log:
        log.write(b"first ")
        log.flush()
        with open_output(Path(f"/dev/fd/{log.fileno()}")) as file:
            file.write(b"second ")
        log.write(b"third")
    assert Path("log").read_bytes() == b"first second third"


def test_a_failure_leaves_the_linked_file_as_it_was():
    Path("real").write_text("old")
    Path("link").symlink_to("real")
    with pytest.raises(KeyboardInterrupt), open_output(Path("link")) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert (sorted(path.name for path in Path().iterdir()), Path("link").read_text()) == (["link", "real"], "old")

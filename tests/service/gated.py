"""`apexctl serve` with the limits given as JSON, and a gate: no image is judged while a file "closed" exists."""

import json
import sys
import time
from functools import partial
from pathlib import Path

from apexctl.cli.app import main
from apexctl.runtime.detector import Detector
from apexctl.service import server
from apexctl.service.limits import Limits

judge = Detector.judge


def gated(*arguments, **options):
    while Path("closed").exists():
        time.sleep(0.01)
    return judge(*arguments, **options)


Detector.judge = gated
server.serve = partial(server.serve, limits=Limits(**json.loads(sys.argv.pop(1))))
main()

"""Whole commands: how long they take to start, and how they share the machine."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.race import race

PROGRAM = str(Path(sys.executable).with_name("memtorch-eqprop"))


def _quickstarts(count: int, beside_busy: bool = False) -> tuple[float, float]:
    """Returns the training seconds of the slowest, and the seconds of them all."""
    busy = subprocess.Popen([sys.executable, "-c", "while True: pass"]) if beside_busy else None
    try:
        with tempfile.TemporaryDirectory() as folder:
            command = [
                PROGRAM,
                "fit",
                "--config=quickstart",
                f"--trainer.default_root_dir={folder}",
            ]
            start = time.perf_counter()
            runs = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for _ in range(count)]
            if any([run.wait() for run in runs]):  # noqa: C419 (each must be waited for)
                sys.exit("A quickstart failed.")
            whole = time.perf_counter() - start
            metrics = (json.loads(path.read_text()) for path in Path(folder).rglob("metrics.json"))
            return max(run["train_seconds"] for run in metrics), whole
    finally:
        if busy:
            busy.kill()
            busy.wait()


def run_sharing(repeats: int) -> str:
    contenders = {
        "Alone": partial(_quickstarts, 1),
        "Two at once": partial(_quickstarts, 2),
        "Beside a busy process": partial(_quickstarts, 1, True),
    }
    return race("The quickstart's training", "Whole command, seconds", contenders, repeats)


def run_start(repeats: int) -> str:
    def bare() -> tuple[float, float]:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import torch"], check=True)
        return (seconds := time.perf_counter() - start), seconds

    def all_but_training() -> tuple[float, float]:
        training, whole = _quickstarts(1)
        return whole - training, whole

    contenders = {"`import torch`": bare, "A quickstart, less its training": all_but_training}
    return race("Starting and ending", "Whole command, seconds", contenders, repeats)

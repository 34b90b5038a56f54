"""One run within a sweep, and the folder that keeps its result."""

import contextlib
import errno
import io
import json
import signal
import tempfile
import warnings
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import torch

from memtorch_eqprop._errors import InputError, check_format
from memtorch_eqprop._files import replacing, write_text
from memtorch_eqprop.runs import built
from memtorch_eqprop.runs.parts import Parts
from memtorch_eqprop.runs.settings import BUILD
from memtorch_eqprop.runs.signals import Stopped
from memtorch_eqprop.runs.sources import Opened, Source
from memtorch_eqprop.runs.spec import Spec
from memtorch_eqprop.runs.trainer import run
from memtorch_eqprop.sweeps.deaths import Cause, Death, death_in

FORMAT = 1
# Raise this in a release that changes what a trial gives, so that kept trials are told apart.
REVISION = 2
VERSION = metadata.version("memtorch-eqprop")
OVERRULED = {
    "trainer.enable_progress_bar": False,
    "trainer.logger": False,
    "trainer.enable_checkpointing": False,
    "trainer.default_root_dir": "",  # a temporary folder
}


class Result(NamedTuple):
    metrics: dict[str, float | None]
    history: dict[str, dict[str, float]]  # of each metric, by epoch
    warnings: list[str]
    error: str = ""
    version: str = ""  # of the package that ran it; the first release did not record that
    revision: int = 1  # of the methods that gave it; a result that records none has the first
    death: Death | None = None  # of a trial that died at every attempt, which is never saved
    failed_to_learn: bool = False
    read: dict[str, str] | None = None  # see `Opened.digests`


Ending = tuple[Result, dict[str, bytes]] | Death  # a result and its files, unless the trial died


class Trial(Spec):
    """A run within a search."""

    def reported(self) -> tuple[str, ...]:
        """Returns the names of the metrics that it may log, where * stands for any text."""
        s = self.settings
        calls_back = any(key.startswith("trainer.callbacks") and value for key, value in s.items())
        if calls_back or "model" in s.classes or BUILD in s.objects:
            return ("*",)  # a callback or a user's task may log anything
        return (*Parts(s).task.reported, "train_seconds")

    def check(self) -> None:
        """Raises what `fit` would for these settings before it loads any data."""
        if BUILD in self.settings.objects:
            built.parse(self.settings)
            return
        asked = replace(self.settings, flags=[*self.settings.flags, "--print_config"])
        with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
            run("fit", "", asked)

    def kept_in(self, trials: Path) -> tuple[Path, Result | None]:
        """Returns its folder among the trials, and the result in there if that still holds."""
        folder, former = trials / self.name, trials / self.former_name
        with contextlib.suppress(OSError):
            # That name misses some changes, so its result must be younger than the last of them.
            stored = (former / "result.json").stat().st_mtime_ns
            if not folder.exists() and all(source.changed < stored for source in self.sources):
                folder = former if (old := load(former)) and not old.error else folder
        result = load(folder)
        if result is None or result.error:
            return folder, None
        for name, digest in (result.read or {}).items():  # one may be on a cluster's nodes only
            if Path(name).is_file() and Source.of(Path(name)).digest.hex() != digest:
                return folder, None
        return folder, result


def execute(trial: Trial, opened: Opened | None = None) -> Ending:
    """Runs a trial in a worker.

    Each trial uses one thread, so the results do not depend on how many workers there are.
    """
    try:
        if opened:
            opened.known = [source.path for source in trial.sources]
        result, files = _train(trial)
        return result._replace(read=dict(opened.digests) if opened else None), files
    except Stopped as stop:
        return Death(Cause.KILLED, f"it got {signal.Signals(stop.number).name}")
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return death_in(error) or (Result({}, {}, [], f"{kind}{error}", VERSION, REVISION), {})


def _train(trial: Trial) -> tuple[Result, dict[str, bytes]]:
    torch.set_num_threads(1)
    with (
        _scratch() as root,
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(record=True) as caught,
    ):
        settings = trial.settings.copy()
        settings.change(OVERRULED | {"trainer.default_root_dir": root})
        if BUILD in settings.objects:
            metrics, history, files, failure = built.Built(settings).fit(), {}, {}, None
        else:
            done = run("fit", "", settings)
            saved = filter(Path.is_file, done.folder.path.iterdir())
            files = {path.name: path.read_bytes() for path in saved}
            metrics, failure = json.loads(files.pop("metrics.json")), done.diagnosis
            history = json.loads(json.dumps(done.model.history))
    said = sorted({str(warning.message) for warning in caught})
    said += [" ".join(failure.lines)] if failure else []
    failed = bool(failure and failure.failed)
    return Result(metrics, history, said, "", VERSION, REVISION, failed_to_learn=failed), files


def _scratch() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory()
    except FileNotFoundError as error:  # how tempfile says that no folder takes a byte
        raise OSError(errno.ENOSPC, error.strerror) from None


def save(folder: Path, result: Result, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        with replacing(folder / name) as file:
            file.write(content)
    fields = {name: value for name, value in result._asdict().items() if name != "death"}
    # Written last, it marks the folder as complete.
    write_text(folder / "result.json", json.dumps({"format": FORMAT, **fields}, indent=1))


def load(folder: Path) -> Result | None:
    """Returns the result that is kept in the folder, or None if it is missing or damaged."""
    try:
        stored: dict[str, Any] = json.loads((folder / "result.json").read_text("utf-8"))
        check_format(str(folder / "result.json"), stored.pop("format"), FORMAT)
        # The first releases kept only the words.
        stored.setdefault(
            "failed_to_learn", any("failed to learn" in w for w in stored["warnings"])
        )
        return Result(**stored)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None

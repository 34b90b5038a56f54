"""One run within a sweep, and the folder that keeps its result."""

import argparse
import contextlib
import errno
import hashlib
import io
import json
import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import torch

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop._errors import InputError, check_format
from memtorch_eqprop._files import replacing, write_text
from memtorch_eqprop.runs.recipes import at_home
from memtorch_eqprop.runs.settings import Settings, gather
from memtorch_eqprop.runs.signals import Stopped
from memtorch_eqprop.sweeps.deaths import Cause, Death, death_in

FORMAT = 1
# Raise this in a release that changes what a trial gives, so that kept trials are told apart.
REVISION = 2
VERSION = metadata.version("memtorch-eqprop")
_QUIET = [
    "--trainer.enable_progress_bar=false",
    "--trainer.logger=false",
    "--trainer.enable_checkpointing=false",
]
OVERRULED = [*(flag[2:].partition("=")[0] for flag in _QUIET), "trainer.default_root_dir"]


class Result(NamedTuple):
    metrics: dict[str, float | None]
    history: dict[str, dict[str, float]]  # of each metric, by epoch
    warnings: list[str]
    error: str = ""
    version: str = ""  # of the package that ran it; the first release did not record that
    revision: int = 1  # of the methods that gave it; a result that records none has the first
    death: Death | None = None  # of a trial that died at every attempt, which is never saved


Ending = tuple[Result, dict[str, bytes]] | Death  # a result and its files, unless the trial died


@dataclass(frozen=True)
class Trial:
    """One run of `fit`.

    Its settings hold the contents of configs and device files, so a worker needs neither.
    """

    settings: Settings

    @classmethod
    def of(cls, arguments: Sequence[str], draw: bool = False) -> "Trial":
        """Returns the trial that these arguments of `fit` describe."""
        return cls(replace(gather("fit", list(arguments)), draw=draw))

    @cached_property
    def name(self) -> str:
        """A hash of the settings, and of the contents of the user's data and classes."""
        s = self.settings
        digest = hashlib.sha256(
            json.dumps([s.task, s.values, _in_order(s.flags)], sort_keys=True, default=str).encode()
        )
        for part, name in sorted(s.classes.items()):
            kind = s.own_class(part, object)
            source = (
                None
                if is_built_in(kind)
                else getattr(sys.modules[kind.__module__], "__file__", None)
            )
            digest.update(
                f"{part}={name}".encode() + (Path(source).read_bytes() if source else b"")
            )
        texts = [
            str(s.values.get("data.path") or ""),
            *(flag.split("=", 1)[-1] for flag in s.flags),
        ]
        for text in texts:
            with contextlib.suppress(OSError, ValueError), at_home(text).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        if (folder := self._data_path()) and folder.is_dir():  # too much to read for each trial
            for path in sorted(filter(Path.is_file, folder.rglob("*"))):
                stat = path.stat()
                digest.update(ascii((path.name, stat.st_size, stat.st_mtime_ns)).encode())
        return digest.hexdigest()[:16] + "-drawn" * s.draw

    def _data_path(self) -> Path | None:
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("--data.path", nargs="?", default=self.settings.values.get("data.path"))
        given = getattr(parser.parse_known_args(self.settings.flags)[0], "data.path")
        return at_home(str(given)) if given else None

    def inputs(self) -> list[Path]:
        """Returns the files that its settings come from or name, and its folder of data."""
        s = self.settings
        texts = [
            *s.sources.values(),
            *s.values.values(),
            *(flag.split("=", 1)[-1] for flag in s.flags),
        ]
        named = [Path(os.path.expanduser(t)) for t in texts if isinstance(t, str)]  # noqa: PTH111
        return [*filter(os.path.isfile, named), *filter(None, [self._data_path()])]

    def reported(self) -> tuple[str, ...]:
        """Returns the names of the metrics that it may log, where * stands for any text."""
        from memtorch_eqprop.runs.catalogue import TASKS

        settings = self.settings
        flagged = any(key.startswith("trainer.callbacks") for key in settings.typed())
        own = "model" in settings.classes or settings.task not in TASKS
        if flagged or own or settings.values.get("trainer.callbacks"):
            return ("*",)  # a callback or a user's task may log anything
        return (*TASKS[settings.task][0].reported, "train_seconds")

    def check(self) -> None:
        """Raises what `fit` would for these settings before it loads any data."""
        from memtorch_eqprop.runs.trainer import run

        asked = replace(self.settings, flags=[*self.settings.flags, "--print_config"])
        with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
            run("fit", "", asked)


def _in_order(flags: list[str]) -> list[str]:
    """Returns the flags sorted by name if all are like --name=value, and otherwise unchanged."""
    whole = all(flag.startswith("--") and "=" in flag for flag in flags)
    return sorted(flags, key=lambda flag: flag.partition("=")[0].rstrip("+")) if whole else flags


def execute(trial: Trial) -> Ending:
    """Runs a trial in a worker.

    Each trial uses one thread, so the results do not depend on how many workers there are.
    """
    try:
        return _train(trial)
    except Stopped as stop:
        return Death(Cause.KILLED, f"it got {signal.Signals(stop.number).name}")
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return death_in(error) or (Result({}, {}, [], f"{kind}{error}", VERSION, REVISION), {})


def _train(trial: Trial) -> tuple[Result, dict[str, bytes]]:
    from memtorch_eqprop.runs.trainer import run

    torch.set_num_threads(1)
    with (
        _scratch() as root,
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(record=True) as caught,
    ):
        flags = [*trial.settings.flags, *_QUIET, f"--trainer.default_root_dir={root}"]
        done = run("fit", "", replace(trial.settings, flags=flags))
        saved = filter(Path.is_file, done.folder.path.iterdir())
        files = {path.name: path.read_bytes() for path in saved}
    said = sorted({str(warning.message) for warning in caught})
    said += [done.failure] * bool(done.failure)
    history = json.loads(json.dumps(done.model.history))
    metrics = json.loads(files.pop("metrics.json"))
    return Result(metrics, history, said, version=VERSION, revision=REVISION), files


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
        return Result(**stored)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None

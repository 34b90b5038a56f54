"""The paths among a run's settings: each is local, or a URL that is known to work."""

import uuid
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import is_remote, local_path

_FSSPEC = ("dirpath", "save_dir")  # Lightning's callbacks, loggers and profilers take URLs here
_WITHIN = ("filename", "name", "version", "sub_dir")  # and join these to them


def checked_paths(value: Any, local: set[str], key: str = "", lightning: bool = False) -> Any:
    """Returns the settings with ~ and file:// made plain, and refuses a URL that cannot work.

    Args:
        value: The parsed settings, or the part of them with the dotted name `key`.
        local: The names of those that must be local paths.
        key: See `value`.
        lightning: Whether the value belongs to a class of Lightning's. A user's own class is left
            to make what it will of a URL.
    """
    if isinstance(value, Namespace):
        lightning = str(value.get("class_path")).startswith("lightning.") or (
            lightning and "class_path" not in value
        )
        prefix = f"{key}." if key else ""
        items = vars(value).items()
        return Namespace(**{k: checked_paths(v, local, prefix + k, lightning) for k, v in items})
    if isinstance(value, list):
        return [checked_paths(item, local, key, lightning) for item in value]
    if not isinstance(value, str):
        return value
    name = key.rpartition(".")[2] if lightning else ""
    if name in _FSSPEC and is_remote(value):
        _try_writing(key, value)
    elif value.startswith("~") or (":/" in value and (key in local or name in _FSSPEC + _WITHIN)):
        try:
            return str(local_path(value))
        except InputError as error:
            raise InputError(f"--{key} {error}") from None
    return value


def _try_writing(key: str, url: str) -> None:
    trial = f"{url.rstrip('/')}/.{uuid.uuid4().hex}"
    try:
        files = get_filesystem(url)
        files.makedirs(url, exist_ok=True)
        files.open(trial, "wb").close()
        files.rm(trial)
    except Exception as error:  # each kind of storage has errors of its own
        reason = " ".join(str(error).split()).rstrip(".") or "it cannot be written to"
        raise InputError(
            f"Cannot save in the URL {url}: {reason}. Give --{key.replace('init_args.', '')} a "
            "local folder."
        ) from None


def check_logs(trainer: Trainer) -> None:
    """Refuses a CSVLogger that would delete a `metrics.csv` which is not a log."""
    for logger in trainer.loggers:
        if isinstance(logger, CSVLogger) and (path := Path(logger.log_dir, "metrics.csv")).exists():
            with path.open("rb") as file:
                names = file.readline().strip().split(b",")
            if b"step" not in names:
                raise InputError(
                    f"CSVLogger would replace {path}, which is not its log. Give it another "
                    "--trainer.logger.save_dir."
                )

"""Checkpoints are Lightning's, with one more entry for a format version and the run's config."""

import copy
import io
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.plugins import TorchCheckpointIO

from memtorch_eqprop._errors import InputError, check_format
from memtorch_eqprop._files import is_remote, replacing, writing

CHECKPOINT_KEY = "memtorch_eqprop"
FORMAT = 2


class Stored(NamedTuple):
    """What a checkpoint says about its run.

    Attributes:
        config: The run's settings. A checkpoint from the user's own Trainer has none.
        arguments: The task's arguments, including those that it passed to its base classes.
        call: The arguments to build the task again with.
        task: The path of that task's class. Format 1 has none.
        data_states: The state of its data module, by the name of that class.
    """

    config: dict[str, Any]
    arguments: dict[str, Any]
    call: dict[str, Any]
    task: str | None
    data_states: dict[str, Any]


def arguments_in(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Returns the task's `hparams`. They differ from its own call only for a subclass."""
    return checkpoint[CHECKPOINT_KEY].get("arguments") or checkpoint.get("hyper_parameters", {})


def read_stored(path: Path, resuming: bool = False) -> Stored:
    remedy = "Give the last.ckpt in a run's folder."
    if not path.is_file():
        raise InputError(f"There is no checkpoint {path}. {remedy}")
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True, mmap=True)
        stored = checkpoint[CHECKPOINT_KEY]
        version = stored["format"]
    except Exception:  # torch raises many kinds, according to where the file is broken
        raise InputError(f"{path} is damaged, or not from memtorch-eqprop. {remedy}") from None
    check_format(str(path), version, FORMAT)
    if resuming and "optimizer_states" not in checkpoint:
        raise InputError(f"{path} holds only weights, so training cannot go on from it. {remedy}")
    # Lightning keeps a data module's state under the name of its class, and its own in lower case.
    states = {key: copy.deepcopy(state) for key, state in checkpoint.items() if not key.islower()}
    arguments, call = arguments_in(checkpoint), checkpoint.get("hyper_parameters", {})
    return Stored(stored.get("config", {}), arguments, call, stored.get("task"), states)


def migrate(checkpoint: dict[str, Any]) -> None:
    """Brings a loaded checkpoint of any known format up to the newest, in place."""
    stored = checkpoint[CHECKPOINT_KEY]
    check_format("The checkpoint", stored["format"], FORMAT)
    if stored["format"] == 1 and "optimizer_states" in checkpoint:
        checkpoint["optimizer_states"] = []  # format 1 had one parameter group and no state
    stored["format"] = FORMAT


class AtomicCheckpointIO(TorchCheckpointIO):
    """Saves a checkpoint so that a killed run never leaves half a file.

    Lightning first writes to the system's temporary folder. A move from there to another disk is a
    copy, which can be cut short. This class writes beside the final file instead.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if is_remote(path):
            torch.save(checkpoint, content := io.BytesIO())
            with writing(path):
                get_filesystem(path).pipe_file(str(path), content.getvalue())
        else:
            with replacing(Path(path)) as file:
                torch.save(checkpoint, file)

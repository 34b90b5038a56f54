"""Checkpoints are Lightning's, with one more entry for a format version and the run's config."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from memtorch_eqprop._errors import InputError, check_format
from memtorch_eqprop._files import replacing

CHECKPOINT_KEY = "memtorch_eqprop"
FORMAT = 1


def stored_config(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings of the run that saved this checkpoint, and the arguments of its task."""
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
    return stored.get("config", {}), checkpoint["hyper_parameters"]


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning stages a checkpoint in the system's temporary folder, and a move from there to
    another disk is a copy that a kill can cut short. This stages it beside its final place."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(Path(path)) as file:
            torch.save(checkpoint, file)

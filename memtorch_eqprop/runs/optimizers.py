"""Hands a task the optimizer and the scheduler that Lightning's flags have chosen."""

import json
from functools import partial
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.cli import instantiate_class

from memtorch_eqprop._errors import InputError, warn
from memtorch_eqprop.data.idle import warn_idle
from memtorch_eqprop.runs.settings import Settings
from memtorch_eqprop.tasks import Task


def choose_optimizer(task: Task, config: Namespace, settings: Settings) -> None:
    chosen = {key: config.get(key) for key in ("optimizer", "lr_scheduler")}
    chosen = {key: value and value.as_dict() for key, value in chosen.items()}
    optimizer, scheduler = chosen.values()
    if optimizer:
        task.make_optimizer = partial(_make, "optimizer", optimizer)
        if "model.learning_rate" in settings.typed():
            warn_idle("model.learning_rate", "beside an optimizer. Set optimizer.lr instead.")
    if scheduler:
        task.make_scheduler = partial(_make, "lr_scheduler", scheduler)
        if "model.decay" in settings.typed():
            warn_idle("model.decay", "beside an lr_scheduler. Remove one of them.")
    # A checkpoint's state of either would bring its own settings back.
    stored = {key: settings.trained_config.get(key) for key in chosen}
    differs = json.dumps(stored, sort_keys=True) != json.dumps(chosen, sort_keys=True, default=str)
    if settings.trained_config and (
        differs or (scheduler and "model.learning_rate" in settings.typed())
    ):
        task.keeps_optimizer_state = False
        warn("The optimizer or scheduler differs from the checkpoint's, so both start anew.")


def _make(key: str, reference: dict[str, Any], first: Any) -> Any:
    try:
        made = instantiate_class(first, reference)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot make the {key}: {error}. Correct its flags.") from None
    if type(made).__name__ in ("LBFGS", "SparseAdam"):
        raise InputError(
            f"{type(made).__name__} cannot follow a rule's gradients. Use another {key}."
        )
    return made

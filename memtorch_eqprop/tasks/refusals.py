"""The Trainer settings that a task cannot run under."""

import torch
from lightning.pytorch import LightningModule, Trainer, callbacks
from lightning.pytorch.strategies import DDPStrategy

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar.cost.usage import crossbars
from memtorch_eqprop.ops.precision import widest_float

_WEIGHT_EDITORS = (
    callbacks.WeightAveraging,  # EMAWeightAveraging is one too
    callbacks.StochasticWeightAveraging,
    callbacks.ModelPruning,
)


def check_processes(trainer: Trainer, sequential: str) -> None:
    """Refuses several processes if the task or the strategy cannot use them.

    `sequential` says why the rule cannot be shared among processes. It is empty if it can.
    """
    if trainer.num_devices * trainer.num_nodes == 1:
        return
    if sequential:
        raise InputError(
            f"{sequential}, so processes cannot share the work. Use --trainer.devices 1."
        )
    if type(trainer.strategy) is not DDPStrategy or trainer.strategy._start_method != "popen":
        raise InputError("Several processes need --trainer.strategy ddp. Use that.")


def check_precision(trainer: Trainer) -> None:
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(f"trainer.precision must be 32 or 64, not {trainer.precision}.")
    device = trainer.strategy.root_device
    if trainer.precision == "64-true" and widest_float(device) != torch.float64:
        raise InputError(
            f"trainer.precision cannot be 64 on {device.type}. Use 32, or the accelerator cpu."
        )


def check_training(trainer: Trainer, has_rate: bool) -> None:
    """Refuses Trainer settings that need gradients, float weights or a missing learning rate."""
    for name, given in (
        ("gradient_clip_val", bool(trainer.gradient_clip_val)),
        ("accumulate_grad_batches", trainer.accumulate_grad_batches != 1),
    ):
        if given:
            raise InputError(
                f"trainer.{name} cannot act, because the rule writes each change to the devices "
                "itself and leaves Lightning no gradients. Remove that --trainer setting."
            )
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        name = type(callback).__name__
        if isinstance(callback, _WEIGHT_EDITORS):
            raise InputError(
                f"{name} edits float weights, but this task's weights are conductances that only "
                "its rule programs. Remove it from trainer.callbacks."
            )
        if isinstance(callback, callbacks.LearningRateMonitor) and not has_rate:
            raise InputError(
                f"{name} has nothing to log, because this task's rule has no learning rate. "
                "Remove it from trainer.callbacks."
            )


def check_agreement(task: LightningModule) -> None:
    """Raises if the processes hold different conductances, which nothing else would notice."""
    if task.trainer.world_size == 1:
        return
    sums = [
        g.sum() for crossbar in crossbars(task).values() for g in (crossbar.g_pos, crossbar.g_neg)
    ]
    everyone = task.all_gather(torch.stack(sums)) if sums else None
    if isinstance(everyone, torch.Tensor) and (everyone != everyone[0]).any():
        raise InputError(
            f"The processes of {type(task).__name__} have programmed different conductances. Train "
            "with its descend(), or use --trainer.devices 1."
        )

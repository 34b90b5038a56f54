"""Reports the settings that cannot act in this command, or on data of this size.

Those that a task or data module can never use are reported by its own constructor.
"""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from lightning.pytorch import LightningDataModule, Trainer

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.data import WaveData
from memtorch_eqprop.data.idle import warn_idle
from memtorch_eqprop.runs.settings import Settings
from memtorch_eqprop.tasks.task import Task

Findings = Iterator[tuple[list[str], str]]  # idle settings, and the reason as `warn_idle` takes it


def _keys(**groups: str) -> list[str]:
    return [f"{group}.{name}" for group, names in groups.items() for name in names.split()]


_NEVER = {
    "gradient_clip_val": "on rules that leave Lightning no gradients.",
    "gradient_clip_algorithm": "on rules that leave Lightning no gradients.",
    "sync_batchnorm": "on networks without batch normalisation.",
    "use_distributed_sampler": "on rules that share out each minibatch themselves.",
    "reload_dataloaders_every_n_epochs": "on data that is drawn anew for every epoch.",
    "model_registry": "on runs that save to their own folder.",
}
_VALIDATION = _keys(trainer="val_check_interval check_val_every_n_epoch num_sanity_val_steps")
_TRAINING = _VALIDATION + _keys(
    trainer="max_epochs min_epochs max_steps min_steps max_time overfit_batches detect_anomaly "
    "accumulate_grad_batches enable_model_summary",
    data="batch_size shift per_class passes train_flips periods examples",
)
_SPLITS = {
    "fit": ("train", "val", "test"),
    "validate": ("val",),
    "test": ("test",),
    "predict": ("predict",),
}
_SMALLER = _keys(data="per_class passes examples corruptions periods frames")


class Run(NamedTuple):
    command: str
    values: Mapping[str, Any]  # of every setting, by dotted name
    task: Task
    data: LightningDataModule

    def blocks(self, split: str) -> int:
        return len(getattr(self.data, f"{split}_dataloader")())

    def only_in(self, stage: str) -> list[str]:
        """Returns the task's settings that act only there. See `Task.acts_only_in`."""
        return [f"model.{name}" for name in self.task.acts_only_in.get(stage, ())]


def report(run: Run, settings: Settings) -> None:
    """Refuses the limits that Lightning would fail on, and warns of each idle setting once."""
    _check_limits(run)
    unreported = {key for key in settings.chosen() if _is_set(run, key, settings)}
    findings = [_by_command(run), _by_data(run), _by_size(run, unreported)]
    if run.command == "fit":
        findings += [_by_trainer(run), _by_length(run, unreported)]
    for found in findings:
        for keys, reason in found:
            for key in filter(unreported.__contains__, keys):
                warn_idle(key, reason)
                unreported.remove(key)


def _is_set(run: Run, key: str, settings: Settings) -> bool:
    """Returns whether a setting differs from its default. A saved config lists defaults too."""
    group, _, name = key.partition(".")
    owners: dict[str, type] = {"trainer": Trainer, "model": type(run.task), "data": type(run.data)}
    if key not in run.values or group not in owners:
        return False
    stated = "acts_only_in" in vars(owners[group])
    if not (is_built_in(owners[group]) or stated or group == "trainer"):
        return False  # only its author knows what a user's task does with an argument
    if run.command != "fit" and key not in settings.typed():
        return False  # the config of a fit also serves the other commands
    argument = inspect.signature(owners[group]).parameters.get(name)
    return argument is not None and bool(run.values[key] != argument.default)


def _check_limits(run: Run) -> None:
    values = run.values
    if values["trainer.barebones"]:
        raise InputError(
            "trainer.barebones would leave a run without its results. Set trainer.logger, "
            "trainer.enable_progress_bar and trainer.enable_checkpointing to false instead."
        )
    if run.command != "fit":
        key = f"trainer.limit_{_SPLITS[run.command][0]}_batches"
        if values[key] == 0:
            raise InputError(f"{key} is 0, which leaves {run.command} no data. Add --{key} 1.0.")
        return
    if (every := values["trainer.check_val_every_n_epoch"]) is not None:
        check_number("trainer.check_val_every_n_epoch", every, 1, whole=True)
    interval = values["trainer.val_check_interval"]
    if isinstance(interval, int) and _validates(run) and not values["trainer.fast_dev_run"]:
        check_number("trainer.val_check_interval", interval, 1)
        if every is not None and interval > (blocks := _epoch(run)) > 0:
            raise InputError(
                f"trainer.val_check_interval ({interval}) counts blocks of many minibatches, and "
                f"an epoch has {blocks}. Lower it, or give a share of an epoch such as 0.5."
            )


def _validates(run: Run) -> bool:
    return run.values["trainer.limit_val_batches"] != 0 and run.blocks("val") > 0


def limited(blocks: int, limit: float | None) -> int:
    if limit is None:
        return blocks
    whole = isinstance(limit, int) or limit > 1
    return min(int(limit), blocks) if whole else int(limit * blocks)


def _epoch(run: Run) -> int:
    """Returns how many blocks an epoch trains on."""
    limit = run.values["trainer.overfit_batches"] or run.values["trainer.limit_train_batches"]
    return limited(run.blocks("train"), limit)


def _by_command(run: Run) -> Findings:
    for name, reason in _NEVER.items():
        yield [f"trainer.{name}"], f"{reason} Remove it."
    unused = [s for s in ("train", "val", "test", "predict") if s not in _SPLITS[run.command]]
    idle = [f"trainer.limit_{split}_batches" for split in unused]
    idle += [*_TRAINING, *run.only_in("fit")] if "train" in unused else []
    idle += run.only_in("test") if "test" in unused else []
    yield idle, f"on the command {run.command}. Remove it."
    if run.values["ckpt_path"]:
        yield run.only_in("start"), "on weights that come from a checkpoint. Remove it."
    if run.values["trainer.accelerator"] == "cpu":
        yield ["trainer.benchmark"], "on the CPU. Remove it."
    if not run.values["trainer.callbacks"]:
        yield ["trainer.log_every_n_steps"], "on scores that are logged once an epoch. Remove it."


def _by_data(run: Run) -> Findings:
    if run.values.get("data.path"):
        yield _keys(data="dataset wave root"), "beside data.path. Remove one of them."
    if isinstance(run.data, WaveData) and run.data.patterns == 1:
        yield ["data.switch"], "on a signal of one column. Give it more, or remove it."
    if run.task.one_epoch:
        idle = _keys(data="passes train_flips batch_size")
        yield idle, "on a rule that computes its weights in closed form. Remove it."


def _by_size(run: Run, chosen: set[str]) -> Findings:
    """Yields the limits on batches that are too high to leave out any data.

    A Lightning batch is a block of many minibatches, so even a small limit may be too high.
    """
    for split in _SPLITS[run.command]:
        key = f"trainer.limit_{split}_batches"
        if key not in chosen or (isinstance(run.values[key], float) and run.values[key] <= 1):
            continue
        if 0 < (blocks := run.blocks(split)) <= run.values[key]:
            flags = [f"--{flag}" for flag in _SMALLER if flag in run.values]
            remedy = f" For less, see {' and '.join(flags)}." if split == "train" else ""
            reason = f"here: it counts blocks of many minibatches, and the data fills {blocks}, "
            yield [key], f"{reason}so all of it is used.{remedy}"


def _by_trainer(run: Run) -> Findings:
    values = run.values
    limits = _keys(trainer="limit_train_batches limit_val_batches")
    if values["trainer.fast_dev_run"]:
        overruled = _keys(trainer="limit_test_batches max_epochs max_steps logger")
        yield limits + overruled + _VALIDATION, "beside trainer.fast_dev_run. Remove one of them."
    if values["trainer.overfit_batches"]:
        yield limits, "beside trainer.overfit_batches. Remove one of them."
    if not _validates(run):
        idle = _VALIDATION + ["trainer.limit_val_batches"] * bool(values[limits[1]])
        yield idle, "on a run without validation. Hold out some data, or remove it."
    if values["trainer.devices"] in (1, "1"):
        yield ["trainer.detect_anomaly"], "on rules that do not use autograd. Remove it."


def _by_length(run: Run, chosen: set[str]) -> Findings:
    values = run.values
    epochs, at_least = values["trainer.max_epochs"], _keys(trainer="min_epochs min_steps")
    if run.task.one_epoch and epochs != 1 and not any(values[key] for key in at_least):
        yield ["trainer.max_epochs"], "on a rule that is finished after one epoch. Remove it."
    stoppers = ("trainer.callbacks", "trainer.max_time", "data.examples")
    if not run.task.one_epoch and not any(values.get(key) for key in stoppers):
        yield at_least, "unless something stops the run early. Raise trainer.max_epochs instead."
    if epochs is None or epochs < 0:
        return
    reason = f"within trainer.max_epochs ({epochs}). Raise that."
    if epochs == 1:
        yield ["model.decay"], reason
    if (values["trainer.min_epochs"] or 0) > epochs:
        yield ["trainer.min_epochs"], reason
    if (values["trainer.check_val_every_n_epoch"] or 0) > epochs:
        yield ["trainer.check_val_every_n_epoch"], f"but to leave out all validation {reason}"
    for key in _keys(trainer="min_steps max_steps"):
        if key in chosen and values[key] > (steps := epochs * _epoch(run)):
            yield [key], f"beyond the {steps} blocks of many minibatches {reason}"

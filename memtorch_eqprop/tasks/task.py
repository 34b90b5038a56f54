"""What all tasks share: counting steps, logging the devices, and the checkpoint's own fields."""

import inspect
import json
import operator
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from matplotlib.figure import Figure
from torch import Tensor, distributed, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from memtorch_eqprop._classes import path_of, without_imports
from memtorch_eqprop._errors import InputError, check_choice
from memtorch_eqprop._files import replacing
from memtorch_eqprop.crossbar.cost.usage import METRICS, crossbars, survey, usage
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.learning.losses import Loss, squared_error
from memtorch_eqprop.learning.rule import Rule
from memtorch_eqprop.learning.training import Trained, train
from memtorch_eqprop.ops import precision
from memtorch_eqprop.tasks import arguments, refusals
from memtorch_eqprop.tasks.checkpoint import CHECKPOINT_KEY, FORMAT, arguments_in, migrate
from memtorch_eqprop.tasks.rates import MakeOptimizer, Schedule, StepCounter
from memtorch_eqprop.tasks.scores import ACCURACY, NRMSE, R2, Score, leading
from memtorch_eqprop.tasks.search import Search

SPLITS = ("train", "val", "test")


def each(groups: Iterable[str], *names: str) -> tuple[str, ...]:
    """Returns the metric name GROUP/NAME for every pair of a group and a name."""
    return tuple(f"{group}/{name}" for group in groups for name in names)


class Task(LightningModule):
    """A LightningModule that the command line can run, sweep, resume and export.

    A subclass makes its network in `__init__`, whose arguments become the `--model` flags and are
    saved with each checkpoint. Its `training_step` calls `descend`, or else programs the crossbars
    itself and then calls `count_step`. Its `validation_step` and `test_step` log `val/...` and
    `test/...` scores.

    Attributes:
        data_module: The class of its data, whose arguments become the `--data` flags. Without one,
            the task defines its own data loaders.
        from_data: Arguments that the command line takes from the data module, not from a flag.
        from_checkpoint: The names in `from_data` that `predict` takes from the checkpoint instead.
        fixed: Arguments that must keep their trained values when a checkpoint is loaded.
        sequential: Why the rule cannot be shared among processes, if it cannot.
        takes_optimizer: Whether it takes --optimizer and --lr_scheduler for its `schedule`.
        scored_by: What its scores mean. The first is the one that `tune` and `assess` go by.
        acts_only_in: Its arguments that matter only to the command "fit", only to a "test", or only
            to the "start" of a run that has no checkpoint. Setting one elsewhere gives a warning.
        reported: The names of the metrics that a run logs, where * stands for any text.
        one_epoch: Whether the rule has learnt all that it can after one epoch, and stops there.
        history: For each metric, its value at the end of each epoch, by epoch.
    """

    data_module: ClassVar[type[LightningDataModule] | None] = None
    from_data: ClassVar[tuple[str, ...]] = ()
    from_checkpoint: ClassVar[tuple[str, ...]] = ()
    fixed: ClassVar[tuple[str, ...]] = ()
    sequential: ClassVar[str] = ""
    takes_optimizer: ClassVar[bool] = False
    scored_by: tuple[Score, ...] = (ACCURACY, R2, NRMSE)
    acts_only_in: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    reported: ClassVar[tuple[str, ...]] = (
        "pulses",
        "energy",
        "read_energy",
        "saturated/*",
        *METRICS,
    )
    one_epoch = False
    # What the command line's --optimizer and --lr_scheduler have chosen.
    make_optimizer: MakeOptimizer | None = None
    make_scheduler: Callable[[Optimizer], Any] | None = None
    keeps_optimizer_state = True  # whether to load the optimizer's state from a checkpoint

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = arguments.recording(cls.__init__)  # type: ignore[method-assign]

    def __init__(self) -> None:
        super().__init__()
        calls = vars(self).pop(arguments.KEY, [{}])
        # `hparams` holds the arguments of every `__init__` in the chain, so that a base class can
        # read its own. Only those of the first, outermost call are needed to rebuild the task.
        self.save_hyperparameters(reduce(operator.or_, calls), logger=False)
        self._call = calls[0] if len(calls) > 1 else None
        self.automatic_optimization = False
        self.history: dict[str, dict[int, float]] = {}
        self._first_rates: list[float] = []
        self._step_before = 0

    @_restricted_classmethod
    def load_from_checkpoint(cls, *args: Any, **kwargs: Any) -> Self:
        """Returns the task in a checkpoint, as in Lightning, but imports no class that it names."""
        # A checkpoint may ask for LightningCLI's parser, which imports each argument's class_path.
        kwargs.setdefault("_instantiator", None)
        for name, read in (("memristor", as_memristor), ("programming", as_programming)):
            if isinstance(kwargs.get(name), Mapping) or arguments.is_file(kwargs.get(name)):
                kwargs[name] = read(kwargs[name])  # a file that the caller names may import
        with without_imports():
            return super().load_from_checkpoint(*args, **kwargs)

    def configure_search(self, search: Search) -> None:
        """Adds the settings that `tune` and `assess` should search. By default there are none."""

    def chance_of(self, score: Score) -> float | None:
        """Returns what a guess scores. A task overrides this where that depends on its data."""
        return score.chance

    def find_symptoms(self, metrics: Mapping[str, float]) -> dict[str, str]:
        """Returns its own signs that the run has failed, each with its likely cause or ""."""
        return {}

    def summary_rows(self, metrics: Mapping[str, float], split: str) -> dict[str, str]:
        """Returns any rows to print below the scores of a run's summary, by heading."""
        return {}

    def figures(self) -> dict[str, Figure]:
        """Returns the figures to save after a test, by file name without the .png."""
        return {}

    def files(self) -> dict[str, bytes]:
        """Returns the contents of any other files to save after a test, by file name."""
        return {}

    def tables(self) -> str:
        """Returns the text to print after a test, above the summary."""
        return ""

    def write_predictions(self, blocks: list[Any], folder: Path) -> Path:
        """Saves what `predict_step` returned in `folder`, and returns the file's path."""
        with replacing(folder / "predictions.pt") as file:
            torch.save(blocks, file)
        return folder / "predictions.pt"

    def setup(self, stage: str) -> None:
        """Checks the trainer's settings, moves to float64 if they ask, and logs the arguments."""
        self.check_trainer(self.trainer, stage)
        # Tasks read plain batches in this hook. Lightning warns of it beside any data module.
        warnings.filterwarnings("ignore", ".*`on_after_batch_transfer` in `LightningModule` but")
        if self.trainer.precision == "64-true":
            self.double()  # Lightning would do so only after it has loaded a checkpoint
        begins = self.trainer.state.fn and (stage == "fit" or not self.global_step)
        if begins and self.trainer.enable_autolog_hparams:
            self._log_arguments()

    def _log_arguments(self) -> None:
        """Gives the loggers its arguments, and names its scores for TensorBoard's HParams tab."""
        plain = json.loads(json.dumps(dict(self.hparams), default=repr))
        names = each(("val", "test"), *(score.name for score in leading(self.scored_by)))
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                # An empty group of values names a metric without adding a point to its curve.
                logger.log_hyperparams(plain, {name: {} for name in names})
            else:
                logger.log_hyperparams(plain)

    def check_trainer(self, trainer: Trainer, stage: str = "fit") -> None:
        """Raises an `InputError` if the task cannot run with this trainer's settings.

        The command line calls this before Lightning starts any process.
        """
        refusals.check_processes(trainer, self.sequential)
        refusals.check_precision(trainer)
        if stage == "fit" and not self.automatic_optimization:
            refusals.check_training(trainer, self.has_learning_rate())

    def has_learning_rate(self) -> bool:
        """Returns whether it learns through an optimizer."""
        own = type(self).configure_optimizers is not Task.configure_optimizers
        return own or self.schedule() is not None

    def schedule(self) -> Schedule | None:
        """Returns the layers with their learning rates, or None if the rule has no rate."""
        return None

    def configure_optimizers(self) -> Any:
        """Returns the optimizer for `schedule`, with any scheduler that the flags chose.

        The default is SGD. A rule without a learning rate gets an optimizer that only counts steps.
        """
        if (schedule := self.schedule()) is None:
            return StepCounter()
        optimizer = schedule.optimizer(self.make_optimizer)
        if self.make_scheduler:
            return [optimizer], [self.make_scheduler(optimizer)]
        self._first_rates = [group["lr"] for group in optimizer.param_groups]
        return optimizer

    def rates_in_use(self) -> list[float]:
        """Returns the current learning rate of each layer. Call it only while training."""
        return [group["lr"] for group in self.trainer.optimizers[0].param_groups]

    def _set_rates(self, epoch: int) -> None:
        if self._first_rates and (schedule := self.schedule()):
            groups = self.trainer.optimizers[0].param_groups
            for group, rate in zip(groups, self._first_rates, strict=True):
                group["lr"] = rate * schedule.decay**epoch

    def _step_schedulers(self, interval: str) -> None:
        """Steps the schedulers, which Lightning does not do under manual optimization."""
        for config in () if self.automatic_optimization else self.trainer.lr_scheduler_configs:
            scheduler: Any = config.scheduler
            if config.interval != interval:
                continue
            if not isinstance(scheduler, ReduceLROnPlateau):
                scheduler.step()
                continue
            monitor = getattr(scheduler, "monitor", config.monitor)
            check_choice("lr_scheduler.monitor", monitor, self.trainer.callback_metrics)
            scheduler.step(self.trainer.callback_metrics[str(monitor)])

    def on_train_start(self) -> None:
        """Sets the learning rates for the epoch that training starts or resumes in."""
        self._set_rates(self.current_epoch)  # these replace any rates from a checkpoint

    def descend(
        self,
        rule: Rule,
        input: Tensor,
        target: Tensor,
        *,
        loss: Loss = squared_error,
        batch_size: int | None = None,
        whole: bool = False,
    ) -> Trained:
        """Trains on a batch with the task's optimizer, and counts that as a step.

        Args:
            rule: The learning rule, such as an `EqProp`.
            input: The inputs, with a row for each sample.
            target: The outputs that are wanted, with a row for each sample.
            loss: Gives each sample's loss, from the outputs and the targets.
            batch_size: Samples per write; by default, all of them.
            whole: Whether every process got this same batch. By default each got its own part, and
                the parts are joined.

        Returns:
            The `output`, `steps` and `residual` of each sample's free (not nudged) relaxation.
        """
        optimizer, shared = self.trainer.optimizers[0], self.trainer.world_size > 1
        if isinstance(optimizer, StepCounter):
            raise InputError(
                f"{type(self).__name__} has no optimizer. Define configure_optimizers."
            )
        own = slice(None)
        if shared and not whole:
            input, target, own = _joined(input, target)
        size = batch_size or len(input)
        done = train(
            rule, input, target, batch_size=size, optimizer=optimizer, loss=loss, shared=shared
        )
        self.count_step()
        return Trained(*(field[own] for field in done))

    def conclude(self) -> None:
        """Writes any update that the rule has gathered but not yet applied.

        It is called before validation, and when training stops early. By default it does nothing.
        """

    def on_validation_start(self) -> None:
        """Calls `conclude`, so that validation sees all that has been learned."""
        self.conclude()

    def on_train_batch_start(self, *_: Any) -> None:
        """Notes the step count, to check later that `training_step` has raised it."""
        self._step_before = self.global_step

    def on_train_batch_end(self, *_: Any) -> None:
        """Checks that a step was counted, steps the schedulers, and concludes a run that stops."""
        if not self.automatic_optimization and self.global_step == self._step_before:
            raise InputError(
                f"{type(self).__name__}.training_step counted no step, so the run could not be "
                "saved or limited. End it with self.count_step(). If it returns a loss, set "
                "self.automatic_optimization = True."
            )
        self._step_schedulers("step")
        if self.trainer.should_stop or self.global_step == self.trainer.max_steps:
            self.conclude()

    def count_step(self) -> None:
        """Tells Lightning that a training step is done."""
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        optimizer.step()

    def log_mean(self, name: str, values: Tensor, shown: bool = False) -> None:
        """Logs the epoch's mean of `values`, which has one entry for each sample.

        With `shown`, the mean also appears in the progress bar.
        """
        mean = values.to(precision.widest_float(self.device)).mean()
        options: Any = {"batch_size": len(values), "sync_dist": self.trainer.world_size > 1}
        self.log(name, mean, prog_bar=shown, on_step=False, on_epoch=True, **options)

    def curves(self, metric: str) -> dict[str, dict[int, float]]:
        """Returns a metric's values by epoch, under "Training" and "Validation" where logged."""
        splits = {"Training": f"train/{metric}", "Validation": f"val/{metric}"}
        return {name: self.history[key] for name, key in splits.items() if key in self.history}

    def hardware(self) -> nn.Module:
        """Returns the module whose devices the run reports on. By default, it is the task."""
        return self

    def stored_as(self, name: str) -> str:
        """Returns the name of the crossbar whose weights a new chip gets for the one so named."""
        return name

    def on_train_epoch_end(self) -> None:
        """Logs the devices' pulses, energy and saturation, and updates `history` and the rates."""
        refusals.check_agreement(self)
        spent = usage(self)
        self.log_dict({"pulses": float(spent.pulses), "energy": spent.energy})
        if spent.read_energy is not None:
            self.log("read_energy", spent.read_energy)
        for name, crossbar in crossbars(self.hardware()).items():
            conductances, saturated = survey(crossbar)
            name = name.rpartition("network.")[2]
            self.log(f"saturated/{name}", saturated)
            if isinstance(self.logger, TensorBoardLogger) and conductances.numel():
                for side, g in zip(("g_pos", "g_neg"), conductances, strict=False):
                    tag = f"microsiemens/{name}/{side}"
                    self.logger.experiment.add_histogram(tag, g * 1e6, self.global_step, "auto")
        for name, value in self.trainer.callback_metrics.items():
            self.history.setdefault(name, {})[self.current_epoch + 1] = float(value)
        if self.trainer.is_last_batch:
            self._step_schedulers("epoch")
        self._set_rates(self.current_epoch + 1)  # now, since callbacks read them early

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the format version, the history, and the task's class and arguments."""
        checkpoint.setdefault(CHECKPOINT_KEY, {}).update(format=FORMAT, history=self.history)
        checkpoint[CHECKPOINT_KEY]["task"] = path_of(type(self))
        if self._call is not None:
            checkpoint[CHECKPOINT_KEY]["arguments"] = dict(self.hparams)
            checkpoint["hyper_parameters"] = self._call

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restores the history, and refuses a checkpoint of other sizes or `fixed` arguments."""
        migrate(checkpoint)
        if not self.keeps_optimizer_state:
            checkpoint.update(optimizer_states=[], lr_schedulers=[])
        self.history = checkpoint[CHECKPOINT_KEY]["history"]
        for name in self.fixed:
            # An argument that is newer than the checkpoint had its default then.
            default = inspect.signature(type(self)).parameters.get(name)
            value = arguments_in(checkpoint).get(name, default and arguments.plain(default.default))
            if value != self.hparams[name]:
                raise InputError(
                    f"The checkpoint was trained with {name} {value}. Keep that value."
                )
        own = self.state_dict()
        for name, stored in checkpoint["state_dict"].items():
            sized = not name.endswith("_extra_state")
            if ".scheme." in name or ".bank." in name:  # a crossbar starts these parts anew
                continue
            if name not in own or (sized and own[name].shape != stored.shape):
                raise InputError(
                    f"The checkpoint's {name}, of shape {tuple(stored.shape)}, does not fit this "
                    "network. Keep the sizes that it was trained with."
                )

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Loads the state, and returns torch's report of missing and unexpected keys.

        It raises an `InputError` if the devices were programmed with another `max_weight` than the
        one that this task was given.
        """
        wanted = {name: crossbar.max_weight for name, crossbar in crossbars(self).items()}
        result = super().load_state_dict(state_dict, *args, **kwargs)
        chosen = self.hparams.get("max_weight") is not None and self.hparams.get("in_situ", True)
        for name, crossbar in crossbars(self).items():
            if chosen and crossbar.max_weight != wanted[name]:
                raise InputError(
                    f"The checkpoint's {name} was programmed with max_weight "
                    f"{crossbar.max_weight:g}, not {wanted[name]:g}. Keep that value."
                )
        return result


def _joined(input: Tensor, target: Tensor) -> tuple[Tensor, Tensor, slice]:
    """Returns the inputs and targets of all processes, and the slice that this process gave."""
    parts: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(parts, (input.cpu(), target.cpu()))
    first = sum(len(part[0]) for part in parts[: distributed.get_rank()])
    inputs, targets = (torch.cat(each).to(input.device) for each in zip(*parts, strict=True))
    return inputs, targets, slice(first, first + len(input))

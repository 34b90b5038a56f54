"""fit, validate, test and predict, on Lightning's CLI."""

import inspect
import logging
import shlex
import tempfile
import textwrap
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

from memtorch_eqprop._classes import is_built_in
from memtorch_eqprop._errors import InputError, NotFiniteError, excusing, suggest, warn
from memtorch_eqprop._files import WriteError
from memtorch_eqprop.crossbar.cost import counters, usage
from memtorch_eqprop.ops import kernels
from memtorch_eqprop.runs import processes, unused_settings
from memtorch_eqprop.runs.chips import Survey
from memtorch_eqprop.runs.cluster import own_environment
from memtorch_eqprop.runs.diagnosis import Diagnosis, examine
from memtorch_eqprop.runs.failures import (
    as_input_errors,
    unlogged_monitors,
    watching_the_disk,
    why_stopped,
)
from memtorch_eqprop.runs.folder import RunFolder, new_folder
from memtorch_eqprop.runs.optimizers import choose_optimizer
from memtorch_eqprop.runs.parser import Parser, as_text
from memtorch_eqprop.runs.parts import Parts
from memtorch_eqprop.runs.paths import check_logs, checked_paths
from memtorch_eqprop.runs.progress import Progress
from memtorch_eqprop.runs.requeue import Job, current_job, requeue_signals
from memtorch_eqprop.runs.settings import FILES, Settings
from memtorch_eqprop.runs.signals import Stopped, stopping_on_signals
from memtorch_eqprop.tasks import refusals
from memtorch_eqprop.tasks.checkpoint import AtomicCheckpointIO, read_stored
from memtorch_eqprop.tasks.task import Task

_NESTING = ("trainer.", "optimizer", "lr_scheduler")  # options that can hold a class
_HOME_FLAGS = ("--trainer.default_root_dir=~", *(f"--data.{name}=~" for name in FILES))


def prepare(settings: Settings, command: str = "fit") -> "RecipeCLI":
    """Returns the run with its data read and its task built, without running or saving it."""
    return run(command, "", settings, _Prepared)


def run(
    command: str, description: str, settings: Settings, kind: type["RecipeCLI"] | None = None
) -> "RecipeCLI":
    quieten()
    settings.import_classes()
    # A recipe's or checkpoint's setting is no mistake when the user's flags leave it unused.
    inherited = settings.values.keys() - settings.chosen()
    with as_input_errors(), excusing(inherited), kernels.watching() as paths:
        return (kind or RecipeCLI)(command, description, settings, paths)


def quieten() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for name in ("callbacks", "profilers"):  # these print only what the user has asked for
        logging.getLogger(f"lightning.pytorch.{name}").setLevel(logging.INFO)
    # Advice about data loaders and versions that the user can do nothing about.
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    for category in (DeprecationWarning, FutureWarning):
        warnings.filterwarnings(
            "ignore", category=category, module="lightning|jsonargparse|copyreg"
        )
    warnings.filterwarnings("ignore", ".*LeafSpec")


class RecipeCLI(LightningCLI):
    model: Task
    diagnosis: Diagnosis | None = None  # if the run did not learn
    job: Job | None = None  # the SLURM job that is training
    meter: counters.Meter | None = None  # counts what the final scoring costs

    def __init__(
        self, command: str, description: str, settings: Settings, paths: kernels.Paths
    ) -> None:
        self.command, self.settings, self.paths = command, settings, paths
        self.parts = Parts(settings)
        self.task = self.parts.task
        super().__init__(
            self.task,
            self.parts.data,
            save_config_callback=None,
            parser_class=Parser,
            parser_kwargs={
                "prog": "memtorch-eqprop",
                command: {
                    "description": description,
                    "values": self.parts.values,
                    "complete": self.parts.as_config,
                },
            },
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        fixed = {"verbose", "return_predictions", "weights_only"}
        return {self.command: LightningCLI.subcommands()[self.command] | fixed & self._takes()}

    def _takes(self) -> set[str]:
        return set(inspect.signature(getattr(Trainer, self.command)).parameters)

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        self.parts.add_to(parser)
        if self.command == "test":
            parser.add_argument(
                "--chips", type=int | None, help="also score the weights on so many new chips"
            )
            parser.add_argument("--ages", help="also score them at these ages, such as 0,1h,1d,1y")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        own = self._parser(self.command)
        assert isinstance(own, Parser)
        settings, options, values = self.settings, own.options(), self.parts.values
        for key in [*values, *settings.typed()]:
            # Flags below an option, such as trainer.callbacks.patience, belong to that option.
            below = any(
                key.startswith((f"{o}.", f"{o}+")) for o in options if o.startswith(_NESTING)
            )
            if key not in options and not below:
                source = settings.sources.get(key, "the command line")
                near = suggest(key, options).split("Choose")[0] or "See --help."
                if key.startswith(("optimizer", "lr_scheduler")):
                    near = f"{self.task.__name__} has an update rule of its own. Remove that."
                raise InputError(f"Unknown setting '{key}' in {source}. {near}")
        flags = [f"--{key}={as_text(value)}" for key, value in values.items()]
        # YAML would read a lone ~ as null.
        flags += [f"{flag}/" if flag in _HOME_FLAGS else flag for flag in settings.flags]
        self.config = parser.parse_args([self.command, *flags])
        local = {"ckpt_path", "trainer.default_root_dir"}
        if self.parts.data and any(map(is_built_in, self.parts.data.__mro__)):
            local |= {f"data.{name}" for name in FILES}
        given = self.config[self.command] = checked_paths(self.config[self.command], local)
        # Given the path, Lightning would put the checkpoint's settings over the flags.
        self.ckpt_path, given.ckpt_path = given.ckpt_path, None
        self.surveyed = given.pop("chips"), given.pop("ages")

    def instantiate_classes(self) -> None:
        try:
            self._instantiate()
        except BaseException:
            if hasattr(self, "trainer"):
                processes.end_others(self.trainer)
            if hasattr(self, "folder"):
                self.folder.discard()
            raise

    def _instantiate(self) -> None:
        given_path = self.ckpt_path
        self._find_job()
        if self.ckpt_path:  # Lightning takes "last" for a keyword, and "http_runs" for a URL
            self.ckpt_path = str(Path(self.ckpt_path).absolute())
        self.config_init = self.parser.instantiate(self.config)
        self.datamodule = data = self._get(self.config_init, "data")
        if self.parts.data and not isinstance(data, self.parts.data):  # it has no arguments
            self.datamodule = data = self.parts.data()
        if data is not None:
            # What the data module has learnt, such as a scaling, decides how it reads a new file.
            if state := self.settings.data_states.get(type(data).__qualname__):
                data.load_state_dict(state)
            if is_overridden("prepare_data", data):
                self._prepare_data(data)
            data.setup(self.command)
        if missing := [name for name in self.task.from_data if not hasattr(data, name)]:
            raise InputError(
                f"{self.task.__name__} takes its {missing[0]} from the data module. Give "
                f"{type(data).__name__} that attribute."
            )
        sizes = {name: getattr(data, name) for name in self.task.from_data}
        if self.command == "predict":
            sizes |= {name: self.settings.trained_with[name] for name in self.task.from_checkpoint}
        arguments = self.parts.task_arguments(
            vars(self._get(self.config_init, "model", Namespace()))
        )
        self.model = self.task(**arguments, **sizes)
        choose_optimizer(self.model, self.config[self.command], self.settings)
        if is_built_in(type(data)):  # of other data, nobody knows which settings can act
            values = {"ckpt_path": given_path} | {
                f"{group}.{name}": value
                for group in ("trainer", "model", "data")
                for name, value in vars(self._get(self.config, group, Namespace())).items()
            }
            unused_settings.report(
                unused_settings.Run(self.command, values, self.model, data), self.settings
            )
        self.survey = (
            None if self.surveyed == (None, None) else Survey.of(*self.surveyed, self.model)
        )
        if not hasattr(self, "trainer"):
            self.trainer = self.instantiate_trainer()
        self.model.check_trainer(self.trainer, self.command)
        check_logs(self.trainer)

    def _find_job(self) -> None:
        """Goes on from the run that this command had begun, if SLURM has requeued its job."""
        self.job = current_job(self.settings) if self.command == "fit" else None
        if self.job is None:
            return
        if path := self.job.checkpoint_in(self._runs(self._get(self.config, "trainer"))):
            self.ckpt_path, states = path, read_stored(path, resuming=True).data_states
            self.settings = replace(self.settings, data_states=states, trained_config={})
            rank_zero_only(print)(f"Job {self.job.id} was requeued, and goes on from {path}")
        elif self.job.restarts:
            rank_zero_only(print)(f"Job {self.job.id} was requeued, with no run of these settings.")

    def _prepare_data(self, data: LightningDataModule) -> None:
        self.trainer = self.instantiate_trainer()
        refusals.check_processes(self.trainer, self.task.sequential)
        processes.prepare_data(data, self.trainer)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config = {**self._get(self.config_init, "trainer"), **kwargs}
        callbacks, plugins = self._without_repeats(config["callbacks"]), _listed(config["plugins"])
        plugins = [AtomicCheckpointIO(), *plugins, *own_environment(config, plugins)]
        self.folder = self._make_folder(config)
        callbacks.append(self.folder.checkpoint)
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if config["enable_progress_bar"] is not False and not has_bar:
            callbacks.append(Progress())
        if config["logger"] is None or config["logger"] is True:
            config["logger"] = TensorBoardLogger(
                self.folder.path, name="", version="", default_hp_metric=False
            )
        if SLURMEnvironment.detect():  # Lightning would load any hpc_ckpt_* in the root folder
            config["default_root_dir"] = self.folder.path
        config |= {
            "callbacks": callbacks,
            "plugins": plugins,
            "enable_checkpointing": True,
            "enable_model_summary": bool(config["enable_model_summary"]),
            "num_sanity_val_steps": config["num_sanity_val_steps"] or 0,
        }
        try:
            return Trainer(**config)
        except (
            ValueError,
            TypeError,
            RuntimeError,
            ImportError,
            MisconfigurationException,
        ) as error:
            raise MisconfigurationException(str(error)) from None

    def _without_repeats(self, given: Any) -> list[Callback]:
        """Returns the callbacks. One from the flags replaces its match from an earlier source.

        The earlier source is a checkpoint or a config.
        """
        trainer = self.config[self.command].trainer
        pairs = list(zip(_listed(given), _listed(trainer.callbacks), strict=True))
        inherited = len(_listed(self.settings.values.get("trainer.callbacks")))
        if "trainer.callbacks" in self.settings.typed():  # without a +, it has replaced them all
            inherited = 0

        def repeated(old: Callback, arguments: Namespace) -> bool:
            return any(
                new.state_key == old.state_key and (old.state_dict() or own == arguments)
                for new, own in pairs[inherited:]
            )

        kept = [pair for pair in pairs[:inherited] if not repeated(*pair)] + pairs[inherited:]
        if len(kept) < len(pairs):
            trainer.callbacks = [arguments for _, arguments in kept]
        return [callback for callback, _ in kept]

    def _make_folder(self, config: dict[str, Any]) -> RunFolder:
        dumped = self._parser(self.command).dump(self.config[self.command], skip_unset=False)
        self.resolved = resolved = yaml.safe_load(dumped)
        del resolved["ckpt_path"]
        files = resolved.get("data", {})
        files = files.get("init_args", files)
        for name in FILES:  # so that the checkpoint finds them from any folder
            if isinstance(files.get(name), str) and "://" not in files[name]:
                files[name] = str(Path(files[name]).absolute())
        path = self._runs(config)
        path = rank_zero_only(new_folder)(path) or path  # the other processes write nothing
        return RunFolder(path, resolved, config["enable_checkpointing"] is not False)

    def _runs(self, trainer: Any) -> Path:
        """Returns the folder of this recipe's runs, under the Trainer's settings."""
        return Path(trainer["default_root_dir"] or "runs") / Path(self.settings.name).name

    def _run_subcommand(self, subcommand: str) -> None:
        logs = getattr(self.trainer.logger, "save_dir", None) or self.folder.path
        try:
            with watching_the_disk(str(logs)):
                super()._run_subcommand(subcommand)
        except InputError as error:
            processes.end_others(self.trainer)
            if isinstance(error, WriteError):
                raise WriteError(f"{error} {self._how_to_resume()}".strip()) from error
            raise

    def fit(self, **kwargs: Any) -> None:
        requeues = self.folder.checkpoint.more_signals = (
            requeue_signals(self.trainer) if self.job else ()
        )
        if self.job:
            self.job.claim(self.folder.path)
        try:
            with stopping_on_signals(*requeues) if requeues else nullcontext():
                self._train(kwargs | {"ckpt_path": self.ckpt_path})
                if tests := is_overridden("test_step", self.model):
                    with counters.metering() as self.meter:
                        self.trainer.test(self.model, datamodule=self.datamodule, verbose=False)
                self._finish("test" if tests else "val")
        except Stopped as stop:
            stop.advice = self._how_to_resume()
            if self.job and stop.number in requeues and self.trainer.is_global_zero:
                if self.job.requeue(self.folder.path):
                    stop.advice = f"Job {self.job.id} is requeued, and will go on from here."
                else:
                    stop.advice = f"scontrol could not requeue the job. {stop.advice}"
            raise

    def _train(self, arguments: dict[str, Any]) -> None:
        trainer, checkpoint = self.trainer, self.folder.checkpoint
        try:
            trainer.fit(**arguments, weights_only=True)
        except NotFiniteError as error:
            raise NotFiniteError(f"{error} {self._how_to_tune()}") from None
        except (RuntimeError, MisconfigurationException) as error:
            for monitor, message in unlogged_monitors(trainer, checkpoint.logged).items():
                if monitor in str(error):
                    checkpoint.catch_up(trainer)
                    raise InputError(f"{message} {self._how_to_resume()}".strip()) from None
            raise
        self.folder.collect(trainer)
        if trainer.global_step == checkpoint.first_step:
            warn(
                f"Nothing was trained: at step {trainer.global_step} the run is at its limit. "
                "Raise trainer.max_epochs, or the other limit that it has."
            )
        else:
            for message in unlogged_monitors(trainer, list(self.folder.metrics)).values():
                warn(message)
            if trainer.should_stop and trainer.is_global_zero and (ending := why_stopped(trainer)):
                print(f"\nStopped at step {trainer.global_step} by {ending}.")
        checkpoint.prepare_test(trainer)

    def _how_to_resume(self) -> str:
        if not (path := self.folder.checkpoint.path).exists():
            return ""
        return f"To resume: memtorch-eqprop fit --ckpt_path {shlex.quote(str(path))}"

    def validate(self, **kwargs: Any) -> None:
        kwargs["ckpt_path"] = self.ckpt_path
        with counters.metering() as self.meter:
            self.trainer.validate(**kwargs, verbose=False, weights_only=True)
        self._finish("val")

    def test(self, **kwargs: Any) -> None:
        kwargs["ckpt_path"] = self.ckpt_path
        with counters.metering() as self.meter:
            self.trainer.test(**kwargs, verbose=False, weights_only=True)
        self._finish("test")
        if self.survey:
            state = torch.load(self.ckpt_path, "cpu", weights_only=True)["state_dict"]
            folder = self.folder.path if self.trainer.is_global_zero else None
            rank_zero_only(print)(self.survey.run(self.model, state, self._score, folder))

    def _score(self) -> Mapping[str, float]:
        return self.trainer.test(self.model, datamodule=self.datamodule, verbose=False)[0]

    def predict(self, **kwargs: Any) -> None:
        kwargs["ckpt_path"] = self.ckpt_path
        blocks = self.trainer.predict(**kwargs, weights_only=True) or []
        if self.trainer.is_global_zero:
            print(f"\nSaved in {self.model.write_predictions(blocks, self.folder.path)}")

    def _finish(self, split: str) -> None:
        if self.trainer.is_global_zero:
            draw, meter, example = self.settings.draw, self.meter, self.model.example_input_array
            if not (meter and meter.inferences) and isinstance(example, Tensor | tuple):
                meter = usage.metered(self.model, example)  # plain layers count no samples
            spent = usage.usage_with(self.model, meter, self._get(self.config_init, "prices"))
            print(self.folder.finish(self.trainer, self.model, spent, split, draw, self.paths))
            if self.command == "fit" and (found := examine(self.model, self.folder.metrics)):
                self.diagnosis, lines = found, (textwrap.fill(line, 100) for line in found.lines)
                print("", *lines, self._how_to_tune(), sep="\n")

    def _how_to_tune(self) -> str:
        config = shlex.quote(str(self.folder.path / "config.yaml"))
        command = f"memtorch-eqprop tune --config {config} --output tuned.yaml"
        return f"To search for better settings: {command}"


class _Prepared(RecipeCLI):
    def _find_job(self) -> None:
        """Does nothing, as nothing is trained."""

    def _prepare_data(self, data: LightningDataModule) -> None:
        data.prepare_data()

    def _make_folder(self, config: dict[str, Any]) -> RunFolder:
        self._scratch = tempfile.TemporaryDirectory()
        return super()._make_folder(config | {"default_root_dir": self._scratch.name})

    def fit(self, **kwargs: Any) -> None:
        self._scratch.cleanup()

    test = fit


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]

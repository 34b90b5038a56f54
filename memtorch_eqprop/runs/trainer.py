"""fit, validate, test and predict, on Lightning's CLI."""

import inspect
import logging
import warnings
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from memtorch_eqprop import data, tasks
from memtorch_eqprop._errors import InputError, check_choice, suggest
from memtorch_eqprop.crossbar import Programming, Reading
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.networks import Solver
from memtorch_eqprop.runs.folder import RunFolder, new_folder
from memtorch_eqprop.runs.parser import Parser
from memtorch_eqprop.runs.progress import Progress
from memtorch_eqprop.runs.settings import FILES, Settings
from memtorch_eqprop.tasks.checkpoint import AtomicCheckpointIO
from memtorch_eqprop.tasks.task import Task

TASKS: dict[str, tuple[type[Task], type[LightningDataModule]]] = {
    "classifier": (tasks.EqPropClassifier, data.ImageData),
    "patterns": (tasks.PatternMemory, data.PatternData),
    "equilibria": (tasks.EquilibriumCensus, data.PatternData),
    "oscillators": (tasks.OscillatorMemory, data.PatternData),
    "waves": (tasks.WaveGenerator, data.WaveData),
    "motion": (tasks.MotionGenerator, data.MotionData),
    "elm-images": (tasks.SequenceClassifier, data.ImageRows),
    "elm-speech": (tasks.SequenceClassifier, data.SpeechData),
}
_RECORDS = {
    "solver": Solver,
    "memristor": Memristor,
    "programming": Programming,
    "reading": Reading,
}


def run(command: str, description: str, settings: Settings) -> "RecipeCLI":
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Advice about data loaders and versions that the user can do nothing about.
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    for category in (DeprecationWarning, FutureWarning):
        warnings.filterwarnings(
            "ignore", category=category, module="lightning|jsonargparse|copyreg"
        )
    warnings.filterwarnings("ignore", ".*LeafSpec")
    check_choice("task", settings.task, TASKS)
    try:
        return RecipeCLI(command, description, settings)
    except MisconfigurationException as error:
        raise InputError(f"{str(error).strip()} Change that --trainer setting.") from None


class RecipeCLI(LightningCLI):
    model: Task

    def __init__(self, command: str, description: str, settings: Settings) -> None:
        self.command, self.settings = command, settings
        self.task, self.data = TASKS[settings.task]
        super().__init__(
            self.task,
            self.data,
            save_config_callback=None,
            parser_class=Parser,
            parser_kwargs={
                "prog": "memtorch-eqprop",
                command: {"description": description, "values": settings.values},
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
        parser.add_lightning_class_args(self.data, "data")
        # These arguments also take a name in Python. Here each of their fields gets a flag.
        arguments = inspect.signature(self.task).parameters
        records = [name for name in _RECORDS if name in arguments]
        skip: set[Any] = {*records, *self.task.from_data}
        parser.add_class_arguments(self.task, "model", skip=skip, instantiate=False)
        for name in records:
            default = arguments[name].default
            default = default if isinstance(default, _RECORDS[name]) else None
            parser.add_class_arguments(_RECORDS[name], f"model.{name}", default=default)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        own = self._parser(self.command)
        assert isinstance(own, Parser)
        settings, options = self.settings, own.options()
        typed = [flag[2:].split("=")[0] for flag in settings.flags if flag.startswith("--")]
        for key in [*settings.values, *typed]:
            # Flags below an option, such as trainer.callbacks.patience, belong to that option.
            below = any(key.startswith((f"{o}.", f"{o}+")) for o in options if "trainer." in o)
            if key not in options and not below:
                source = settings.sources.get(key, "the command line")
                near = suggest(key, options).split("Choose")[0] or "See --help."
                raise InputError(f"Unknown setting '{key}' in {source}. {near}")
        flags = [f"--{key}={_text(value)}" for key, value in settings.values.items()]
        self.config = parser.parse_args([self.command, *flags, *settings.flags])

    def _parse_ckpt_path(self) -> None:
        """Lightning would put the checkpoint's settings over the flags. They are in, below them."""

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate(self.config)
        self.datamodule = self._get(self.config_init, "data")
        self.datamodule.setup(self.command)  # bad data then leaves no empty run behind
        sizes = {name: getattr(self.datamodule, name) for name in self.task.from_data}
        if self.command == "predict":
            sizes |= {name: self.settings.trained_with[name] for name in self.task.from_checkpoint}
        self.model = self.task(**self._get(self.config_init, "model"), **sizes)
        self.trainer = self.instantiate_trainer()
        try:
            self.model.check_trainer(self.trainer)
        except InputError:
            self.folder.discard()
            raise

    def _instantiate_trainer(self, config: dict[str, Any], callbacks: list[Any]) -> Trainer:
        dumped = self._parser(self.command).dump(self.config[self.command], skip_unset=False)
        resolved = {"task": self.settings.task, "name": self.settings.name} | yaml.safe_load(dumped)
        del resolved["ckpt_path"]
        for name in FILES:  # so that the checkpoint finds them from any folder
            if resolved["data"].get(name):
                resolved["data"][name] = str(Path(resolved["data"][name]).expanduser().absolute())
        path = Path(config["default_root_dir"]) / Path(self.settings.name).name
        path = rank_zero_only(new_folder)(path) or path  # the other processes write nothing
        self.folder = RunFolder(path, resolved, config["enable_checkpointing"] is not False)

        callbacks = [self.folder, *_listed(config["callbacks"])]
        if config["enable_progress_bar"] is not False:
            callbacks.append(Progress())
        ours = {
            "logger": TensorBoardLogger(path, name="", version="", default_hp_metric=False),
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
        }
        config |= {name: value for name, value in ours.items() if config[name] in (None, True)}
        config |= {
            "callbacks": callbacks,
            "enable_checkpointing": True,
            "plugins": [AtomicCheckpointIO(), *_listed(config["plugins"])],
        }
        try:
            return Trainer(**config)
        except (ValueError, MisconfigurationException) as error:
            self.folder.discard()
            raise MisconfigurationException(str(error)) from None

    def fit(self, **kwargs: Any) -> None:
        self.trainer.fit(**kwargs, weights_only=True)
        self.test(model=self.model, datamodule=self.datamodule)

    def validate(self, **kwargs: Any) -> None:
        self.trainer.validate(**kwargs, verbose=False, weights_only=True)
        self._finish("val")

    def test(self, **kwargs: Any) -> None:
        self.trainer.test(**kwargs, verbose=False, weights_only=True)
        self._finish("test")

    def predict(self, **kwargs: Any) -> None:
        blocks = self.trainer.predict(**kwargs, weights_only=True) or []
        if self.trainer.is_global_zero:
            print(f"\nSaved in {self.model.write_predictions(blocks, self.folder.path)}")

    def _finish(self, split: str) -> None:
        if self.trainer.is_global_zero:
            print(self.folder.finish(self.trainer, self.model, split, self.settings.draw))


def _text(value: Any) -> str:
    """A value as it would be typed after a flag."""
    if isinstance(value, str):
        return value
    return yaml.safe_dump(value, default_flow_style=True).removesuffix("...\n").strip()


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]

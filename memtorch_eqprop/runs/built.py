"""A run whose model comes from the user's function, and trains under a plain Trainer."""

import inspect
import math
import re
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch import LightningDataModule, LightningModule, Trainer, seed_everything
from lightning.pytorch.utilities.model_helpers import is_overridden

from memtorch_eqprop._errors import InputError, check_choice
from memtorch_eqprop._files import as_value
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.crossbar.reading.settings import as_reading
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.runs.failures import as_input_errors
from memtorch_eqprop.runs.settings import BUILD, Settings
from memtorch_eqprop.runs.trainer import quieten

# The function gets these as objects, while the settings hold their fields.
HARDWARE: dict[str, Any] = {
    "memristor": as_memristor,
    "programming": as_programming,
    "reading": as_reading,
}


class Built:
    """The model of the function `settings.objects[BUILD]`, which takes the model.* settings.

    It has those attributes of a prepared `RecipeCLI` that a search needs.
    """

    def __init__(self, settings: Settings) -> None:
        quieten()
        config, arguments = parse(settings)
        self.config, self.resolved = {"fit": config}, config.as_dict()
        seed_everything(config.seed_everything, workers=True, verbose=False)
        self.model: Any = settings.objects[BUILD](**arguments)
        if not isinstance(self.model, LightningModule):
            raise InputError(
                f"The function returned a {type(self.model).__name__}. Have it return a "
                "LightningModule, which says how the model is trained and validated."
            )
        self.datamodule = data = settings.objects.get("data")
        if isinstance(data, tuple | list) and len(data) == 2:
            self.datamodule = _Loaders(*data)
        elif not isinstance(data, LightningDataModule | None):
            raise InputError("data must be a LightningDataModule, or (train_loader, val_loader).")
        if not is_overridden("train_dataloader", self.datamodule or self.model):
            raise InputError("The model has no training data. Give data, or a train_dataloader.")
        if self.datamodule:
            self.datamodule.prepare_data()
            self.datamodule.setup("fit")
        with as_input_errors():
            self.trainer = Trainer(**self.resolved["trainer"])

    def fit(self) -> dict[str, float | None]:
        """Trains it, and returns what it has logged last, with val_loss as val/loss."""
        with as_input_errors():
            self.trainer.fit(self.model, datamodule=self.datamodule)
        logged = {with_split(k): float(v) for k, v in self.trainer.callback_metrics.items()}
        return {name: value if math.isfinite(value) else None for name, value in logged.items()}


class _Loaders(LightningDataModule):
    def __init__(self, train: Any, val: Any) -> None:
        super().__init__()
        self.train, self.val = train, val

    def train_dataloader(self) -> Any:
        return self.train

    def val_dataloader(self) -> Any:
        return self.val


def with_split(metric: str) -> str:
    return re.sub("^(train|val)_", r"\1/", metric)


def parse(settings: Settings) -> tuple[Namespace, dict[str, Any]]:
    """Returns all the settings by group, and the arguments to call the function with."""
    function = settings.objects[BUILD]
    takes = inspect.signature(function).parameters
    defaults = {name: p.default for name, p in takes.items() if p.default is not p.empty}
    needs_device = "memristor" in takes and "memristor" not in defaults
    unasked = [] if needs_device else settings.defaulted("model.memristor.")
    config = Namespace(model=Namespace(), trainer=Namespace(max_steps=-1, limit_train_batches=None))
    config.trainer.update(Namespace(enable_model_summary=False, num_sanity_val_steps=0))
    trainer = (f"trainer.{name}" for name in inspect.signature(Trainer).parameters)
    named = [name for name, p in takes.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    known = ["seed_everything", *trainer, *(f"model.{name}" for name in named)]
    open_ended = any(p.kind is p.VAR_KEYWORD for p in takes.values())
    for key, value in settings.items():
        if key in unasked and key not in settings.typed():
            continue
        if not (open_ended and key.startswith("model.")):
            check_choice("setting", ".".join(key.split(".")[:2]), known)
        if key in settings.classes:
            key, value = f"{key}.class_path", settings.classes[key]
        is_text = isinstance(defaults.get(key.removeprefix("model.")), str)
        config[key] = as_value(value) if isinstance(value, str) and not is_text else value
    arguments = {k: HARDWARE.get(k, lambda v: v)(v) for k, v in config.model.as_dict().items()}
    # One that is neither searched nor set cannot run the unchanged model, which is the first trial.
    if missing := [name for name in named if name not in {*arguments, *defaults}]:
        raise InputError(f"The function's argument {missing[0]} has no value. Give it a default.")
    for name, value in defaults.items():
        if name not in arguments and isinstance(value, int | float | str | None):
            config.model[name] = value
    return config, arguments

"""Lightning's argument parser, with short errors and a help page that fits a few screens."""

import argparse
import json
import re
import textwrap
from collections.abc import Callable, Mapping
from types import NoneType
from typing import Any, NoReturn, get_args

import yaml
from lightning.pytorch.cli import LightningArgumentParser

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.runs.texts import TextFlag, is_optional_text, is_text_list, split_names

_COLUMN = 28  # where a flag's description starts, unless the flag is longer
_RUN = {
    "config": "A recipe's name or a YAML file. Later ones change earlier ones.",
    "ckpt_path": "A checkpoint to resume or score. It brings its own settings.",
    "seed_everything": "The seed of every random draw.",
    "print_config": "Print all settings as YAML, and stop.",
    "trainer.max_epochs": "Stop after this many epochs in all.",
    "trainer.max_steps": "Stop after this many blocks of data in all.",
    "trainer.default_root_dir": "The folder that runs are saved in.",
    "trainer.enable_progress_bar": "Whether to show progress.",
}
_OPTIMIZERS = {
    "optimizer": "One of torch's, such as Adam, in place of SGD. Its rate is --optimizer.lr.",
    "lr_scheduler": "One of torch's in place of --model.decay. It steps after each epoch.",
}
_WORDS = {
    "model.memristor": "A preset, a device file or your module.Class. Resets every field below.",
    "model.programming": "A policy; pulse-trains, potentiate-only, tiki-taka, tiki-taka-v2 or "
    "agad; or your own module.Class. With a scheme, --help lists its own fields.",
    "model.reading": "A YAML file with the fields below.",
    "model.solver": "Short for --model.solver.method.",
}
_TITLES = {
    "data": "Data",
    "model": "Network and rule",
    "model.network": "Your network",
    "model.solver": "Relaxation",
    "model.teaching": "Full-FORCE",
    "model.memristor": "Device",
    "model.programming": "Programming",
    "model.reading": "Reading",
}


def as_text(value: Any) -> str:
    """Returns a value as it would be typed after a flag."""
    if isinstance(value, str):
        return '"null"' if value == "null" else value
    try:
        text = yaml.safe_dump(value, default_flow_style=True, width=10**9)
    except yaml.YAMLError:
        raise InputError(
            f"A {type(value).__name__} like this is no setting. Give plain values, or a class."
        ) from None
    return text.removesuffix("...\n").strip()


def _hint(action: argparse.Action) -> Any:
    """Returns the annotation of the argument that a flag sets, or None if it has none."""
    return getattr(action, "_typehint", None)


class Parser(LightningArgumentParser):
    def __init__(
        self,
        *args: Any,
        values: Mapping[str, Any] | None = None,
        complete: Callable[[dict[str, Any]], dict[str, Any]] | None = None,
        **kwargs: Any,
    ) -> None:
        """`values` are for the help page, and `complete` adds the settings that have no flag."""
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)
        self.values, self.complete = values or {}, complete

    def parse_args(self, *args: Any, **kwargs: Any) -> Any:
        for action in self._actions:
            if is_optional_text(_hint(action)):
                action.__class__ = TextFlag  # jsonargparse's own reads its value as YAML
        return super().parse_args(*args, **kwargs)

    def _get_value(self, action: argparse.Action, text: str) -> Any:
        hint = _hint(action)
        if is_text_list(hint) and not (text == "null" and NoneType in get_args(hint)):
            return split_names(text)
        return super()._get_value(action, text)

    def dump(self, *args: Any, **kwargs: Any) -> str:
        text = super().dump(*args, **kwargs)
        if self.complete is None:
            return text
        return yaml.safe_dump(self.complete(yaml.safe_load(text)), sort_keys=False)

    def options(self) -> dict[str, argparse.Action]:
        """Returns what can be set, by its flag without the dashes."""
        return {
            flag[2:]: action
            for action in self._actions
            for flag in action.option_strings
            if flag.startswith("--") and not flag.endswith("+")
        }

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if key := re.search(r'(?:Parser key "|argument --)([\w.]+)', message):
            got = re.findall(r"(?:Got|Given) value: (.*)", message)
            action = self.options().get(key[1])
            if got and action:
                message = f"{key[1]} cannot be {got[-1]}. {self._describe(key[1], action)}"
        raise InputError(" ".join(message.split()))

    def format_help(self, formatter: Any = None) -> str:
        options = self.options()
        lines = [f"usage: {self.prog} [--config NAME_OR_FILE] [--flag VALUE ...]", ""]
        lines += [f"{self.description} Flags and [values] follow --config.", "", "Run"]
        lines += [self._entry(key, options[key]) for key in _RUN]
        lines += [self._entry(key, options[key]) for key in _OPTIMIZERS if key in options]
        lines += ["  Lightning's Trainer takes its other arguments as --trainer.NAME."]
        for group, title in _TITLES.items():
            keys = [key for key in options if key.rpartition(".")[0] == group]
            keys = [key for key in keys if key not in _WORDS]
            if keys:
                keys = [group, *keys] if group in _WORDS else keys
                lines += ["", title, *(self._entry(key, options[key]) for key in keys)]
        return "\n".join(lines) + "\n"

    def _describe(self, key: str, action: argparse.Action) -> str:
        return " ".join(((_RUN | _OPTIMIZERS | _WORDS).get(key) or action.help or "").split())

    def _entry(self, key: str, action: argparse.Action) -> str:
        text = self._describe(key, action)
        if key not in ("config", "print_config", *_WORDS):
            value = self.values.get(key, action.default)
            text += f" [{value if isinstance(value, str) else json.dumps(value)}]"
        return textwrap.fill(
            text, 100, initial_indent=f"  --{key} ".ljust(_COLUMN), subsequent_indent=" " * _COLUMN
        )

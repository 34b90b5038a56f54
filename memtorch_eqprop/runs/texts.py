"""Keeps a setting that is text as it was written, where YAML would make something else of it.

A column may be named 2019, 1.50, no or #defects. Only the bare word null stands for no value.
"""

import argparse
import re
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import yaml

from memtorch_eqprop._files import MEGABYTE, read_text, read_yaml

# A config is read before the run's classes are known, so its text settings are listed here.
_TEXTS = {
    "name",
    "ckpt_path",
    "trainer.default_root_dir",
    *(f"data.{name}" for name in ("path", "root", "skeleton", "movements", "sheet", "target")),
    *(f"data.{name}" for name in ("features", "ignore", "categorical", "keep", "channels")),
}
_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"\\]|\\.)*\""""
_ITEM = re.compile(rf"\s*(?:({_QUOTED})\s*|([^,]*))(?:,|\Z)")


class TextFlag(argparse.Action):
    """A flag whose value is one text."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: str | None = None) -> None:
        special = {"null": None, '"null"': "null", "'null'": "null"}
        setattr(namespace, self.dest, special.get(value, value))


def _choices(hint: Any) -> list[Any]:
    members = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    return [member for member in members if member is not NoneType]


def is_optional_text(hint: Any) -> bool:
    return NoneType in get_args(hint) and _choices(hint) in ([str], [str, Path], [Path, str])


def is_text_list(hint: Any) -> bool:
    return _choices(hint) in ([tuple[str, ...]], [list[str]])


def split_names(text: str) -> list[str]:
    """Returns the names in `[a,b]` or `a,b`. One that holds a comma stands in quotes."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    items = _ITEM.findall(text)
    return [
        _unquoted(quoted) if quoted else bare.strip() for quoted, bare in items if quoted or bare
    ]


def _unquoted(text: str) -> str:
    try:
        return str(yaml.safe_load(text))
    except yaml.YAMLError:  # a backslash that starts no escape
        return text[1:-1]


def read_config(path: Path) -> dict[str, Any]:
    """Returns the settings in a YAML file, with those that are text spelled as in the file."""
    config, text = read_yaml(path), read_text(path, MEGABYTE).expandtabs(4)

    def spelled(value: Any, node: yaml.Node) -> Any:
        if isinstance(node, yaml.SequenceNode) and isinstance(value, list):
            return [
                spelled(item, own) if item is not None or not own.value else own.value
                for item, own in zip(value, node.value, strict=True)
            ]
        if not isinstance(node, yaml.ScalarNode):
            return value
        if value is None:  # a name that starts with # has been taken for a comment
            name = re.match(r" +(#[^\s#].*?)(?: +#.*| *)$", text[node.end_mark.index :], re.M)
            return name[1] if name and not node.value else None
        return node.value

    def respell(group: dict[str, Any], node: Any, prefix: str) -> None:
        for name, own in ((name.value, own) for name, own in node.value):
            key = f"{prefix}{name}"
            if key in _TEXTS and name in group:
                group[name] = spelled(group[name], own)
            elif key in ("trainer", "data", "data.init_args") and isinstance(group[name], dict):
                respell(group[name], own, f"{key.removesuffix('.init_args')}.")

    respell(config, yaml.compose(text, yaml.SafeLoader), "")
    return config

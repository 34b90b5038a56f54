"""The types of a task's device and scheme, in the form that a stock `LightningCLI` needs.

Its parser changes a field only within a class that it knows. Given a name and then a field, it
would drop the name. So each name is first spelt out as its class with all of its arguments.
"""

import dataclasses
import re
from abc import ABCMeta
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace
from jsonargparse._namespace import mark_prior_init_args
from jsonargparse.typing import register_type

from memtorch_eqprop._classes import is_reference, path_of, unpack
from memtorch_eqprop.crossbar import Programming, UpdateScheme
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.sources import as_memristor

_CLASS = re.compile(r"(\w+\.)+[A-Z]\w*")  # as opposed to a file's name


def _part(read: Callable[[Any], Any], is_whole: Callable[[Any], bool], *bases: type) -> Any:
    """Returns a union of two types: what stands for a whole part, and a change of the last one."""

    def spell(value: Any) -> Namespace:
        if isinstance(value, str) and _CLASS.fullmatch(value):
            value = {"class_path": value}
        if is_reference(value) and "preset" not in unpack(value)[1]:
            path, fields = unpack(value)  # later flags may still have to complete these
        elif isinstance(value, dict) and not (is_reference(value) or is_whole(value)):
            raise ValueError("These fields change the part that was given before.")
        else:
            part = read(value)
            path, is_record = path_of(type(part)), dataclasses.is_dataclass(part)
            fields = dataclasses.asdict(part) if is_record else part.describe()["init_args"]
        spelt = Namespace(class_path=path, init_args=Namespace(**fields))
        mark_prior_init_args(spelt, "discard")  # it keeps nothing of the part before
        return spelt

    register_type(whole := type(f"{bases[0].__name__}Name", (), {}), spell, spell)
    changed = ABCMeta(bases[0].__name__, (), {})  # of a dataclass, the parser takes no subclasses
    for base in bases:
        changed.register(base)
    return whole | changed


def _is_device(fields: Mapping[str, Any]) -> bool:
    return "preset" in fields or {"g_min", "g_max", "levels"} <= fields.keys()


def _is_scheme(fields: Mapping[str, Any]) -> bool:
    if fields.keys() == vars(Programming()).keys():  # as the parser gives a task's default
        return True
    return "policy" in fields and isinstance(as_programming(fields["policy"]), UpdateScheme)


if TYPE_CHECKING:
    Device = DeviceModel | str | Any  # or a mapping of its fields
    Scheme = Programming | UpdateScheme | str | Any
else:
    Device = _part(as_memristor, _is_device, DeviceModel)
    Scheme = _part(as_programming, _is_scheme, UpdateScheme, Programming)

"""Makes a device from whatever may stand for one: a preset's name, a file or its fields."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from memtorch_eqprop._errors import InputError, suggest
from memtorch_eqprop.devices.loading import from_fields, from_file
from memtorch_eqprop.devices.memristor import Memristor
from memtorch_eqprop.devices.model import DeviceModel
from memtorch_eqprop.devices.presets import PRESETS


def as_memristor(value: DeviceModel | str | os.PathLike[str] | Mapping[str, Any]) -> DeviceModel:
    """Returns a device from an instance, a preset's name, a file or a mapping of fields."""
    if isinstance(value, DeviceModel):
        return value
    if isinstance(value, Mapping):
        return from_fields(value, Memristor)
    if isinstance(value, str) and value in PRESETS:
        return Memristor.preset(value)
    if isinstance(value, str | os.PathLike) and Path(value).is_file():
        return from_file(value, Memristor)
    raise InputError(
        f"Memristor '{value}' is neither a preset nor a file. {suggest(value, PRESETS)}"
    )

"""Makes a device from whatever may stand for one: a preset's name, a file or its fields."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from memtorch_eqprop._classes import find_class, import_class, is_reference, unpack
from memtorch_eqprop._errors import InputError, check_choice, check_format, suggest
from memtorch_eqprop._files import read_yaml, tidy_fields
from memtorch_eqprop.devices.memristor import Memristor
from memtorch_eqprop.devices.model import FORMAT, DeviceModel
from memtorch_eqprop.devices.phase_change import PhaseChange
from memtorch_eqprop.devices.presets import PRESETS


def as_memristor(value: DeviceModel | str | os.PathLike[str] | Mapping[str, Any]) -> DeviceModel:
    """Returns a device from an instance, a preset's name, a file or a mapping of fields."""
    if isinstance(value, DeviceModel):
        return value
    if isinstance(value, Mapping):
        return from_fields(value)
    if isinstance(value, str) and value in PRESETS:
        return Memristor.preset(value)
    if isinstance(value, str | os.PathLike) and Path(value).is_file():
        return from_file(value)
    raise InputError(
        f"Memristor '{value}' is neither a preset nor a file. {suggest(value, PRESETS)}"
    )


def from_fields(given: Mapping[str, Any], kind: Any = Memristor) -> Any:
    """Returns a device of the class `kind`, or of the `class_path` among the fields.

    If the fields name a `preset`, the others override its values.
    """
    fields = dict(given)
    if is_reference(given):
        path, fields = unpack(given)
        kind = find_class(path, DeviceModel)
    if "preset" in fields:
        check_choice("memristor preset", fields["preset"], PRESETS)
        kind = PhaseChange if fields["preset"] == "pcm" and kind is Memristor else kind
        if fields["preset"] == "pcm" and not issubclass(kind, PhaseChange):
            raise InputError(f"The preset pcm is a PhaseChange. Derive {kind.__name__} from that.")
        fields = PRESETS[fields.pop("preset")] | fields
    known = {field.name: field for field in dataclasses.fields(kind)}
    for name in fields:
        check_choice("memristor field", name, known)
    needed = [n for n, f in known.items() if f.default is f.default_factory is dataclasses.MISSING]
    if missing := [name for name in needed if name not in fields]:
        raise InputError(f"The memristor lacks {', '.join(missing)}. Add that, or a preset.")
    return kind(**fields)


def from_file(path: str | os.PathLike[str], kind: Any = Memristor) -> Any:
    written = read_yaml(Path(path))
    fields = tidy_fields(written, Path(path))
    check_format(str(path), fields.pop("format", FORMAT), FORMAT)
    try:
        if is_reference(written):
            written.pop("format", None)
            import_class(unpack(written)[0], DeviceModel, [Path(path).parent])
            return from_fields(written)
        return from_fields(fields, kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

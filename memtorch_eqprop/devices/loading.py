"""Makes a device of some class from its fields, or from a file of them."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from memtorch_eqprop._classes import find_class, import_class, is_reference, unpack
from memtorch_eqprop._errors import InputError, check_choice, check_format
from memtorch_eqprop._files import read_yaml, tidy_fields
from memtorch_eqprop.devices.model import FORMAT, DeviceModel
from memtorch_eqprop.devices.presets import CATALOGUE


def from_fields(given: Mapping[str, Any], kind: Any) -> Any:
    """Returns a device of the class `kind`, or of the `class_path` among the fields.

    If the fields name a `preset`, the others override its values.
    """
    fields = dict(given)
    if is_reference(given):
        path, fields = unpack(given)
        kind = find_class(path, DeviceModel)
    if "preset" in fields:
        check_choice("memristor preset", fields["preset"], CATALOGUE)
        preset = CATALOGUE[name := fields.pop("preset")]
        if preset.class_path:
            needs = find_class(preset.class_path, DeviceModel)
            kind = needs if kind is needs.__base__ else kind
            if not issubclass(kind, needs):
                raise InputError(
                    f"The preset {name} is a {needs.__name__}. Derive {kind.__name__} from that."
                )
        fields = preset.fields | fields
    known = {field.name: field for field in dataclasses.fields(kind)}
    for name in fields:
        check_choice("memristor field", name, known)
    needed = [n for n, f in known.items() if f.default is f.default_factory is dataclasses.MISSING]
    if missing := [name for name in needed if name not in fields]:
        raise InputError(f"The memristor lacks {', '.join(missing)}. Add that, or a preset.")
    return kind(**fields)


def from_file(path: str | os.PathLike[str], kind: Any) -> Any:
    written = read_yaml(Path(path))
    fields = tidy_fields(written, Path(path))
    check_format(str(path), fields.pop("format", FORMAT), FORMAT)
    try:
        if is_reference(written):
            written.pop("format", None)
            import_class(unpack(written)[0], DeviceModel, [Path(path).parent])
            return from_fields(written, kind)
        return from_fields(fields, kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

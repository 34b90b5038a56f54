"""`fit_device`: from files of measurements to a device, and its device file."""

import os
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from PIL import Image

from memtorch_eqprop._errors import (
    FitWarning,
    InputError,
    as_record,
    check_choice,
    check_number,
    warn,
)
from memtorch_eqprop._files import check_output, local_path, replacing, yaml_output
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.formats.tables.headings import parse_unit
from memtorch_eqprop.measurements.characterise import PULSE, Fitted, characterise
from memtorch_eqprop.measurements.comparison import add_warnings
from memtorch_eqprop.measurements.reader import Hints, read_ramps

Files = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
CHOICES = {
    "response": ("auto", "formula", "table"),
    "layout": ("columns", "rows"),
    "devices": ("one", "files", "columns"),
    "decimal": ("point", "comma"),
}
_MARK = {"Software": "memtorch-eqprop fit-device"}  # by which a figure is known as our own


@dataclass(frozen=True)
class Fitting:
    """How measurements are read and fitted. The flags of fit-device explain the fields."""

    mirror: bool = False
    response: str = "auto"
    unit: str | None = None
    read_voltage: float | None = None
    range: Sequence[float] | None = None
    layout: str | None = None
    columns: Sequence[str] | None = None
    sheets: Sequence[str] | None = None
    devices: str | None = None
    decimal: str | None = None
    set_voltage: float | None = None
    reset_voltage: float | None = None
    pulse_width: float | None = None
    pulse_energy: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name in CHOICES:
                check_choice(f"--{name}", value, CHOICES[name])
            elif name in (*PULSE, "read_voltage"):
                check_number(f"--{name.replace('_', '-')}", value)

    def given(self) -> dict[str, Any]:
        """Returns the fields that are not at their defaults."""
        return {
            name: value for name, value in vars(self).items() if value != getattr(Fitting, name)
        }

    def fit(self, files: Sequence[Path]) -> tuple[Fitted, list[str]]:
        """Returns the device, and the lines on how the files were read, which it also prints."""
        ramps, notes = read_ramps(files, self._hints())
        print("Read", *notes, sep="\n  ")
        pulse = {name: value for name, value in self.given().items() if name in PULSE}
        place = ", ".join(map(str, files[:3]))
        options: Any = {"response": self.response, "ends": self.range, "mirror": self.mirror}
        return characterise(ramps, place, pulse=pulse, **options), notes

    def _hints(self) -> Hints:
        unit = parse_unit(str(self.unit)) if self.unit else None
        if self.unit and not unit:
            raise InputError(f"Unknown --unit '{self.unit}'. Give one like S, uS, kOhm or nA.")
        if self.read_voltage is not None:
            check_number("The size of --read-voltage", abs(self.read_voltage), positive=True)
        if self.range:
            if unit or self.read_voltage:
                raise InputError(
                    "--range is for readings without a unit. Leave out one of the flags."
                )
            if len(_listed(self.range)) != 2:
                raise InputError("--range takes two numbers. Give (g_min, g_max), in siemens.")
            low, high = self.range
            check_number("G_MIN of --range, in siemens,", low, 0, 0.5)
            check_number("G_MAX of --range, in siemens,", high, 1.001 * low + 1e-15, 0.5)
        columns, sheets = ([*map(str, _listed(each or []))] for each in (self.columns, self.sheets))
        choices = self.layout, columns, self.devices, self.decimal, sheets
        return Hints(unit, self.read_voltage, bool(self.range), *choices)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def as_paths(files: Any) -> list[Path]:
    if not (given := _listed(files)) or not all(isinstance(f, str | os.PathLike) for f in given):
        raise InputError("Give the measurements as the path of a file, or a list of paths.")
    return list(map(local_path, given))


def fit_device(
    *files: Files, output: str | os.PathLike[str] | None = None, **options: Any
) -> Memristor:
    """Returns the device that fits measured pulse curves, and prints what it read and found.

    Each reason to doubt the fit is a warning.

    Args:
        files: CSV, TSV, text, xlsx, mat, npy or npz files.
        output: A YAML file to save the device in. A figure of the fit is saved beside it.
        options: The flags of `fit-device`, such as `unit="uS"`, `set_voltage=1.8` or `mirror=True`.
    """
    fitting = as_record("fit_device", Fitting, options)
    paths = as_paths([file for each in files for file in _listed(each)])
    if path := None if output is None else yaml_output(output):
        check_output(path, paths)
    fitted, _ = fitting.fit(paths)
    if path:
        picture = _picture_beside(path)
        fitted.save(path)
        add_warnings(fitted.figure, fitted.warnings)
        with replacing(picture) as file:
            fitted.figure.savefig(file, format="png", dpi=120, metadata=_MARK)
        fitted.rows["saved in"] = f"{path} and {picture}"
    show(fitted)
    for text in fitted.warnings:
        warn(FitWarning(text), stacklevel=2)
    assert isinstance(fitted.memristor, Memristor)
    return fitted.memristor


def show(fitted: Fitted) -> None:
    print("\nFitted", *(f"{name:13}{text}" for name, text in fitted.rows.items()), sep="\n  ")
    for text in fitted.warnings:
        print("", textwrap.fill(f"WARNING: {text}", 100, subsequent_indent="  "), sep="\n")


def _picture_beside(output: Path) -> Path:
    """Returns NAME.png, or NAME-2.png and so on if another program's file has that name."""
    for number in count(1):
        path = output.with_name(
            f"{output.stem}.png" if number == 1 else f"{output.stem}-{number}.png"
        )
        if not os.path.lexists(path):
            break
        with suppress(OSError, Image.DecompressionBombError), Image.open(path) as image:
            if image.info.get("Software") == _MARK["Software"]:
                break
    return path

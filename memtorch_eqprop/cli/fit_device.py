"""Fits a device file to measured pulse curves."""

import argparse
import os
import textwrap
from contextlib import suppress
from itertools import count
from pathlib import Path

from PIL import Image

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._files import check_output, replacing
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.formats.tables.headings import parse_unit
from memtorch_eqprop.measurements.characterise import PULSE, Fitted, characterise
from memtorch_eqprop.measurements.comparison import add_warnings
from memtorch_eqprop.measurements.reader import Hints, read_ramps

_MARK = {"Software": "memtorch-eqprop fit-device"}  # by which a figure is known as our own


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="CSV, TSV, text, xlsx, mat, npy or npz")
    add("--output", type=Path, required=True, help="the device file; a PNG is saved beside it")
    add_fitting_arguments(parser)


def add_fitting_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--mirror",
        action="store_true",
        help="assume that a direction which was not measured is like the other",
    )
    add(
        "--response",
        choices=["auto", "formula", "table"],
        default="auto",
        help="by default, a table where the formula fits badly",
    )
    add = parser.add_argument_group("what the files do not say").add_argument
    add("--unit", help="of the readings, such as S, uS, kOhm or nA")
    add("--read-voltage", type=float, metavar="V", help="at which currents were read")
    add(
        "--range",
        type=float,
        nargs=2,
        metavar=("G_MIN", "G_MAX"),
        help="siemens at the ends of normalised readings",
    )
    add("--layout", choices=["columns", "rows"], help="the direction in which a ramp runs")
    add(
        "--columns",
        nargs="+",
        default=[],
        metavar="NAME",
        help="that hold the readings, by name, number or range, such as 2-5 or B:E",
    )
    add(
        "--sheets",
        nargs="+",
        default=[],
        metavar="NAME",
        help="or arrays to read, by name or number",
    )
    add("--devices", choices=["one", "files", "columns"], help="what one device's ramps are")
    add("--decimal", choices=["point", "comma"], help="the mark that starts a number's decimals")
    add = parser.add_argument_group("the pulses, for their energy").add_argument
    for name, unit in PULSE.items():
        default = getattr(Memristor, name) or "V^2 G t at mid range"
        add(f"--{name.replace('_', '-')}", type=float, metavar=unit, help=f"default: {default}")


def run(given: argparse.Namespace) -> None:
    if given.output.suffix.lower() not in (".yaml", ".yml") or given.output.is_dir():
        raise InputError(f"--output {given.output} must name a .yaml file.")
    check_output(given.output, given.files)
    picture = _picture_beside(given.output)
    fitted, _ = fit_files(given)
    fitted.save(given.output)
    add_warnings(fitted.figure, fitted.warnings)
    with replacing(picture) as file:
        fitted.figure.savefig(file, format="png", dpi=120, metadata=_MARK)
    show(fitted, {"saved in": f"{given.output} and {picture}"})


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


def fit_files(given: argparse.Namespace) -> tuple[Fitted, list[str]]:
    """Returns the device, and the lines on how the files were read, which it also prints."""
    ramps, notes = read_ramps(given.files, _hints(given))
    print("Read", *notes, sep="\n  ")
    pulse = {name: getattr(given, name) for name in PULSE if getattr(given, name) is not None}
    place = ", ".join(map(str, given.files[:3]))
    options = {"response": given.response, "ends": given.range, "mirror": given.mirror}
    return characterise(ramps, place, pulse=pulse, **options), notes


def refuse_fitting_flags(given: argparse.Namespace, reason: str) -> None:
    add_fitting_arguments(parser := argparse.ArgumentParser())
    for name, default in vars(parser.parse_args([])).items():
        if getattr(given, name) != default:
            raise InputError(f"{reason}, so --{name.replace('_', '-')} cannot act. Leave it out.")


def show(fitted: Fitted, more: dict[str, str]) -> None:
    rows = (f"{name:13}{text}" for name, text in (fitted.rows | more).items())
    print("\nFitted", *rows, sep="\n  ")
    for text in fitted.warnings:
        print("", textwrap.fill(f"WARNING: {text}", 100, subsequent_indent="  "), sep="\n")


def _hints(given: argparse.Namespace) -> Hints:
    unit = parse_unit(given.unit) if given.unit else None
    if given.unit and not unit:
        raise InputError(f"Unknown --unit '{given.unit}'. Give one like S, uS, kOhm or nA.")
    if given.read_voltage is not None:
        check_number("The size of --read-voltage", abs(given.read_voltage), positive=True)
    if given.range:
        if unit or given.read_voltage:
            raise InputError("--range is for readings without a unit. Leave out one of the flags.")
        check_number("G_MIN of --range, in siemens,", given.range[0], 0, 0.5)
        check_number(
            "G_MAX of --range, in siemens,", given.range[1], 1.001 * given.range[0] + 1e-15, 0.5
        )
    choices = given.layout, given.columns, given.devices, given.decimal, given.sheets
    return Hints(unit, given.read_voltage, bool(given.range), *choices)

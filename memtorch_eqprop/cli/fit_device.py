"""Fits a device file to measured pulse curves."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.measurements.characterise import PULSE
from memtorch_eqprop.measurements.fit_device import CHOICES, Fitting, fit_device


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
        choices=CHOICES["response"],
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
    add("--layout", choices=CHOICES["layout"], help="the direction in which a ramp runs")
    add(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="that hold the readings, by name, number or range, such as 2-5 or B:E",
    )
    add("--sheets", nargs="+", metavar="NAME", help="or arrays to read, by name or number")
    add("--devices", choices=CHOICES["devices"], help="what one device's ramps are")
    add("--decimal", choices=CHOICES["decimal"], help="the mark that starts a number's decimals")
    add = parser.add_argument_group("the pulses, for their energy").add_argument
    for name, unit in PULSE.items():
        default = getattr(Memristor, name) or "V^2 G t at mid range"
        add(f"--{name.replace('_', '-')}", type=float, metavar=unit, help=f"default: {default}")


def options_in(given: argparse.Namespace) -> dict[str, Any]:
    return {field.name: getattr(given, field.name) for field in fields(Fitting)}


def run(given: argparse.Namespace) -> None:
    fit_device(given.files, output=given.output, **options_in(given))

"""Lists the presets with their sources, and can draw their curves."""

import argparse
import textwrap
from pathlib import Path

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import replacing
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.devices.presets import CATALOGUE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draw their curves")


def run(given: argparse.Namespace) -> None:
    if given.plot and given.plot.suffix.lower() != ".png":
        raise InputError(f"--plot {given.plot} must name a .png file.")
    devices = {name: Memristor.preset(name) for name in CATALOGUE}
    for name, preset in CATALOGUE.items():
        print(f"{name:12}{preset.kind}")
        lines = [_facts(devices[name]), f"Source: {preset.source}", f"Assumed: {preset.assumed}"]
        for line in lines if preset.source else ():
            print(
                textwrap.fill(f"{line}.", 100, initial_indent=" " * 12, subsequent_indent=" " * 14)
            )
    print("\nNo preset has spread between devices. Choose one, and add that, with:")
    print("  --model.memristor NAME --model.memristor.spread 0.1")
    if given.plot:
        from memtorch_eqprop.drawing.devices import pulse_curves

        figure = pulse_curves(
            {name: m for name, m in devices.items() if not m.ideal and CATALOGUE[name].for_training}
        )
        with replacing(given.plot) as file:
            figure.savefig(file, format="png", dpi=100)
        print(f"Saved in {given.plot}")


def _facts(m: Memristor) -> str:
    facts = [f"{1e6 * m.g_min:.4g} to {1e6 * m.g_max:.4g} uS", f"{m.levels or 'continuous'} levels"]
    if m.curve_up:
        facts.append("a tabled response")
    elif m.nonlinearity_up or m.nonlinearity_down:
        facts.append(f"nonlinearity {m.nonlinearity_up:g} up and {m.nonlinearity_down:g} down")
    facts += [f"noise {m.range_noise:.1%} of the range"] * bool(m.range_noise)
    facts += [f"noise {m.cycle_noise:.0%} of a step"] * bool(m.cycle_noise)
    return ", ".join([*facts, f"{m.energy_per_pulse:.2g} J a pulse"])

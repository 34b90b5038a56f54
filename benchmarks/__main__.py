"""Runs the chosen benchmarks and prints a table for each."""

import argparse
import platform
import re
import sys
from pathlib import Path

import torch

from benchmarks import (
    commands,
    elm,
    force,
    forecast,
    layers,
    memories,
    mnist,
    peak,
    reads,
    resistive,
    robustness,
    schemes,
    wires,
)
from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop.ops.library import KERNELS

BENCHMARKS = {
    "mnist": mnist.run,
    "deep": mnist.run_deep,
    "resistive": resistive.run,
    "conv": mnist.run_convolutions,
    "scaling": mnist.run_scaling,
    "sharing": commands.run_sharing,
    "start": commands.run_start,
    "peak": peak.run,
    "memories": memories.run,
    "force": force.run,
    "elm": elm.run,
    "layers": layers.run,
    "tables": layers.run_tables,
    "wires": wires.run,
    "schemes": schemes.run,
    "own": schemes.own_schemes,
    "reads": reads.run,
    "conversion": reads.run_conversion,
}
ON_REQUEST = {
    "forecast": forecast.run,
    "on-off": resistive.run_ratios,
    "robustness": robustness.run,
    "schemes-search": schemes.search,
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help=f"any of {', '.join(BENCHMARKS)}; default all. Also {', '.join(ON_REQUEST)}",
    )
    parser.add_argument("--repeats", type=int, default=3, help="turns to take the median of")
    arguments = parser.parse_args()
    print(f"{processor()}, {torch.get_num_threads()} threads, {KERNELS.name} kernels, ", end="")
    print(f"torch {torch.__version__}")
    try:
        check_number("--repeats", arguments.repeats, 1)
        for name in arguments.names or BENCHMARKS:
            check_choice("benchmark", name, known := BENCHMARKS | ON_REQUEST)
            print(f"\n{known[name](arguments.repeats)}", flush=True)
    except InputError as error:
        sys.exit(f"error: {error}")


main()

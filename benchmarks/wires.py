"""The error of the wire model, against the circuit's nodal solution and that against ngspice."""

import shutil

import numpy as np
import torch

from benchmarks.circuit import ngspice, nodal, relative_error
from memtorch_eqprop import MemristiveLinear, Reading

CASES = [("tbfe", 32, 1.0), ("tbfe", 64, 0.7), ("tbfe", 128, 2.0), ("feox", 32, 1.0)]


def run(_: int) -> str:
    torch.manual_seed(0)
    lines = ["| Array | Ohms a cell | Ignoring the wires | The model |", "| --- " * 4 + "|"]
    for memristor, size, ohms in CASES:
        reading = Reading(tile=size, wire_resistance=ohms)
        c = MemristiveLinear(
            size, size, memristor=memristor, reading=reading, init_scale=8
        ).crossbar
        g_pos, g_neg = (nodal(g.double().numpy(), ohms) for g in (c.g_pos, c.g_neg))
        errors = (
            relative_error(w.numpy(), c.gain * (g_pos - g_neg)) for w in (c.weight(), c.sensed())
        )
        lines.append(
            f"| `{memristor}`, {size}x{size} | {ohms:g} | " + "{:.1%} | {:.1e} |".format(*errors)
        )
    if shutil.which("ngspice"):
        g, volts = c.g_pos[:16, :16].double().numpy(), np.linspace(-0.1, 0.1, 16)
        error = relative_error(nodal(g, 1.0) @ volts, ngspice(g, 1.0, volts))
        lines += ["", f"The nodal solution of a 16x16 array is within {error:.0e} of ngspice."]
    return "\n".join(lines)

"""A crossbar with resistive wires as a plain circuit: by Kirchhoff's laws, and by ngspice."""

import re
import subprocess
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def _branches(g: np.ndarray, ohms: float) -> Iterator[tuple[str, str, float]]:
    """Each resistor's two nodes and its conductance, for devices (outputs, inputs)."""
    for (o, i), device in np.ndenumerate(g):
        yield f"a{o}_{i}", f"b{o}_{i}", device
        yield f"a{o}_{i}", f"a{o - 1}_{i}" if o else f"in{i}", 1 / ohms
        yield f"b{o}_{i}", f"b{o}_{i - 1}" if i else f"out{o}", 1 / ohms


def nodal(g: np.ndarray, ohms: float) -> np.ndarray:
    """The current into each output for a volt on each input."""
    outputs, inputs = g.shape
    names = [*(f"in{i}" for i in range(inputs)), *(f"out{o}" for o in range(outputs))]
    nodes = {name: number for number, name in enumerate(names)}
    entries = []
    for *ends, siemens in _branches(g, ohms):
        a, b = (nodes.setdefault(str(end), len(nodes)) for end in ends)
        entries += [(siemens, a, a), (siemens, b, b), (-siemens, a, b), (-siemens, b, a)]
    values, rows, columns = zip(*entries, strict=True)
    laws, free = sparse.csc_array((values, (rows, columns))), len(names)
    volts = splu(laws[free:, free:]).solve(-laws[free:, :inputs].toarray())
    return -(laws[inputs:free, free:] @ volts)


def ngspice(g: np.ndarray, ohms: float, volts: np.ndarray) -> np.ndarray:
    """The current into each output."""
    lines = ["crossbar", *(f"vin{i} in{i} 0 {v:.17g}" for i, v in enumerate(volts))]
    lines += [f"vout{o} out{o} 0 0" for o in range(len(g))]
    lines += [f"r{n} {a} {b} {1 / s:.17g}" for n, (a, b, s) in enumerate(_branches(g, ohms))]
    lines += [".control", "set numdgt=15", "op", *(f"print i(vout{o})" for o in range(len(g)))]
    netlist = "\n".join([*lines, "quit", ".endc", ".end", ""])
    done = subprocess.run(
        ["ngspice", "-b"], input=netlist, text=True, capture_output=True, check=True
    )
    return np.array(re.findall(r"^i\(vout\d+\) = (\S+)", done.stdout, re.MULTILINE), float)


def relative_error(found: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))

"""Writes a resistive network as a SPICE netlist."""

from collections.abc import Sequence

from torch import Tensor

_HEADING = """\
Resistive network, written by memtorch-eqprop (netlist format 1)
* Run it with: ngspice -b FILE
* n0_i are the input nodes, and nL_i those of layer L. outK is the amplified output K.
* Each device is a resistor with the conductance that it holds, without read noise.
* The diodes are nearly ideal: they drop under a microvolt, and have no resistance or capacitance.
.model ideal D(IS=1e-15 N=1e-6)
.options reltol=1e-6 vntol=1e-10 abstol=1e-15 gmin=1e-18 itl1=1000"""


def netlist(
    sources: Tensor, conductances: Sequence[Tensor], positive: Sequence[int], amplifier: float
) -> str:
    """Returns the text of a netlist that prints its outputs.

    Args:
        sources: The volts of the input nodes.
        conductances: Of each layer, in siemens, with a row for each node above.
        positive: For each hidden layer, how many of its first nodes stay at or above 0 V.
        amplifier: The factor from the last layer's nodes to the outputs.
    """
    lines = [_HEADING]
    lines += [f"V{i} n0_{i} 0 {volts:.9g}" for i, volts in enumerate(sources.tolist())]
    for layer, g in enumerate(conductances, 1):
        for j, row in enumerate(g.tolist()):
            node = f"n{layer}_{j}"
            ends = (f"R{layer}_{j}_{i} {node} n{layer - 1}_{i}" for i in range(len(row)))
            lines += [f"{end} {1 / s:.9g}" for end, s in zip(ends, row, strict=True) if s > 0]
            if layer == len(conductances):
                lines.append(f"E{j} out{j} 0 {node} 0 {amplifier:.9g}")
            else:
                anode, cathode = ("0", node) if j < positive[layer - 1] else (node, "0")
                lines.append(f"D{layer}_{j} {anode} {cathode} ideal")
    prints = (f"print v(out{k})" for k in range(len(conductances[-1])))
    return "\n".join([*lines, ".control", "op", *prints, "quit", ".endc", ".end", ""])

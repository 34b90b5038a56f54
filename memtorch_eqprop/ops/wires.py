"""Arrays whose wires have resistance.

Each input drives a line past its devices, and each output collects a line at zero volts. Both have
their terminal before cell 0, and a segment of wire before every cell. The circuit is linear, so it
equals an array of other conductances on perfect wires, in either direction of reading.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from memtorch_eqprop.ops.precision import float64_home

# Up to this loss along both lines of a full tile, the ladders are within 0.5% of the solution.
LIGHT_LOSS = 0.2


def through_wires(g: Tensor, tile: int, resistance: float, g_max: float) -> Tensor:
    """Returns the conductances that would act on perfect wires as `g` does on resistive ones.

    `g` is in siemens, has the shape (..., outputs, inputs), and is cut into tiles of side `tile`.
    `resistance` is the ohms of one segment.
    """
    *batch, outputs, inputs = g.shape
    height, width = min(tile, outputs), min(tile, inputs)
    # Cells that conduct nothing, at the far ends of the lines, change nothing.
    padded = pad(g, (0, -inputs % width, 0, -outputs % height))
    tiles = padded.unflatten(-1, (-1, width)).unflatten(-3, (-1, height)).transpose(-2, -3)
    light = resistance * g_max * (height**2 + width**2) / 2 <= LIGHT_LOSS
    scaled = tiles * resistance
    seen = ladders(scaled) if light else elimination(scaled.to(float64_home(g.device))).to(g.device)
    whole = (seen / resistance).transpose(-2, -3).reshape(*batch, *padded.shape[-2:])
    return whole[..., :outputs, :inputs].contiguous()


def ladders(g: Tensor) -> Tensor:
    """Returns approximate effective conductances, in units of one wire segment's conductance.

    Each line is solved alone, as if the lines that it crosses were perfect. This leaves out
    currents that pass through three devices or more.
    """

    def attenuation(axis: int) -> Tensor:
        cells = g.movedim(axis, 0).contiguous()
        shares, beyond = torch.empty_like(cells), torch.zeros_like(cells[0])
        for cell in reversed(range(len(cells))):
            load = cells[cell] + beyond
            shares[cell] = 1 / (1 + load)
            beyond = load * shares[cell]
        return shares.cumprod(0).movedim(0, axis)

    return g * attenuation(-1) * attenuation(-2)


def elimination(g: Tensor) -> Tensor:
    """Returns the exact effective conductances, in the units of `ladders`.

    It solves the same ladder along the output lines, but with a matrix for each rung.
    """
    *batch, outputs, inputs = g.shape
    identity = torch.eye(outputs, dtype=torch.float64, device=g.device)
    segments = identity - identity.roll(1, 0).tril(-1)
    line = segments.T @ segments
    beyond = identity.new_zeros(*batch, outputs, outputs)
    currents = identity.new_zeros(*batch, outputs, inputs)
    for rung in reversed(range(inputs)):
        cells = g[..., rung].double().diag_embed()
        voltages = torch.linalg.solve(line + cells, cells)
        currents[..., rung] = voltages[..., 0, :]
        share = torch.linalg.inv(
            identity + cells - cells.diagonal(0, -2, -1)[..., None] * voltages + beyond
        )
        currents[..., rung:] = share @ currents[..., rung:]
        beyond = identity - share
    return currents.to(g.dtype)

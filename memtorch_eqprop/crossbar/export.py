"""Conductances and pulse counts, for someone who programs a real chip."""

import csv
import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import as_cell, replacing, write_text
from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.cost.usage import crossbars

FORMAT = 1
_COLUMNS = ("g_pos", "g_neg", "pulses_pos", "pulses_neg")


def export(model: nn.Module, path: str | os.PathLike[str], input: Tensor | None = None) -> None:
    """Saves each pair's conductances, in siemens, and the pulses that each device has had.

    A .csv file has a row for each pair. A .npz file has arrays of (outputs, inputs) for each layer,
    such as `LAYER/g_pos`. A convolution's inputs are its channels and kernel, flattened.

    A .cir file is a SPICE netlist of a `ResistiveNetwork`, with one sample's `input` applied.
    """
    path, found = Path(path), crossbars(model)
    if not found:
        raise InputError("export found no memristive layer in the model. Use convert.")
    if path.suffix.lower() not in (".csv", ".npz", ".cir"):
        raise InputError(f"Cannot export to {path}. End the name in .csv, .npz or .cir.")
    if is_netlist(path):
        circuit = circuit_in(model)
        if input is None:
            raise InputError("A netlist has one sample's inputs applied. Give export that input.")
        return write_text(path, circuit.netlist(input))
    if input is not None:
        raise InputError(f"Only a netlist takes an input. Leave it out, or end {path} in .cir.")
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            named = {f"{n}/{key}": a for n, c in found.items() for key, a in _arrays(c).items()}
            np.savez_compressed(file, allow_pickle=False, format=FORMAT, **named)
            return
        text = io.TextIOWrapper(file, "utf-8", newline="")
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["layer", "output", "input", *_COLUMNS, "gain"])
        for name, crossbar in found.items():
            arrays, layer, gain = _arrays(crossbar), as_cell(name), f"{crossbar.gain:.9g}"
            for output, present in enumerate(arrays["present"]):
                cells = present.nonzero()[0], *(arrays[key][output, present] for key in _COLUMNS)
                table.writerows((layer, output, *row, gain) for row in zip(*cells, strict=True))
        text.detach()


def is_netlist(path: Path) -> bool:
    return path.suffix.lower() == ".cir"


def circuit_in(model: nn.Module) -> Any:
    """Returns the model's one part that can write a netlist."""
    found = [module for module in model.modules() if hasattr(module, "netlist")]
    if len(found) != 1:
        raise InputError(
            f"A netlist needs one resistive network, and this model has {len(found) or 'none'}. "
            "Train with --model.network resistive, or export to .csv or .npz."
        )
    return found[0]


def _arrays(crossbar: Crossbar) -> dict[str, np.ndarray]:
    tensors = crossbar.g_pos, crossbar.g_neg, *crossbar.pulses, crossbar.present()
    named = zip((*_COLUMNS, "present"), tensors, strict=True)
    return {key: t.flatten(1).cpu().numpy() for key, t in named} | {"gain": np.array(crossbar.gain)}

"""Conductances and pulse counts, for someone who programs a real chip."""

import csv
import io
import os
from pathlib import Path

import numpy as np
from torch import nn

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import as_cell, replacing
from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.report import crossbars

FORMAT = 1
_COLUMNS = ("g_pos", "g_neg", "pulses_pos", "pulses_neg")


def export(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Saves each pair's conductances, in siemens, and the pulses that each device has had.

    A .csv file has a row for each pair. A .npz file has arrays of (outputs, inputs) for each layer,
    such as `LAYER/g_pos`. A convolution's inputs are its channels and kernel, flattened.
    """
    path, found = Path(path), crossbars(model)
    if not found:
        raise InputError("export found no memristive layer in the model. Use convert.")
    if path.suffix.lower() not in (".csv", ".npz"):
        raise InputError(f"Cannot export to {path}. End the name in .csv or .npz.")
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


def _arrays(crossbar: Crossbar) -> dict[str, np.ndarray]:
    tensors = crossbar.g_pos, crossbar.g_neg, *crossbar.pulses, crossbar.present()
    named = zip((*_COLUMNS, "present"), tensors, strict=True)
    return {key: t.flatten(1).cpu().numpy() for key, t in named} | {"gain": np.array(crossbar.gain)}

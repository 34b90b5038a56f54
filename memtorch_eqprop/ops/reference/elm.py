"""The hidden neurons and the readout rule of Bennett et al. 2017. See cpp_ext/cpu/elm.cpp."""

import torch
from torch import Tensor

from memtorch_eqprop.ops.settings import Array, Matrix, Products
from memtorch_eqprop.ops.waiting import postponed_checks, postponing


def integrate(
    input: Tensor,
    weight: Matrix,
    listens: Tensor,
    first_frame: int,
    count_signs: bool,
    charge: Tensor,
) -> None:
    for number, frame in enumerate(input.unbind(1), first_frame):
        current = frame @ weight.T
        charge.addcmul_(
            listens[:, number % listens.shape[1]], current.sign() if count_signs else current
        )


def train_readout(
    features: Tensor, labels: Tensor, readout: Array, step: float, margin: float, rival: bool
) -> Tensor:
    """Writes once for each example, and returns the outputs from before each write."""
    output = features.new_empty(len(features), len(readout.g_pos))
    classes = torch.arange(output.shape[1], device=output.device)
    with postponed_checks(features.device):
        for number, (hidden, label) in enumerate(zip(features, labels, strict=True)):
            output[number] = scores = hidden @ readout.matrix().T
            true = classes == label
            target = (2 * true - 1).to(scores)
            wrong = target * scores <= margin
            if rival:
                best = classes == scores.where(~true, -torch.inf).argmax()
                lead = scores.where(true, 0).sum() - scores.where(best, 0).sum()
                wrong = (true | best) & (lead <= margin)
            if postponing(wrong) or readout.takes_products or wrong.any():
                readout.program(Products((step * target * wrong)[None], hidden.sign()[None]))
            else:
                readout.wrote(1)  # each example has its own noise, whatever the others did
    return output

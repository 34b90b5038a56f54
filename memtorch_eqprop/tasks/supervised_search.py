"""The settings to search, and the values to try first, for a network that learns by EqProp."""

import inspect

import torch
from torch import Tensor

from memtorch_eqprop.networks import EnergyNetwork, HopfieldNetwork, ResistiveNetwork
from memtorch_eqprop.nn.module import usual_max_weight
from memtorch_eqprop.tasks.search import Point, Search, layer_arrays, narrowing


def search_eqprop(
    search: Search, network: EnergyNetwork, rates: list[float], inputs: Tensor
) -> None:
    """Fills in the search, given each layer's rate and some inputs of shape (batch, inputs)."""
    given, arrays = search.arguments, layer_arrays(network)
    search.lists["model.max_weight"] = [crossbar.max_weight for crossbar in arrays]
    search.lists["model.learning_rate"] = rates
    takes = inspect.signature(type(network)).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in takes.values())
    implied: Point = {}  # the values that the device and the data suggest

    def add(key: str, value: float, better: float, **reach: float) -> None:
        if value > 0:  # a rate of zero freezes its layer
            search.around(key, value, better, **reach)
            implied[key] = better

    for number, crossbar in enumerate(arrays):
        if not crossbar.memristor.ideal and (takes_any or "max_weight" in takes):
            better = usual_max_weight(crossbar.g_pos[0].numel()) * narrowing(crossbar)
            add(f"model.max_weight[{number}]", crossbar.max_weight, better, down=2, up=2)
    if rate := search.optimizer_rate:
        search.rates.append("optimizer.lr")
        add("optimizer.lr", rate, rate / 3, down=10, up=10)
    else:
        for number, better in enumerate(_stable_rates(network, rates, inputs)):
            search.rates.append(key := f"model.learning_rate[{number}]")
            add(key, rates[number], better, down=5, up=2)
    # Read noise differs between the phases, and is divided by the nudge.
    noisy = any(c.memristor.reads_noisily or c.reading.converts for c in arrays)
    add("model.nudge", given["nudge"], 0.8 if noisy else given["nudge"], down=2, up=4, most=0.9)
    if takes_any or "clip_output" in takes:
        # A clipped output that has been thrown below zero feels no nudge, and never recovers.
        search.among("model.clip_output", [False, True])
        implied["model.clip_output"] = False
    reach = [key for key in implied if key.startswith("model.max_weight")]
    if isinstance(network, ResistiveNetwork):
        reach = ["model.network.gain"]  # a low on/off ratio leaves small signals, which need more
        add("model.network.gain", network.gain, network.gain, down=2, up=5)
        add("model.init_scale", given["init_scale"], 0.2, down=2, up=3, most=1)

    search.starts.append(implied)
    for keys, factor in ((search.rates, 1 / 3), (search.rates, 2), (reach, 2), (reach, 0.6)):
        search.starts.append(implied | {k: factor * v for k, v in implied.items() if k in keys})
    search.starts.append(implied | {"model.clip_output": True})


def _stable_rates(network: EnergyNetwork, rates: list[float], inputs: Tensor) -> list[float]:
    """Returns a learning rate to try for each layer.

    A layer learns stably while its rate times the power of its input stays below a limit. The power
    is the mean square along the input's strongest direction. For the output layer, it grows with
    the number of hidden units.
    """
    if not isinstance(network, HopfieldNetwork | ResistiveNetwork):
        return [rate / 3 for rate in rates]
    arrays, inputs = layer_arrays(network), inputs[:1000].float().cpu()
    power = float(torch.linalg.matrix_norm(inputs, 2)) ** 2 / len(inputs)
    rates = [min(25 / max(power, 1e-9), 0.7), *[0.1] * (len(arrays) - 1)]
    if not isinstance(network, ResistiveNetwork):  # whose rate_unit allows for the layers' sizes
        rates[-1] = min(60 / arrays[-1].g_pos.shape[1], 0.1) if len(arrays) > 1 else rates[0] / 40
    return [float(f"{rate:.2g}") for rate in rates]

"""Random combinations of network, device, scheme and read path, and how to compare two runs."""

import copy
import random
import warnings
from typing import NamedTuple

import torch
from torch.overrides import TorchFunctionMode

from memtorch_eqprop import (
    EqProp,
    InputError,
    MemristiveLinear,
    Memristor,
    Reading,
    Solver,
    in_situ,
    learning,
    networks,
    reference_only,
    usage,
)
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.nn import MemristiveConv2d

SAMPLES, BATCH = 11, 4  # three writes, of which the last is short
FLAWS = [
    {"spread": 0.15},
    {"cycle_noise": 0.3},
    {"range_noise": 0.005},
    {"stuck_low": 0.05, "stuck_high": 0.05},
    {"nonlinearity_up": 2, "nonlinearity_down": -1},
    {"asymmetry": 0.3},
    {"threshold_spread": 0.05},
    {"levels": None},
    {"levels": 3000},
    {"endurance": 3, "endurance_spread": 0.5},
    {"abrupt_reset": True},
    {"read_noise": 0.02},
    {"drift": 0.05, "drift_spread": 0.2},
    {"parallel": 2},
    {"half_select": True, "set_threshold": 0.7},
]
SCHEMES = [
    {"policy": "accumulate"},
    {"policy": "accumulate", "pair": "both", "recover": False},
    {"policy": "stochastic", "rest": "low"},
    {"policy": "threshold", "threshold": 0.2, "by_sign": True},
    {"policy": "verify"},
    {"policy": "pulse-trains"},
    {"policy": "pulse-trains", "pair": "both", "slots": 5},
    {"policy": "potentiate-only", "refresh_every": 2, "refresh_level": 0.5},
    {"policy": "tiki-taka"},
    {"policy": "tiki-taka-v2"},
    {"policy": "agad"},
]
# The converters are so fine that a value on the edge between two levels changes nothing else.
READS = [
    {"voltage": 0.1},
    {"input_bits": 20},
    {"output_bits": 20},
    {"input_range": 0.8, "output_range": 0.6},
    {"tile": 8, "output_bits": 20},
    {"age": 1000.0, "compensate_drift": True},
    {"tile": 8, "wire_resistance": 1.0},
]


def _some(choose, options):
    """None, one or two of the options, merged."""
    chosen = choose.sample(options, choose.choice([0, 0, 1, 1, 2]))
    return {name: value for fields in chosen for name, value in fields.items()}


def _solver(choose):
    method = choose.choice(["sweep", "sweep", "euler"])
    return Solver(method, steps=choose.choice([4, 12]), tolerance=choose.choice([None, None, 1e-2]))


def _descent(choose, rule, inputs, target, start=None):
    """Training in which a layer may have a rate of zero."""
    layers = [m for m in rule.modules() if hasattr(m, "crossbar")]
    rates = [0.3, *(choose.choice([0.3, 0.3, 0.3, 0]) for _ in layers[1:])]
    choose.shuffle(rates)

    def work(rule):
        layers = [m for m in rule.modules() if hasattr(m, "crossbar")]
        each = {p: rate for m, rate in zip(layers, rates, strict=True) for p in m.parameters()}
        return train(rule, inputs, target, batch_size=BATCH, optimizer=each, start=start).output

    return rule, work


def _eqprop(choose, network, inputs):
    estimator = choose.choice(["one-sided", "random-sign", "centred"])
    rule = EqProp(network, estimator=estimator, nudged_steps=choose.choice([None, 3]))
    return _descent(choose, rule, torch.rand(SAMPLES, inputs), torch.rand(SAMPLES, 5))


def hopfield(choose, **hardware):
    sizes = [19, *choose.choice([[], [33], [21, 10]]), 5]
    options = {"solver": _solver(choose), "clip_output": choose.random() < 0.3}
    return _eqprop(choose, networks.HopfieldNetwork(sizes, **options, **hardware), 19)


def convolutional(choose, **hardware):
    options = {"kernel_size": 3, "padding": choose.choice([0, 1]), "solver": _solver(choose)}
    network = networks.ConvHopfieldNetwork((2, 6, 6), [4], [5], **options, **hardware)
    return _eqprop(choose, network, 72)


def resistive(choose, **hardware):
    options = {"nudging": choose.choice(["current", "voltage"]), "solver": _solver(choose)}
    return _eqprop(choose, networks.ResistiveNetwork([9, 12, 5], **options, **hardware), 9)


def memory(choose, **hardware):
    rule, network = choose.choice(
        [
            (lambda n: EqProp(n, estimator="one-sided"), networks.GradientNetwork),
            (learning.RecurrentBackprop, networks.RateNetwork),
            (learning.Lagrangian, networks.PiecewiseNetwork),
            (learning.ModifiedEqProp, networks.PiecewiseNetwork),
        ]
    )
    patterns = torch.randn(SAMPLES, 18).sign()
    return _descent(choose, rule(network(18, **hardware)), 0.3 * patterns, patterns)


def reservoir(choose, **hardware):
    wave = torch.linspace(0, 3, 8).sin()[:, None]
    return learning.Force(networks.Reservoir(20, **hardware)), lambda rule: rule.learn(wave).output


def readout(choose, **hardware):
    layer, features = MemristiveLinear(40, 5, False, **hardware), torch.randn(SAMPLES, 40).sign()
    if choose.random() < 0.5:
        rule, target = learning.SignDelta(layer), torch.arange(SAMPLES) % 5
    else:
        rule, target = learning.RecursiveLeastSquares(layer), torch.rand(SAMPLES, 5)
    return rule, lambda rule: rule.learn(features, target)


def layers(choose, **hardware):
    convolution = MemristiveConv2d(2, 6, 3, groups=choose.choice([1, 2]), **hardware)
    dense = MemristiveLinear(24, 5, **hardware)
    model = torch.nn.Sequential(convolution, torch.nn.Tanh(), torch.nn.Flatten(), dense)
    inputs, targets = torch.rand(3, BATCH, 2, 4, 4), torch.rand(3, BATCH, 5)

    def work(model):
        optimizer, outputs = in_situ(torch.optim.SGD(model.parameters(), 0.3), model), []
        for x, y in zip(inputs, targets, strict=True):
            optimizer.zero_grad()
            outputs.append(model(x))
            (outputs[-1] - y).square().mean().backward()
            optimizer.step()
        return torch.cat(outputs).detach()

    return model, work


NETWORKS = [hopfield, hopfield, convolutional, resistive, memory, reservoir, readout, layers]


class NativeCalls(TorchFunctionMode):
    """Notes the native ops that run, as torch sees them and not as the package reports them."""

    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__module__", None) == "torch._ops.memtorch_eqprop":
            self.names.add(function.__name__.partition(".")[0])
        return function(*args, **(kwargs or {}))


class Run(NamedTuple):
    model: torch.nn.Module
    output: torch.Tensor
    kernels: set


class Setup(NamedTuple):
    network: str
    device: dict
    scheme: dict
    reading: dict
    native: Run
    defined: Run


def _run(model, work):
    with NativeCalls() as calls:
        return Run(model, work(model), calls.names)


def both_paths(seed):
    """Trains the first combination that is not refused, on the kernels and on the definitions."""
    choose = random.Random(seed)
    network = NETWORKS[seed % len(NETWORKS)]
    for _ in range(100):
        device = {"preset": choose.choice(["tbfe", "tbfe", "pcmo", "epiram", "feox", "ideal"])}
        device |= _some(choose, FLAWS)
        scheme, reading = choose.choice(SCHEMES), _some(choose, READS)
        torch.manual_seed(seed)
        with warnings.catch_warnings(action="ignore"):
            try:
                fields = {name: value for name, value in device.items() if name != "preset"}
                memristor = Memristor.preset(device["preset"], **fields)
                if scheme["policy"] == "verify" and memristor.range_noise * memristor.steps > 1:
                    continue  # a random walk, which one last bit of a conductance changes entirely
                hardware = {"programming": scheme, "reading": Reading(**reading)}
                model, work = network(choose, memristor=memristor, **hardware)
                with reference_only():
                    defined = _run(copy.deepcopy(model), work)
            except InputError:
                continue
            return Setup(network.__name__, device, scheme, reading, _run(model, work), defined)
    raise AssertionError(f"Every combination for {network.__name__} was refused.")


def _apart(a, b, share, floor=0):
    return abs(a - b) > share * max(abs(a), abs(b)) + floor


def differences(native, defined):
    """Yields what differs by more than rounding, which may move a rare pulse to the next write."""
    if (native.output - defined.output).abs().max() > 0.02 * defined.output.abs().max():
        yield "outputs"
    if (native.output[0] - defined.output[0]).abs().max() > 1e-3 * defined.output.abs().max():
        yield "first output"
    twins = zip(native.model.named_modules(), defined.model.modules(), strict=True)
    for (name, a), b in twins:
        if getattr(a, "bias", None) is not None and (a.bias - b.bias).abs().max() > 1e-3:
            yield f"{name}: bias"
        if not isinstance(a, Crossbar):
            continue
        ours, theirs = (torch.stack([c.g_pos, c.g_neg]) for c in (a, b))
        model = a.memristor
        # A twentieth of one pulse, in siemens, and a further pulse for every 500.
        near = (
            1e-4 * theirs.max() if model.ideal else (model.g_max - model.g_min) / model.steps / 20
        )
        if model.half_select:  # one pulse more then disturbs a whole row and column
            near = max(near, 1e-3 * (model.g_max - model.g_min))
        # Without levels, even a request that is mere rounding counts as a pulse.
        miscounted = (a.pulses - b.pulses).abs() > 0.01 * b.pulses + (model.levels is None)
        strays = ((ours - theirs).abs() > near * (1 + b.pulses / 25)) | miscounted
        if strays.sum() > 2 + 0.02 * (b.pulses > 0).sum():
            yield f"{name}: {strays.sum()} devices, of {(b.pulses > 0).sum()} that were pulsed"
        if (a.writes, a.reads) != (b.writes, b.reads):
            yield f"{name}: writes and reads"
        for kind, counts in enumerate(zip(a.tally.tolist(), b.tally.tolist(), strict=True)):
            if _apart(*counts, 0.02, floor=2):
                yield f"{name}: count {kind} is {counts}"
        if _apart(float(a.read_energy), float(b.read_energy), 0.005):
            yield f"{name}: read energy {float(a.read_energy):.4g}, {float(b.read_energy):.4g}"
    ours, theirs = usage(native.model), usage(defined.model)
    if _apart(ours.energy, theirs.energy, 0.02):
        yield f"energy {ours.energy:.4g}, {theirs.energy:.4g}"

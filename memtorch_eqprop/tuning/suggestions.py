"""Chooses which settings to search for each kind of task, and which values to try first."""

import inspect
import math
from itertools import chain, cycle, pairwise
from typing import Any

import torch
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from memtorch_eqprop.crossbar import Crossbar, TikiTaka
from memtorch_eqprop.crossbar.cost.usage import crossbars
from memtorch_eqprop.crossbar.programming.pace import Pace
from memtorch_eqprop.data.blocks import Blocks
from memtorch_eqprop.networks import HopfieldNetwork, ResistiveNetwork
from memtorch_eqprop.nn.module import MemristiveModule, usual_max_weight
from memtorch_eqprop.tasks import SequenceClassifier, Task
from memtorch_eqprop.tasks.forecast import Forecaster
from memtorch_eqprop.tasks.generator import GeneratorTask
from memtorch_eqprop.tasks.memory import MemoryTask
from memtorch_eqprop.tasks.supervised import SupervisedTask
from memtorch_eqprop.tuning.space import Point, Space, around

Found = tuple[dict[str, BaseDistribution], list[Point]]


def suggest(task: Task, loader: Any, optimizer_rate: float | None) -> Space:
    """Returns the space to search, which is empty for a task of an unknown kind.

    The first of its starting points holds the recipe's own values.
    """
    space = _for_task(task, loader, optimizer_rate)
    scheme = next((c.scheme for c in _arrays(task) if c.takes_products), None)
    if not isinstance(scheme, TikiTaka):
        return space
    fast, transfer = "model.programming.fast_rate", "model.programming.transfer_rate"
    ranges: dict[str, BaseDistribution] = {fast: around(scheme.fast_rate, down=3, up=2)}
    if scheme.transfer_rate:
        ranges[transfer] = around(scheme.transfer_rate, down=10, up=4)
    # Other rates would switch off the fitting that the usual ones have. It matters on very fine or
    # coarse devices, and for a convolution's many terms.
    pace, kept = scheme.pace, {}
    rescaled = pace._replace(most_terms=0) != Pace(scheme.fast_rate, scheme.transfer_rate)
    convolves = any(crossbar.g_pos.dim() > 2 for crossbar in _arrays(task))
    if scheme.adaptive is None and (rescaled or (pace.most_terms and convolves)):
        kept = {"model.programming.adaptive": True}
        ranges |= dict.fromkeys(kept, CategoricalDistribution([True]))
    # The fast array forgets sooner on some devices than on others.
    factors = chain([1, 1], cycle([3, 1 / 5, 1]))
    starts = [
        start | kept | {fast: scheme.fast_rate, transfer: factor * scheme.transfer_rate}
        for start, factor in zip(space.starts, factors, strict=False)
    ]
    return space._replace(ranges=space.ranges | ranges, starts=starts)


def _for_task(task: Task, loader: Any, optimizer_rate: float | None) -> Space:
    if isinstance(task, SupervisedTask):
        batch = loader.first() if isinstance(loader, Blocks) else next(iter(loader))
        return Space(*_for_eqprop(task, batch, optimizer_rate))
    finders = {MemoryTask: _for_memory, Forecaster: _for_forecast, GeneratorTask: _for_force}
    for kind, find in finders.items():
        if isinstance(task, kind):
            return Space(*_with_range_of_weights(task, *find(task)))
    return Space(*_for_elm(task)) if isinstance(task, SequenceClassifier) else Space({}, [{}])


def lists(task: Task) -> dict[str, list[Any]]:
    """Returns the values in use of the settings that can have one for each layer."""
    given = {f"model.{k}": list(v) for k, v in task.hparams.items() if isinstance(v, list | tuple)}
    if isinstance(task, SupervisedTask):
        limits = [crossbar.max_weight for crossbar in _arrays(task)]
        given |= {"model.max_weight": limits, "model.learning_rate": task.rates}
    return given


def _arrays(task: Task) -> list[Crossbar]:
    """Returns each layer's crossbar, and not those that an update scheme owns."""
    return [module.crossbar for module in task.modules() if isinstance(module, MemristiveModule)]


def narrowing(crossbar: Crossbar) -> float:
    """Returns what the usual range of weights should be multiplied by on this device.

    The error of a write or a read is a share of the range, so a rough device needs a narrow one.
    """
    model = crossbar.memristor
    if model.ideal:
        return 1.0

    def trait(name: str) -> Any:
        return getattr(model, name, None) or 0

    bend = max(abs(trait("nonlinearity_up")), abs(trait("nonlinearity_down")), 1e-3)
    tabled = [
        (b - a) * (len(c) - 1)
        for c in (trait("curve_up"), trait("curve_down"))
        if c
        for a, b in pairwise(c)
    ]
    largest_step = max([bend / -math.expm1(-bend), *tabled]) / model.steps
    errors = largest_step, trait("cycle_noise") / model.steps, trait("range_noise")
    roughness = math.hypot(*errors, 5 * model.read_noise) / math.sqrt(model.parallel)
    # Pulse trains round each term at random, so they gain from fine steps on any device.
    return min(max(math.sqrt(0.02 / roughness), 0.5), 0.7 if crossbar.takes_products else 2.5)


def _for_eqprop(task: SupervisedTask, batch: Any, optimizer_rate: float | None) -> Found:
    given, arrays = task.hparams, _arrays(task)
    ranges: dict[str, BaseDistribution] = {}
    own: Point = {}
    implied: Point = {}

    def add(key: str, value: float, better: float, **reach: float) -> None:
        if value > 0:  # a rate of zero freezes its layer
            ranges[key], own[key], implied[key] = around(value, better, **reach), value, better

    for number, crossbar in enumerate(arrays):
        better = usual_max_weight(crossbar.g_pos[0].numel()) * narrowing(crossbar)
        if not crossbar.memristor.ideal:
            add(f"model.max_weight[{number}]", crossbar.max_weight, better, down=2, up=2)
    if optimizer_rate:
        add("optimizer.lr", optimizer_rate, optimizer_rate / 3, down=10, up=10)
    for number, better in enumerate([] if optimizer_rate else _rates(task, batch, arrays)):
        add(f"model.learning_rate[{number}]", task.rates[number], better, down=5, up=2)
    # Read noise differs between the phases, and is divided by the nudge.
    noisy = any(
        crossbar.memristor.reads_noisily or crossbar.reading.converts for crossbar in arrays
    )
    add("model.nudge", given["nudge"], 0.8 if noisy else given["nudge"], down=2, up=4, most=0.9)
    # A clipped output that has been thrown below zero feels no nudge, and never recovers.
    ranges["model.clip_output"] = CategoricalDistribution([False, True])
    own["model.clip_output"], implied["model.clip_output"] = given["clip_output"], False

    def scaled(word: str, factor: float) -> Point:
        return implied | {key: factor * value for key, value in implied.items() if word in key}

    rate, reach = "optimizer.lr" if optimizer_rate else "rate", "weight"
    if isinstance(network := task.rule.network, ResistiveNetwork):
        reach = "gain"  # a low on/off ratio leaves small signals, which need more of it
        add("model.network.gain", network.gain, network.gain, down=2, up=5)
        add("model.init_scale", given["init_scale"], 0.2, down=2, up=3, most=1)
    varied = [scaled(rate, 1 / 3), scaled(rate, 2), scaled(reach, 2), scaled(reach, 0.6)]
    takes = inspect.signature(type(task.rule.network)).parameters
    if not any(argument.kind is argument.VAR_KEYWORD for argument in takes.values()):
        idle = tuple(f"model.{name}" for name in ("max_weight", "clip_output") if name not in takes)
        ranges = {key: allowed for key, allowed in ranges.items() if not key.startswith(idle)}
    return ranges, [own, implied, *varied, implied | {"model.clip_output": True}]


def _rates(task: SupervisedTask, batch: Any, arrays: list[Crossbar]) -> list[float]:
    """Returns a learning rate to try for each layer.

    A layer learns stably while its rate times the power of its input stays below a limit. The power
    is the mean square along the input's strongest direction. For the output layer, it grows with
    the number of hidden units.
    """
    if not isinstance(task.rule.network, HopfieldNetwork | ResistiveNetwork):
        return [rate / 3 for rate in task.rates]
    inputs = task.unpack(batch)[0][:1000].float().cpu()
    power = float(torch.linalg.matrix_norm(inputs, 2)) ** 2 / len(inputs)
    rates = [min(25 / max(power, 1e-9), 0.7), *[0.1] * (len(arrays) - 1)]
    if isinstance(task.rule.network, ResistiveNetwork):  # rate_unit allows for the layers' sizes
        return [float(f"{rates[0]:.2g}"), *rates[1:]]
    last = min(60 / arrays[-1].g_pos.shape[1], 0.1) if len(arrays) > 1 else rates[0] / 40
    return [float(f"{rate:.2g}") for rate in (*rates[:-1], last)]


def _near(task: Task, reaches: dict[str, float], most: float = math.inf, record: str = "") -> Found:
    """Returns a range around the current value of each argument, and those values as a start.

    `reaches` gives the factor by which each may go up or down. With `record`, the names are fields
    of that argument, such as `teaching`.
    """
    given, prefix = (
        (task.hparams[record], f"model.{record}.") if record else (task.hparams, "model.")
    )
    own = {f"{prefix}{name}": given[name] for name in reaches if given.get(name)}
    factors = {key: reaches[key.removeprefix(prefix)] for key in own}
    return {k: around(own[k], down=f, up=f, most=most) for k, f in factors.items()}, [own]


def _with_range_of_weights(task: Any, ranges: dict[str, Any], starts: list[Point]) -> Found:
    crossbar = next(iter(crossbars(task.network).values()))
    if crossbar.memristor.ideal or not task.hparams["in_situ"]:
        return ranges, starts
    limit, key = crossbar.max_weight, "model.max_weight"
    better = limit * narrowing(crossbar) / 1.6  # the recipes' ranges suit fine, quiet devices
    ranges[key] = around(limit, better, down=2, up=2)
    return ranges, [start | {key: value} for start in starts for value in (limit, better)]


def _for_memory(task: Any) -> Found:
    if task.one_epoch:
        return _near(task, {"gain": 4, "input_scale": 3})
    nudges = {"nudge": 3.0} if task.hparams["rule"] == "eqprop" else {}
    return _near(task, {"learning_rate": 8, "input_scale": 2} | nudges)


def _for_force(task: Any) -> Found:
    if task.hparams.get("rule") == "full-force":
        return _near(task, {"alpha": 5, "noise": 4, "gain": 1.2, "drive": 2}, record="teaching")
    ranges, (own,) = _near(task, {"alpha": 10, "gain": 1.3, "amplitude": 3, "input_scale": 3})
    ranges["model.noise"] = CategoricalDistribution(sorted({0, 0.001, 0.01, task.hparams["noise"]}))
    return ranges, [own | {"model.noise": task.hparams["noise"]}]


def _for_forecast(task: Any) -> Found:
    """Returns the ranges and starts. One start has the calm defaults that a noisy series needs."""
    ranges, (own,) = _for_force(task)
    defaults, calm = inspect.signature(Forecaster).parameters, {}
    for name in ("alpha", "gain", "input_scale", "step_size"):
        key, most = f"model.{name}", 1 if name == "step_size" else math.inf
        calm[key] = defaults[name].default
        own[key] = task.hparams[name] or calm[key]
        ranges[key] = around(own[key], calm[key], down=2, up=2, most=most)
    return ranges, [own, own | calm]


def _for_elm(task: SequenceClassifier) -> Found:
    given, by_rule = task.hparams, {"ridge": {"penalty": 100.0}, "sign-delta": {}}
    ranges, (own,) = _near(task, by_rule.get(given["rule"], {"margin": 8.0}))
    if given["network"] == "elm" and given["integration"] != "uniform":
        ranges["model.share"] = FloatDistribution(min(given["share"], 0.05), 1, log=True)
        own["model.share"] = given["share"]
    if pair := given["rule"] != "ridge" and getattr(
        task.rule.readout.crossbar.programming, "pair", None
    ):
        ranges["model.programming.pair"] = CategoricalDistribution(["one", "both"])
        own["model.programming.pair"] = pair
    return ranges, [own]

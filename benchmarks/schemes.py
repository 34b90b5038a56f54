"""Update schemes beside aihwkit's, on one perceptron and one bent, noisy device.

Both libraries get the same search, which `search` repeats. Each runs with its own best settings.
"""

import importlib.util
import math
import time
from collections.abc import Callable
from functools import partial
from statistics import mean
from typing import Any

import torch
from torch import nn

from benchmarks.race import Contender, on_one_thread, race
from benchmarks.search import lowest
from examples.leaky_scheme import LeakyCapacitor
from memtorch_eqprop import EqProp, HopfieldNetwork, MemristiveLinear, Memristor, in_situ
from memtorch_eqprop.crossbar import PulseTrains, TikiTakaV2
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.data.mnist import load_mnist

BATCH, LINES, TRIALS = 64, 32, 24
STEPS, BEND, SPREAD, NOISE = 100, 2, 0.3, 0.3
SCHEMES = ("pulse-trains", "tiki-taka", "tiki-taka-v2")
Built = tuple[nn.Module, Any]  # a model and its optimizer
BEST: dict[tuple[str, str], dict[str, float]] = {
    ("aihwkit", "pulse-trains"): {"bound": 0.85, "rate": 0.51},
    ("aihwkit", "tiki-taka"): {"bound": 0.39, "rate": 0.77, "fast": 7.6, "transfer": 0.24},
    ("aihwkit", "tiki-taka-v2"): {"bound": 0.49, "rate": 0.65, "fast": 9.2, "transfer": 0.52},
    ("ours", "pulse-trains"): {"bound": 0.85, "rate": 0.51},
    ("ours", "tiki-taka"): {"bound": 0.5, "rate": 0.64, "fast": 8.8, "transfer": 0.1},
    ("ours", "tiki-taka-v2"): {"bound": 0.55, "rate": 0.4, "fast": 7.5, "transfer": 0.2},
}


def _perceptron(linear: Callable[..., nn.Module]) -> nn.Module:
    return nn.Sequential(linear(784, 256), nn.ReLU(), linear(256, 10))


def _ours(scheme: str, bound: float, rate: float, **rates: float) -> Built:
    """As in aihwkit, one device moves between -bound and +bound against a fixed reference."""
    bends: Any = {"nonlinearity_up": BEND, "nonlinearity_down": BEND}
    device = Memristor.preset(
        "tbfe", levels=STEPS + 1, step_spread=SPREAD, cycle_noise=NOISE, **bends
    )
    own = {f"{name}_rate": value for name, value in rates.items()} | (
        {"lines": LINES} if rates else {}
    )
    programming = as_programming({"policy": scheme, "pair": "positive", **own})
    model = _perceptron(
        partial(MemristiveLinear, memristor=device, programming=programming, max_weight=2 * bound)
    )
    return model, in_situ(torch.optim.SGD(model.parameters(), rate), model)


def _with_scheme(scheme: Any) -> Built:
    model = _perceptron(partial(MemristiveLinear, programming=scheme))
    return model, in_situ(torch.optim.SGD(model.parameters(), 0.1), model)


def _aihwkit(scheme: str, bound: float, rate: float, fast: float = 0, transfer: float = 0) -> Built:
    from aihwkit.nn import AnalogLinear
    from aihwkit.optim import AnalogSGD
    from aihwkit.simulator import configs

    # Our response is a step that falls linearly with the weight, and would vanish at reach * bound.
    reach = 2 / -math.expm1(-BEND) - 1
    alike = ("w_max_dtod", "w_min_dtod", "up_down_dtod", "gamma_up_dtod", "gamma_down_dtod")
    device = configs.LinearStepDevice(
        dw_min=-math.expm1(-BEND / STEPS) * bound * reach,
        gamma_up=1 / reach,
        gamma_down=1 / reach,
        w_max=bound,
        w_min=-bound,
        dw_min_dtod=SPREAD,
        dw_min_std=NOISE,
        **dict.fromkeys(alike, 0.0),
    )
    both = {
        "unit_cell_devices": [device, device],
        "n_reads_per_transfer": LINES,  # after each batch
        "transfer_forward": configs.IOParameters(is_perfect=True),
    }
    if scheme == "pulse-trains":
        config = configs.SingleRPUConfig(device=device)
    else:
        kind = (
            configs.TransferCompound if scheme == "tiki-taka" else configs.BufferedTransferCompound
        )
        config = configs.UnitCellRPUConfig(device=kind(**both, fast_lr=fast, transfer_lr=transfer))
    config.forward.is_perfect = config.backward.is_perfect = True  # ours reads exactly too
    model = _perceptron(partial(AnalogLinear, rpu_config=config))
    return model, AnalogSGD(model.parameters(), lr=rate)


def _libraries() -> dict[str, Callable[..., Built]]:
    peer = {"aihwkit": _aihwkit} if importlib.util.find_spec("aihwkit") else {}
    return peer | {"ours": _ours}


def _epoch(build: Callable[[], Built], testing: bool, seed: int = 0) -> tuple[float, float]:
    """Trains on 50,000 images as the rate falls to a tenth. Scores on the others, or the test's."""
    train, test = load_mnist("mnist", data_root())
    x, labels = train.pixels.flatten(1) / 255, train.labels
    scored = (
        (test.pixels.flatten(1) / 255, test.labels) if testing else (x[50_000:], labels[50_000:])
    )
    torch.manual_seed(seed)
    batches = [(x[rows], labels[rows]) for rows in torch.randperm(50_000).split(BATCH)]
    model, optimizer = build()
    start = time.perf_counter()
    for images, wanted in batches:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images), wanted).backward()
        optimizer.step()
        for group in optimizer.param_groups:
            group["lr"] *= 0.1 ** (1 / len(batches))
    seconds = time.perf_counter() - start
    with torch.no_grad():
        return seconds, float((model(scored[0]).argmax(1) == scored[1]).float().mean())


def run(repeats: int) -> str:
    """Each turn has another seed, and the accuracy is the mean of all turns."""

    def turn(build: Callable[[], Built], scores: list[float]) -> tuple[float, float]:
        seconds, score = _epoch(build, True, len(scores))
        scores.append(score)
        return seconds, mean(scores)

    tables = []
    for scheme in SCHEMES:
        contenders: dict[str, Contender] = {}
        for name, build in _libraries().items():
            tuned = partial(build, scheme, **BEST[name, scheme])
            contenders[f"{name}, one thread"] = on_one_thread(partial(turn, tuned, []))
        contenders["ours"] = partial(turn, tuned, [])
        tables.append(race(f"One epoch with `{scheme}`", "Test accuracy", contenders, repeats))
    return "\n\n".join(tables)


def _by_eqprop(scheme: Any) -> tuple[float, float]:
    """A tenth of an epoch. A built-in scheme gets the fused loop, which no Python interrupts."""
    train, test = load_mnist("mnist", data_root())
    x, y = train.pixels[:6000].flatten(1) / 255, torch.eye(10)[train.labels[:6000]]
    torch.manual_seed(0)
    rule = EqProp(HopfieldNetwork([784, 512, 10], programming=scheme))
    start = time.perf_counter()
    rule.train_sgd(x, y, batch_size=16, rate=0.05)
    seconds = time.perf_counter() - start
    answers = rule.network(test.pixels.flatten(1) / 255).argmax(1)
    return seconds, float((answers == test.labels).float().mean())


def own_schemes(repeats: int) -> str:
    """A user's scheme that takes a matrix, and two that take products, beside the built-in ones."""
    pairs = {
        "accumulate": LeakyCapacitor(),
        "pulse-trains": type("OwnTrains", (PulseTrains,), {})(),
        "tiki-taka-v2": type("OwnTikiTaka", (TikiTakaV2,), {})(),
    }
    tables = []
    for name, own in pairs.items():
        both = {name: name, type(own).__name__: own}
        works = {
            "An epoch of the perceptron": lambda s: _epoch(partial(_with_scheme, s), True),
            "6,000 images by EqProp": _by_eqprop,
        }
        for work, turn in works.items():
            contenders = {title: on_one_thread(partial(turn, s)) for title, s in both.items()}
            tables.append(race(work, "Test accuracy", contenders, repeats))
    return "\n\n".join(tables)


def best(build: Callable[..., Built], scheme: str) -> tuple[dict[str, float], float]:
    """Returns the settings with the best accuracy on validation images, and that accuracy."""
    ranges = {"bound": (0.1, 1.0), "rate": (0.03, 1.0)}
    ranges |= {} if scheme == "pulse-trains" else {"fast": (0.3, 10.0), "transfer": (0.03, 30.0)}

    def cost(settings: dict[str, float]) -> float:
        return -_epoch(partial(build, scheme, **settings), False)[1]

    settings, least = lowest(cost, ranges, TRIALS, TRIALS // 3)
    return settings, -least


def search(_: int) -> str:
    pairs = [(name, build, scheme) for name, build in _libraries().items() for scheme in SCHEMES]
    return "\n".join(f"{name}, {scheme}: {best(build, scheme)}" for name, build, scheme in pairs)

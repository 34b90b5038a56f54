"""FORCE learning at N = 1,000, beside reservoirpy and eager PyTorch."""

import time
from functools import partial

import torch
from torch import Tensor

from benchmarks.race import race
from memtorch_eqprop import MemristiveLinear
from memtorch_eqprop.data import WaveData
from memtorch_eqprop.learning import Force, RecursiveLeastSquares
from memtorch_eqprop.networks import Reservoir

UNITS, GAIN, STEP, ALPHA = 1000, 1.4, 0.1, 1.0
UPDATES, STEPS = 1000, 12_000


def least_squares(natively: bool) -> tuple[float, float]:
    from reservoirpy.nodes import RLS

    torch.manual_seed(0)
    x = torch.randn(UPDATES, UNITS)
    y = x[:, :10].sum(1, True)
    if natively:
        layer = MemristiveLinear(UNITS, 1, False, memristor="ideal", init_scale=0)
        rule, start = RecursiveLeastSquares(layer, alpha=ALPHA), time.perf_counter()
        rule.learn(x, y)
        return time.perf_counter() - start, float(layer.weight.detach().norm())
    node, start = RLS(alpha=ALPHA, fit_bias=False), time.perf_counter()
    node.partial_fit(x.double().numpy(), y.double().numpy())
    return time.perf_counter() - start, float(torch.from_numpy(node.Wout).norm())


@torch.inference_mode()
def eager(target: Tensor, w: Tensor, x: Tensor) -> Tensor:
    """In float, in place, and with every buffer reused."""
    p, readout = torch.eye(UNITS) / ALPHA, torch.zeros(UNITS)
    r, k, ones, output = torch.empty(UNITS), torch.empty(UNITS), torch.ones(UNITS), []
    for wanted in target[:, 0].tolist():
        torch.tanh(x, out=r)
        output.append(float(readout @ r))
        scale = 1 / (1 + float(torch.mv(p, r, out=k) @ r))
        p.addr_(k, k, alpha=-scale)
        readout.add_(k, alpha=scale * (wanted - output[-1]))
        w.addr_(ones, k, alpha=scale * (wanted - output[-1]))
        x.addmv_(w, r, beta=1 - STEP, alpha=STEP * GAIN)
    return torch.tensor(output)[:, None]


def train(natively: bool) -> tuple[float, float]:
    torch.manual_seed(0)
    wave = WaveData().block.values[0].float()
    target = (0.3 * wave / wave.std()).repeat(STEPS // len(wave), 1)
    network = Reservoir(UNITS, gain=GAIN, step_size=STEP)
    rule, weight = Force(network, alpha=ALPHA, every=1), network.recurrent.crossbar.weight()
    start = time.perf_counter()
    output = rule.learn(target).output if natively else eager(target, weight, network.state)
    return time.perf_counter() - start, float((output - target)[-len(wave) :].std() / 0.3)


def run(repeats: int) -> str:
    updates = {
        "reservoirpy": partial(least_squares, False),
        "`ideal`": partial(least_squares, True),
    }
    steps = {"Eager PyTorch, float": partial(train, False), "`feox-fine`": partial(train, True)}
    return "\n\n".join(
        [
            race(f"{UPDATES:,} RLS updates", "Norm of the weights", updates, repeats),
            race(f"{STEPS:,} steps of FORCE", "NRMSE of the last period", steps, repeats),
        ]
    )

"""Training each associative memory on devices, beside eager PyTorch in float."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from benchmarks import eager_memories as eager
from benchmarks.race import race
from memtorch_eqprop import Memristor
from memtorch_eqprop.data import PatternData
from memtorch_eqprop.ops.recurrent import oscillate
from memtorch_eqprop.tasks import EquilibriumCensus, OscillatorMemory, PatternMemory

UPDATES, EPOCHS = 500, 10
CASES: dict[str, tuple[Callable[..., Any], Any, str, float]] = {
    "`patterns`, EqProp": (PatternMemory, eager.gradient, "glyphs", 0.2),
    "`patterns`, recurrent backprop": (
        partial(PatternMemory, rule="recurrent-backprop"),
        eager.rate,
        "glyphs",
        0.2,
    ),
    "`equilibria`, EqProp": (EquilibriumCensus, eager.piecewise, "ten-cell", 0),
    "`oscillators`, EqProp": (OscillatorMemory, eager.kuramoto, "four-glyphs", 0.1),
}


def train(name: str, natively: bool) -> tuple[float, float]:
    """Both contenders start from the same weights and see the same cues."""
    make, rule, dataset, flips = CASES[name]
    torch.manual_seed(0)
    task = make(memristor=Memristor.preset("tbfe", spread=0.1))
    data = PatternData(dataset)  # type: ignore[arg-type]
    held_out = next(iter(data.val_dataloader()))
    targets = held_out.patterns.repeat(UPDATES // EPOCHS, 1)
    block = held_out._replace(targets=targets, flips=flips, key=0, batch_size=data.count)
    epochs = [block._replace(key=key) for key in range(EPOCHS)]
    tested = task.encode(held_out.cues(), held_out.noise())

    start = time.perf_counter()
    if natively:
        for part in epochs:
            task.teach(task.rule, part)
            task.hparams["learning_rate"] *= task.hparams["decay"]
        seconds, output = time.perf_counter() - start, task.network(tested)
    else:
        with torch.inference_mode():
            w, solver = task.network.layer.crossbar.weight(), task.network.solver
            rate = task.hparams["learning_rate"] / (len(w) * data.count)
            for part in epochs:
                for cue in task.lesson(part)[0].split(data.count):
                    change = rule(w, cue, held_out.patterns, solver)[1]
                    w.add_(change + change.T, alpha=rate / 2).fill_diagonal_(0)
                rate *= task.hparams["decay"]
            seconds, output = time.perf_counter() - start, rule(w, tested, None, solver)[0]
    return seconds, float(task.recalled(held_out.targets, output).float().mean())


@torch.inference_mode()
def swing(natively: bool) -> tuple[float, float]:
    torch.manual_seed(0)
    k, state = 0.002 * torch.randn(64, 64), torch.randn(2, 256, 64)
    k = k + k.T
    start = time.perf_counter()
    if natively:
        oscillate(k, state[0], state[1], 0.1, 2000, 0.3)
    else:
        eager.van_der_pol(k, state, 0.1, 2000, 0.3)
    return time.perf_counter() - start, float(state.square().mean())


def run(repeats: int) -> str:
    tables = [
        race(
            f"{UPDATES} updates of {name}",
            "Exact recall",
            {"Eager PyTorch": partial(train, name, False), "`tbfe`": partial(train, name, True)},
            repeats,
        )
        for name in CASES
    ]
    arrays = {"Eager PyTorch": partial(swing, False), "Native": partial(swing, True)}
    tables.append(race("2,000 steps of 256 van der Pol arrays", "Mean square", arrays, repeats))
    return "\n\n".join(tables)

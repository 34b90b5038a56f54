"""Recipes and layers keep their tensors on one device, when that is not the CPU."""

from pathlib import Path

import pytest
from helpers import needs_kernels, python, tiny_recipes

SCRIPT = """
import ast, sys, torch
from memtorch_eqprop import Memristor, Reading, convert, export, in_situ, usage
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.runs import trainer
from memtorch_eqprop.runs.folder import RunFolder
from memtorch_eqprop.tasks.task import Task
from elsewhere import AWAY, WITHOUT_FLOAT64

WITHOUT_FLOAT64.update(sys.argv[2:])

def check(task):
    assert {tensor.device for tensor in task.buffers() if tensor.dtype != torch.float64} == {AWAY}
    print("trained away")

Task.on_train_end, RunFolder.draw = check, lambda *_: None
for arguments in ast.literal_eval(sys.argv[1]):
    main(["fit", *arguments, "--trainer.logger=false"])

digital = torch.nn.Sequential(torch.nn.Conv1d(2, 3, 2), torch.nn.Linear(3, 2))
noisy = Memristor.preset("tbfe", spread=0.1, read_noise=0.1, drift=0.1, drift_spread=0.1)
reading = Reading(output_bits=6, voltage=0.1, age=9, tile=4, wire_resistance=900)
convert(digital, noisy, reading=reading).to(AWAY)
model = convert(digital.to(AWAY), noisy, reading=reading)
before = usage(model).pulses
model(torch.rand(5, 2, 4).to(AWAY)).sum().backward()
in_situ(torch.optim.SGD(model.parameters(), 0.1), model).step()
assert usage(model).pulses > before
export(model, "chip.csv")
"""


@pytest.mark.parametrize("narrow", [[], ["away"]], ids=["like CUDA", "like MPS"])
def test_every_task_and_layer_runs_away_from_the_cpu(tmp_path, narrow):
    runs = list(tiny_recipes(tmp_path).values())
    result = python(
        "-c", SCRIPT, repr(runs), *narrow, cwd=tmp_path, PYTHONPATH=str(Path(__file__).parent)
    )
    assert result.stdout.count("trained away") == len(runs)


WAITING = """
import collections, torch
from memtorch_eqprop import *
from memtorch_eqprop.learning import Force, RecurrentBackprop, RecursiveLeastSquares, SignDelta
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import ConvHopfieldNetwork, GradientNetwork, RateNetwork, Reservoir
from elsewhere import AWAY, WAITS, count_waits

count_waits()
x = torch.rand(12, 16).to(AWAY)

def waits(work):
    WAITS.clear()
    work()
    return collections.Counter(WAITS)

for rule in (
    EqProp(HopfieldNetwork([16, 8, 16], solver=Solver(steps=9, tolerance=0.1))),
    EqProp(HopfieldNetwork([16, 8, 16], programming="stochastic"), estimator="random-sign"),
    EqProp(ConvHopfieldNetwork((1, 4, 4), [2], [16], kernel_size=3, solver=Solver(steps=2))),
    EqProp(ResistiveNetwork([16, 8, 16], solver=Solver(steps=2))),
    EqProp(GradientNetwork(16)),
    RecurrentBackprop(RateNetwork(16)),
):
    for kind in (torch.optim.SGD, torch.optim.Adam):
        optimizer = kind(rule.to(AWAY).parameters(), 1e-9)
        _, few, many = (
            waits(lambda: train(rule, x, x, batch_size=size, optimizer=optimizer))
            for size in (12, 12, 4)
        )
        assert few and not many - few, (type(rule.network), kind, many - few)

labels = x[:, :3].argmax(1)
force = Force(Reservoir(16, outputs=16)).to(AWAY)
ridge = RecursiveLeastSquares(MemristiveLinear(16, 16, bias=False)).to(AWAY)
signs = SignDelta(MemristiveLinear(16, 3, bias=False), rival=True).to(AWAY)
for learn in (
    lambda n: force.learn(x[:n]),
    lambda n: ridge.learn(x[:n], x[:n]),
    lambda n: signs.learn(x[:n], labels[:n]),
):
    _, few, many = (waits(lambda: learn(n)) for n in (4, 4, 12))
    assert few and not many - few, many - few

rule = EqProp(HopfieldNetwork([16, 8, 16])).to(AWAY)
try:
    rule.train_sgd(x, x / 0, batch_size=4, rate=0.1)
except InputError as error:
    print(error)
assert all(tensor.isfinite().all() for tensor in rule.state_dict().values())
assert int(rule.network.layers[0].crossbar.writes) == 3

layer = MemristiveLinear(16, 4).to(AWAY)
optimizer = in_situ(torch.optim.SGD(layer.parameters(), 0.1), layer)
for _ in range(2):
    found = waits(lambda: (layer(x).sum().backward(), optimizer.step()))
assert found.total() == 3, found
"""


@needs_kernels
def test_training_waits_for_the_device_no_more_often_with_more_minibatches():
    result = python("-c", WAITING, PYTHONPATH=str(Path(__file__).parent))
    assert "Layer 'layers.0': The requested weights hold NaN" in result.stdout

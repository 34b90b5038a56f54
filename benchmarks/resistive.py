"""A resistive network: the time of an epoch, and its accuracy against the on/off ratio."""

import math
from functools import partial

import torch

from benchmarks import ebl
from benchmarks.mnist import through_cli
from benchmarks.race import race
from benchmarks.search import Settings, lowest
from memtorch_eqprop import EqProp, Memristor, ResistiveNetwork, Solver
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.data.mnist import load_mnist

# The sizes, minibatch, sweeps and estimator of drn-1h. The gain and the rates suit our devices.
DRN_1H = (
    "--trainer.max_epochs=1 --data.validation=0 --data.shift=0 --data.batch_size=4 "
    "--model.learning_rate=[0.25,0.07]"
)
RATIOS = (2, 3, 5, 10, 33, 100, math.inf)
RANGES = {"gain": (50, 500), "rate": (0.1, 1.5), "last_rate": (0.03, 0.5), "start": (0.05, 0.6)}
TRIALS, HELD_OUT = 16, 5000


def run(repeats: int) -> str:
    ours = partial(through_cli, "mnist-resistive", *DRN_1H.split())
    contenders = ebl.contenders("drn-1h") | {
        "`ideal`": partial(ours, "--model.memristor=ideal"),
        "`tbfe`, 10% spread": ours,
    }
    return race("One epoch in the setting `drn-1h`", "Test accuracy", contenders, repeats)


def run_ratios(_: int) -> str:
    """784-256-10. Each device gets the same search, of half an epoch a trial, then six epochs."""
    train, test = load_mnist("mnist", data_root())
    x, test_x = (images.pixels.flatten(1) / 255 for images in (train, test))
    goals, kept = torch.eye(10)[train.labels], len(x) - HELD_OUT

    def trained(device: Memristor, s: Settings, images: int, epochs: int) -> ResistiveNetwork:
        torch.manual_seed(0)
        network = ResistiveNetwork(
            [784, 256, 10], memristor=device, init_scale=s["start"], solver=Solver(steps=4)
        )
        network.gain, rule = s["gain"], EqProp(network)
        for epoch in range(epochs):
            first, last = (0.6**epoch * layer.rate_unit for layer in network.layers)
            for part in torch.randperm(images).split(4000):
                rates = [first * s["rate"], last * s["last_rate"]]
                rule.train_sgd(x[part], goals[part], batch_size=16, rate=rates)
        return network

    def error(device: Memristor, s: Settings) -> float:
        answers = trained(device, s, kept // 2, 1)(x[kept:]).argmax(1)
        return float((answers != train.labels[kept:]).float().mean())

    top = Memristor.preset("tbfe").g_max
    devices = {f"{r:g}": Memristor.preset("tbfe", spread=0.1, g_min=top / r) for r in RATIOS}
    rows = ["| On/off ratio | Test accuracy | Power, mW | Settings |", "| --- | --- | --- | --- |"]
    for name, device in (devices | {"`ideal`": Memristor.preset("ideal")}).items():
        best = lowest(partial(error, device), RANGES, TRIALS, random=8)[0]
        network = trained(device, best, kept, 6)
        accuracy = float((network(test_x).argmax(1) == test.labels).float().mean())
        power = 1e3 * float(network.power(test_x).mean())
        rows.append(f"| {name} | {accuracy:.2%} | {power:.3g} | {best} |")
    return "\n".join(rows)

"""The layers under torch.compile, autocast and Lightning."""

import copy
import sys

import pytest
import torch
from helpers import assert_near, assert_same_state, python
from torch import nn

from memtorch_eqprop import EqProp, HopfieldNetwork, Memristor, Reading, convert, in_situ, usage

ROUGH = {
    "memristor": Memristor.preset("tbfe", read_noise=0.02, drift=0.02, drift_spread=0.2),
    "reading": Reading(input_bits=8, output_bits=8, tile=8, wire_resistance=1, age=9, voltage=0.1),
}


def converted(**options):
    attention = nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)
    layers = nn.Conv2d(2, 4, 3, groups=2), nn.Flatten(2), attention, nn.Flatten(), nn.Linear(16, 1)
    return convert(nn.Sequential(*layers), **options)


def train(model, run, steps=4):
    optimizer = in_situ(torch.optim.SGD(model.parameters(), 0.02), model)
    x, losses = torch.linspace(0, 99, 256).sin().view(8, 2, 4, 4), []
    for _ in range(steps):
        optimizer.zero_grad()
        losses.append((run(x).float() - x[:, 0, 0, :1]).square().mean())
        losses[-1].backward()
        optimizer.step()
    return torch.stack(losses).detach()


@pytest.mark.parametrize("options", [{}, ROUGH], ids=["exact", "rough"])
def test_one_compiled_graph_follows_the_devices(options):
    eager = converted(**options)
    model = copy.deepcopy(eager)
    with torch._dynamo.config.patch(error_on_recompile=True):
        torch._dynamo.reset()
        losses = train(model, torch.compile(model, fullgraph=True, backend="aot_eager"))
    torch.testing.assert_close(losses, train(eager, eager))
    assert_near(dict(model.named_buffers()), dict(eager.named_buffers()), 1e-5)
    # Together, since a bias that no gradient reaches holds only rounding.
    assert_near(*(nn.utils.parameters_to_vector(m.parameters()) for m in (model, eager)), 1e-5)


def test_inductor_follows_the_devices_and_still_tells_who_forgets_in_situ():
    layer, x = convert(nn.Linear(4, 2)), torch.rand(3, 4)
    compiled = torch.compile(layer, fullgraph=True)
    compiled(x).sum().backward()
    layer.set_weight(torch.eye(2, 4))
    torch.testing.assert_close(compiled(x), layer(x))
    torch.optim.SGD(layer.parameters(), 0.1).step()
    with pytest.warns(UserWarning, match="in_situ"):
        compiled(x)


@pytest.mark.parametrize("options", [{}, ROUGH], ids=["exact", "rough"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(options, dtype):
    model = converted(**options)
    run = torch.autocast("cpu", dtype)(model)
    losses = train(model, run, 40)
    assert run(torch.ones(1, 2, 4, 4)).dtype == dtype and losses[-1] < losses[0] / 3
    assert model[0].crossbar.g_pos.dtype == torch.float32


@pytest.mark.parametrize("autocast", [False, True])
def test_an_eqprop_block_trains_the_layers_before_it(autocast):
    block = EqProp(HopfieldNetwork([6, 16, 3])).requires_grad_(False)
    model = nn.Sequential(nn.Flatten(), nn.Linear(32, 6), nn.Tanh(), block, nn.Linear(3, 1))
    with torch.no_grad():
        model[4].requires_grad_(False).weight.fill_(2)
    losses = train(model, torch.autocast("cpu", enabled=autocast)(model), 150)
    assert losses[-1] < losses[0] / 2 and usage(model).pulses == 0


LIGHTNING = """
import sys, lightning, torch
from memtorch_eqprop import *

class Mine(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = torch.nn.Conv1d(1, 2, 3), torch.nn.Flatten(), torch.nn.Linear(8, 1)
        memristor = Memristor.preset("tbfe", spread=0.1, cycle_noise=0.1)
        self.model = convert(torch.nn.Sequential(*layers), memristor, programming="stochastic")
        self.double()

    def training_step(self, batch):
        x = batch[self.global_rank :: self.trainer.world_size]
        return (self.model(x) - x[:, 0, :1]).square().mean()

    def configure_optimizers(self):
        return in_situ(torch.optim.SGD(self.parameters(), 0.1, momentum=0.5), self)

    def on_train_end(self):
        torch.save(self.model.state_dict(), f"{self.name}{self.global_rank}.pt")

def fit(name, devices, epochs, checkpoint=None):
    module = Mine()
    module.name = name
    strategy = "ddp_fork" if devices > 1 else "auto"
    saver = lightning.pytorch.callbacks.ModelCheckpoint(".", name)
    trainer = lightning.Trainer(
        accelerator="cpu", devices=devices, strategy=strategy, max_epochs=epochs, logger=False,
        callbacks=[saver], precision=64,
    )
    trainer.fit(module, iter_batches(), ckpt_path=checkpoint)

def iter_batches():
    batches = torch.linspace(0, 999, 240).sin().view(5, 8, 1, 6)
    return type("Batches", (), {"__iter__": lambda _: iter(batches)})()

fit("whole", 2, 3), fit("part", 2, 1), fit("resumed", 2, 3, "part.ckpt"), fit("alone", 1, 3)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface")
def test_a_users_lightning_module_trains_alike_in_one_process_or_two(tmp_path):
    python("-c", LIGHTNING, cwd=tmp_path, GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
    whole = torch.load(tmp_path / "whole0.pt")
    for name in ("whole1", "resumed0", "resumed1"):
        assert_same_state(torch.load(tmp_path / f"{name}.pt"), whole)
    torch.testing.assert_close(torch.load(tmp_path / "alone0.pt"), whole, rtol=1e-9, atol=1e-12)
    assert whole["0.crossbar.writes"] == 16

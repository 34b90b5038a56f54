"""Recipes in two processes."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import assert_same_state, python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
TWO = ["--trainer.strategy=ddp", "--trainer.devices=2"]

# Lightning starts the second process with the same script, so both go through the same commands.
SCRIPT = """
import ast, sys, torch
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.tasks.task import Task

def save(task, *_):
    torch.save(task.state_dict(), f"{name}{task.global_rank}.pt")

Task.on_train_batch_end = save  # before DDP can copy the first process's buffers to the second
for name, arguments in ast.literal_eval(sys.argv[1]).items():
    main(["fit", *arguments])
"""


def test_two_processes_keep_identical_conductances_and_agree_with_one(cli, toy):
    odd = ["--data.per_class=10", "--data.batch_size=9", "--trainer.precision=64"]  # the last has 1
    dense = [*toy, *odd, "--model.programming=stochastic", "--model.estimator=random-sign"]
    recipes = {
        "dense": [*dense, "--trainer.max_epochs=2"],
        "conv": [
            *dense,
            "--model.channels=[3]",
            "--model.hidden=[]",
            "--model.reading.voltage=0.1",
        ],
        "memory": ["--config=patterns", "--data.passes=3", "--trainer.max_epochs=1", odd[-1]],
    }
    resume = ["--ckpt_path=runs/mnist/version_0/last.ckpt", "--trainer.max_epochs=2"]
    trains = [*toy, *odd, "--model.programming=tiki-taka-v2"]  # which one process draws otherwise
    runs = {"part": dense, "resumed": resume, "trains": trains} | recipes
    Path("two.py").write_text(SCRIPT)
    arguments = repr({name: [*flags, *TWO] for name, flags in runs.items()})
    printed = python("two.py", arguments, GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1").stdout
    assert printed.count("saved in") == len(runs) == len(list(Path().glob("runs/*/*")))

    for name in runs:
        assert_same_state(torch.load(f"{name}0.pt"), torch.load(f"{name}1.pt"))
    assert_same_state(torch.load("resumed1.pt"), torch.load("dense1.pt"))
    for name, flags in recipes.items():
        alone = cli("fit", *flags, "--trainer.limit_val_batches=0")
        assert alone.metrics["pulses"] > 0
        torch.testing.assert_close(torch.load(f"{name}1.pt"), alone.state, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("recipe", ["force-waves", "elm-mnist"])
def test_sequential_rules_refuse_and_say_why(refused, toy_root, recipe):
    data = [f"--data.root={toy_root}", "--model.hidden=9"] * ("elm" in recipe)
    assert "so processes cannot share" in refused("fit", "--config", recipe, *data, *TWO)
    assert not list(Path().glob("runs/*/*"))


SLOW = """
import os, pathlib, time, lightning, torch

class Data(lightning.LightningDataModule):
    classes, shape = 2, (2,)

    def __init__(self, per_node: bool = True):
        super().__init__()
        self.prepare_data_per_node, self.file = per_node, pathlib.Path(f"ready{per_node}")

    def prepare_data(self):
        torch.rand(1)
        time.sleep(0.5)
        with self.file.open("a") as file:
            file.write(os.environ["NODE_RANK"])

    def setup(self, stage):
        assert self.file.exists()

    def train_dataloader(self):
        return torch.utils.data.DataLoader([(torch.ones(2), 1)] * 4, batch_size=2)

    val_dataloader = test_dataloader = train_dataloader
"""
OWN = ["--config=quickstart", "--data=slow.Data", "--model.hidden=[2]", "--trainer.max_epochs=1"]


def test_nodes_that_start_together_wait_for_prepare_data(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW)
    (tmp_path / "two.py").write_text(SCRIPT)
    flags = [*OWN, TWO[0], "--trainer.num_nodes=2", "--trainer.limit_test_batches=0"]
    runs = repr({name: [*flags, f"--data.per_node={name}"] for name in ("false", "true")})
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    shared |= {"LOCAL_RANK": "0", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}

    def node(rank):
        python("two.py", runs, cwd=tmp_path, NODE_RANK=rank, RANK=rank, **shared)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(node, "01"))
    assert (tmp_path / "readyFalse").read_text() == "0"
    assert sorted((tmp_path / "readyTrue").read_text()) == ["0", "1"]
    assert_same_state(*(torch.load(tmp_path / f"false{rank}.pt") for rank in "01"))

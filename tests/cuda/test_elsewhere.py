"""Recipes and layers keep their tensors on one device, when that is not the CPU."""

from pathlib import Path

from helpers import python, tiny_recipes

SCRIPT = """
import ast, sys, torch
from memtorch_eqprop import Memristor, Reading, convert, export, in_situ, usage
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.runs import trainer
from memtorch_eqprop.runs.folder import RunFolder
from memtorch_eqprop.tasks.task import Task
from elsewhere import AWAY

def check(task):
    assert {tensor.device for tensor in task.buffers()} == {AWAY}
    print("trained away")

Task.on_train_end, RunFolder.draw = check, lambda *_: None
for arguments in ast.literal_eval(sys.argv[1]):
    main(["fit", *arguments, "--trainer.logger=false"])

digital = torch.nn.Sequential(torch.nn.Conv1d(2, 3, 2), torch.nn.Linear(3, 2))
noisy, reading = Memristor.preset("tbfe", read_noise=0.1), Reading(output_bits=6, voltage=0.1)
model = convert(digital, noisy, reading=reading).to(AWAY)
before = usage(model).pulses
model(torch.rand(5, 2, 4).to(AWAY)).sum().backward()
in_situ(torch.optim.SGD(model.parameters(), 0.1), model).step()
assert usage(model).pulses > before
export(model, "chip.csv")
"""


def test_every_task_and_layer_runs_away_from_the_cpu(tmp_path):
    runs = list(tiny_recipes(tmp_path).values())
    result = python("-c", SCRIPT, repr(runs), cwd=tmp_path, PYTHONPATH=str(Path(__file__).parent))
    assert result.stdout.count("trained away") == len(runs)

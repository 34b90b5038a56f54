"""What users stored with a release opens whole. Each folder in stored/ holds the files of
one format version or one release, as that wrote them. Add folders, and never change one."""

import csv
import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import assert_same_state, tiny_recipes

from memtorch_eqprop import Memristor, convert, usage
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.crossbar.cost.prices import as_prices
from memtorch_eqprop.tasks.task import Task

HERE = Path(__file__).with_name("stored")


def stored(pattern):
    paths = sorted(HERE.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(HERE)))


def assert_holds(now, before):
    """A crossbar's description may have gained entries since."""
    described = [name for name in before if name.endswith("_extra_state")]
    for name in described:
        new, old = (json.loads(bytes(state[name].tolist())) for state in (now, before))
        assert {key: new[key] for key in old} == old
    assert_same_state(now | {name: before[name] for name in described}, before)


@stored("*.ckpt")
def test_a_checkpoint_scores_as_it_did_and_resumes(path, cli, tmp_path, monkeypatch):
    recipe = path.name.partition(".")[0]
    files = [f for f in tiny_recipes(tmp_path)[recipe] if "data.root" in f or "data.path" in f]
    before = json.loads(path.with_name("metrics.json").read_text())[path.stem]
    loaded = {}
    monkeypatch.setattr(Task, "on_test_end", lambda task: loaded.update(task.state_dict()))
    now = cli("test", f"--ckpt_path={path}", *files).metrics
    assert {name: now[name] for name in before} == pytest.approx(before, rel=1e-3, abs=0)
    saved = torch.load(path, weights_only=True)
    assert_holds(loaded, saved["state_dict"])
    # This readout has learnt its toy words, so only a wider margin makes it write again.
    harder = ["--model.margin=100"] * (path.stem == "elm-fsdd")
    resumed = cli("fit", f"--ckpt_path={path}", *files, *harder, "--trainer.max_epochs=2")
    steps = torch.load(resumed.checkpoint, weights_only=True)["global_step"]
    assert steps == 2 * saved["global_step"] > 0
    assert resumed.metrics["pulses"] > before["pulses"]


@pytest.mark.filterwarnings("error")
@stored("layers.pt")
def test_a_state_dict_gives_the_same_outputs(path):
    saved = torch.load(path, weights_only=True)
    digital = torch.nn.Sequential(torch.nn.Conv1d(2, 3, 2), torch.nn.Linear(3, 3))
    digital.append(torch.nn.TransformerEncoderLayer(3, 1, 4, dropout=0)).append(torch.nn.GRU(3, 2))
    model = convert(digital, path.with_name("device.yaml"))
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(model(saved["input"])[0], saved["output"])
    assert usage(model).pulses == saved["pulses"]


@stored("device.yaml")
def test_a_device_file_keeps_every_field(path):
    written = yaml.safe_load(path.read_text())
    loaded = json.loads(json.dumps(dataclasses.asdict(Memristor.load(path))))
    assert [name for name in written if loaded.get(name, "gone") != written[name]] == ["format"]


@stored("sweep")
def test_a_sweep_keeps_its_trials(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(path, tmp_path / "sweep"))
    main(["sweep", "--config=mine.yaml", "--over=model.memristor.spread=0,0.2", "--output=."])
    assert "Ran 0 trials, and kept 2" in capsys.readouterr().out
    tables = (list(csv.DictReader((f / "results.csv").open())) for f in (path, Path()))
    assert all(old.items() <= new.items() for old, new in zip(*tables, strict=True))


@stored("*.ckpt")
def test_a_checkpoint_exports_its_conductances(path, tmp_path):
    main(["export", f"--ckpt_path={path}", f"--output={tmp_path / 'chip.npz'}"])
    state = torch.load(path, weights_only=True)["state_dict"]
    exported = [g for name, g in np.load(tmp_path / "chip.npz").items() if name.endswith("g_pos")]
    kept = [g.flatten(1).numpy() for name, g in state.items() if name.endswith("g_pos")]
    assert exported and all(any(np.array_equal(a, b) for b in kept) for a in exported)


@stored("prices.yaml")
def test_a_file_of_prices_keeps_every_field(path, tmp_path):
    written = yaml.safe_load(path.read_text())
    # Halved, so that a field which fell back on its default would show.
    halved = {name: value if name == "format" else value / 2 for name, value in written.items()}
    (tmp_path / "halved.yaml").write_text(yaml.safe_dump(halved))
    for file, fields in ((path, written), (tmp_path / "halved.yaml", halved)):
        loaded = dataclasses.asdict(as_prices(file))
        assert [name for name in fields if loaded.get(name) != fields[name]] == ["format"]


@stored("netlist")
def test_a_checkpoint_gives_the_netlist_that_it_gave(path, tmp_path):
    flags = [f"--ckpt_path={path / 'circuit.ckpt'}", f"--data.path={path / 'mine.csv'}"]
    main(["export", *flags, "--sample=1", f"--output={tmp_path / 'circuit.cir'}"])
    old, new = ((folder / "circuit.cir").read_text().splitlines() for folder in (path, tmp_path))
    assert [line for line in new if line[0] != "*"] == [line for line in old if line[0] != "*"]

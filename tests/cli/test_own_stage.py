"""The example of a stage of the read path, from flags and configs, and under assess."""

import csv
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml
from helpers import assert_same_state, write_table

from memtorch_eqprop.assessment import cases
from memtorch_eqprop.cli.main import main

EXAMPLE = Path(__file__).parents[2] / "examples/temperature_stage.py"
STAGE = "--model.reading.stages=warm.Temperature"
DESCRIBED = [{"class_path": "warm.Temperature", "init_args": {"kelvin": 400.0, "barrier": 0.05}}]


@pytest.fixture
def small(cli, monkeypatch):
    """The flags of a tiny run, in a folder where the example is warm.py and is not imported."""
    shutil.copy(EXAMPLE, "warm.py")
    write_table(Path("table.csv"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    flags = ["--data.path=table.csv", "--model.hidden=[4]", "--data.batch_size=100"]
    yield ["--config=table", *flags, "--trainer.max_epochs=1"]
    sys.modules.pop("warm", None)


def test_flags_and_configs_give_the_same_run_whose_checkpoint_imports_nothing(cli, refused, small):
    run, plain = cli("fit", *small, STAGE, "--model.reading.stages.kelvin=400"), cli("fit", *small)
    assert run.metrics["test/cost"] != plain.metrics["test/cost"]
    assert "the stage Temperature" in run.printed.out
    assert "stages" not in (plain.folder / "config.yaml").read_text()
    stored = torch.load(run.checkpoint, weights_only=True)
    assert stored["hyper_parameters"]["reading"]["stages"] == DESCRIBED

    Path("list.yaml").write_text(yaml.safe_dump({"model": {"reading": {"stages": DESCRIBED}}}))
    config = f"--config={run.folder}/config.yaml"
    for flags in ([config], [*small, "--config=list.yaml"]):
        assert_same_state(cli("fit", *flags).state, run.state)

    del sys.modules["warm"]
    assert "may not import code" in refused("test", "--ckpt_path", run.checkpoint)
    again = cli("test", "--ckpt_path", run.checkpoint, config)
    assert again.metrics["test/cost"] == run.metrics["test/cost"]
    warmed = cli("test", "--ckpt_path", plain.checkpoint, STAGE)
    assert warmed.metrics["test/cost"] != plain.metrics["test/cost"]


def test_assess_tunes_with_the_stage_but_not_for_the_ideal_device(small, monkeypatch):
    monkeypatch.setattr(cases, "FEW_PRESETS", ())
    monkeypatch.setattr(cases, "without_flaws", lambda _: {"levels": {}, "noise": {}})
    monkeypatch.setattr(cases, "HELP", {"accumulate": "", "pulse-trains": ""})
    monkeypatch.setattr("memtorch_eqprop.assessment.verdict.UNAIDED", ["pulse-trains"])
    budget = ["--quick", "--trials=2", "--seeds=2", "--workers=1", "--output=out"]
    main(["assess", "tbfe", *small, STAGE, *budget])
    assert "warm.Temperature" in Path("out/best.yaml").read_text()
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert all(float(row["ideal/accuracy"]) > 0 for row in rows)

"""Resistive networks from the command line."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from helpers import assert_same_state, tiny_recipes

from memtorch_eqprop.cli.main import main


@pytest.fixture
def table(cli):
    return [*tiny_recipes(Path())["table"], "--model.network=resistive"]


def test_a_table_resumes_exactly_and_reports_its_power(cli, table):
    flags = [*table, "--model.network.nudging=voltage", "--model.network.gain=7"]
    whole = cli("fit", *flags, "--trainer.max_epochs=2", draw=True)
    resumed = cli("fit", "--ckpt_path", cli("fit", *flags).checkpoint, "--trainer.max_epochs=2")
    assert_same_state(resumed.state, whole.state)
    assert whole.metrics["pulses"] > 0 and not whole.printed.err.count("warning")
    assert f"{whole.metrics['test/power']:.3g} W" in whole.printed.out
    halved = cli("test", "--ckpt_path", whole.checkpoint, "--model.reading.voltage=0.1")
    assert halved.metrics["test/power"] == pytest.approx(whole.metrics["test/power"] / 4, 1e-4)
    chips = cli("test", "--ckpt_path", whole.checkpoint, "--model.memristor=epiram", "--chips=2")
    assert "on 2 new chips" in chips.printed.out and "outside" not in chips.printed.err


def test_tune_searches_the_gain(table, capsys):
    main(["tune", *table, "--trials=2", "--workers=1", "--output=tuned.yaml"])
    tuned = yaml.safe_load(Path("tuned.yaml").read_text())["model"]
    assert tuned["network"]["class_path"].endswith("ResistiveNetwork")
    assert "model.nudge, model.network.gain, model.init_scale." in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("ngspice"), reason="install ngspice")
def test_the_netlist_gives_the_printed_outputs(cli, table, capsys):
    run = cli("fit", *table, "--model.hidden=[16]")  # so that the diodes leave some nodes free
    main(["export", f"--ckpt_path={run.checkpoint}", "--output=network.cir", "--sample=1"])
    ours = list(map(float, capsys.readouterr().out.rpartition(":")[2].split()))
    printed = subprocess.check_output(["ngspice", "-b", "network.cir"], text=True)
    theirs = list(map(float, re.findall(r"^v\(out\d+\) = (\S+)", printed, re.M)))
    assert theirs == pytest.approx(ours, abs=2e-4) and any(ours)


def test_an_export_that_cannot_be_is_refused(cli, refused, table):
    resistive, other = (
        ("export", "--ckpt_path", cli("fit", *f).checkpoint) for f in (table, table[:-1])
    )
    assert "needs one resistive network" in refused(*other, "--output=a.cir")
    assert "must be below" in refused(*resistive, "--output=a.cir", "--sample=99")
    assert "for a netlist" in refused(*resistive, "--output=a.csv", "--sample=0")
    assert "--model.hidden" in refused(*resistive, "--output=a.cir", "--model.hidden=[3]")
    assert "Did you mean 'resistive'" in refused("fit", *table[:-1], "--model.network=resistiv")
    assert not list(Path().glob("a.*"))


def test_another_network_does_not_inherit_the_recipes_gain(cli):
    flags = tiny_recipes(Path())["mnist-resistive"]
    run = cli("fit", *flags, "--model.network=memtorch_eqprop.HopfieldNetwork")
    assert "test/power" not in run.metrics and "test/accuracy" in run.metrics

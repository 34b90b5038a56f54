"""From a file to a verdict."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import write_table

from examples.leaky_scheme import LeakyCapacitor
from examples.temperature_stage import Temperature
from memtorch_eqprop import Memristor, assess
from memtorch_eqprop.assessment import cases
from memtorch_eqprop.assessment.study import Case
from memtorch_eqprop.assessment.verdict import Verdict
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.runs.trainer import prepare
from memtorch_eqprop.sweeps import grid
from memtorch_eqprop.sweeps.trial import Result, Trial
from memtorch_eqprop.tasks.scores import ACCURACY

NAME = "=<b>mine.csv"


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_file_gives_a_report_whose_figures_repeat_and_a_second_call_resumes(
    cli, refused, capsys, monkeypatch
):
    monkeypatch.setattr(cases, "FEW_PRESETS", ("pcmo",))
    monkeypatch.setattr(cases, "without_flaws", lambda _: {"levels": {"levels": 99}, "noise": {}})
    Path(NAME).write_text("G (uS),<script>\n" + "".join(f"{g},7\n" for g in np.linspace(9, 50, 30)))
    write_table(Path("table.csv"))
    command = ["assess", NAME, "--mirror", "--quick", "--trials=2", "--seeds=2", "--workers=1"]
    command += ["--data.path", "table.csv", "--model.hidden=[4]", "--trainer.max_epochs=1"]
    command += ["--data.batch_size=500", "--output=out"]
    main(command)
    assert "despite 1 warning" in capsys.readouterr().out

    rows = {row["scheme"]: row for row in rows_of("out/results.csv")}
    values = {name: float(row["digital_values_per_synapse"]) for name, row in rows.items()}
    assert values == dict(zip(cases.HELP, (1, 0, 0, 0, 0, 1, 3), strict=True))
    page = Path("out/report.html").read_text()
    assert "=&lt;b&gt;mine.csv" in page and "<script>" not in page and "<b>" not in page
    assert "were not measured" in page and not re.search(r'(src|href)="(?!data:)', page)

    assert rows["agad"]["command"] in page
    main([*shlex.split(rows["agad"]["command"])[1:], "--workers=1"])
    for metric in ("test/accuracy", "pulses", "energy"):
        again = np.mean([float(row[metric]) for row in rows_of("again-agad/results.csv")])
        assert float(rows["agad"][metric]) == pytest.approx(again) and again > 0

    monkeypatch.setattr(grid.Runner, "_run", None)
    main(command)
    assert Path("out/report.html").read_text() == page
    Path("out/fitted-device.yaml").write_text("levels: 3")
    assert "has been edited" in refused(*command)
    config = (cli("fit", "--config=out/best.yaml").folder / "config.yaml").read_text()
    assert "levels: 30" in config


def test_each_flaw_is_made_ideal_by_itself():
    device = ["--model.memristor=pcmo", "--model.memristor.spread=0.2"]
    plan = cases.Plan(Trial.of(["--config=quickstart-small", *device]))
    own = Memristor.preset("pcmo", spread=0.2)
    changes = {
        "noise": {"range_noise": 0},
        "bend": {"nonlinearity_up": 0, "nonlinearity_down": 0},
        "spread": {"spread": 0},
        "levels": {"levels": 1025, "range_noise": 0.01 * 50 / 1024},
        "on/off ratio": {"g_min": 0},
    }
    found = plan.improved(own, "stochastic") | plan.published(own, "stochastic", True)
    wanted = {name: Memristor.preset("pcmo", **{"spread": 0.2} | c) for name, c in changes.items()}
    for name, device in (wanted | {"tbfe": Memristor.preset("tbfe", spread=0.2)}).items():
        task = prepare(found[name].spec.settings).model
        assert task.rule.network.layers[0].crossbar.memristor == device


def case(name, validation, *scores):
    results = [Result({"test/accuracy": s, "chip/training/energy": 2e-3}, {}, []) for s in scores]
    return Case(name, None, ACCURACY, validation, results)


@pytest.mark.parametrize(
    ("bend", "advice"),
    [((0.8, 0.82), "Improve its bend first"), ((0.5, 0.8), "No single property")],
)
def test_the_verdict_chooses_on_validation_and_advises_only_beyond_the_scatter(bend, advice):
    schemes = {name: case(name, 0.1, 0.99, 0.99) for name in cases.HELP}
    schemes |= {
        "agad": case("agad", 0.9, 0.8, 0.82),
        "pulse-trains": case("pulse-trains", 0.5, 0.6, 0.62),
    }
    improved = {"noise": None, "levels": case("", 0, 0.6, 0.63), "bend": case("", 0, *bend)}
    verdict = Verdict(schemes, case("ideal", 1, 0.95, 0.95), "pulse-trains", improved, {})
    first, second, third = verdict.sentences(0)
    assert "falls short" in first and "agad, reaches a test accuracy of 81.0% ± 1.4" in first
    assert "61.0% ± 1.4 by pulse-trains" in second and "2 mJ" in second and advice in third


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pcmoo", "Did you mean 'pcmo'"),
        ("ideal", "needs a real device"),
        ("pcmo --unit uS", "--unit cannot act"),
        ("pcmo --model.programming agad", "sets --model.programming itself"),
        ("pcmo --model.hiden [3]", "model.hidden"),
        ("pcmo --seeds 1", "--seeds must be"),
    ],
)
def test_bad_input_is_refused_before_any_trial(refused, arguments, message):
    assert message in refused("assess", *arguments.split(), "--output=out")
    assert not list(Path().glob("out/*"))


def test_a_device_that_only_guesses_the_common_class_is_not_praised():
    guessing = case("accumulate", 0.8, 0.8, 0.8)
    guessing.results = [result._replace(failed_to_learn=True) for result in guessing.results]
    ideal, improved = case("ideal", 1, 0.95, 0.95), {"bend": None, "noise": None}
    schemes = dict.fromkeys(cases.HELP, guessing)
    verdict = Verdict(schemes, ideal, "accumulate", improved, {})
    assert "learns this task poorly" in verdict.sentences(0)[0]


def test_a_scheme_and_stages_of_the_users_own_are_judged_and_named(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cases, "HELP", {"accumulate": ""})
    monkeypatch.setattr("memtorch_eqprop.assessment.assess.PROBES", ("accumulate",))
    monkeypatch.setattr("memtorch_eqprop.assessment.verdict.UNAIDED", ())
    monkeypatch.setattr(cases, "FEW_PRESETS", ())
    monkeypatch.setattr(cases, "without_flaws", lambda _: {"levels": {}, "noise": {}})
    write_table(Path("table.csv"))
    settings = {"data.path": "table.csv", "model.hidden": [4], "data.batch_size": 500}
    settings |= {"trainer.max_epochs": 1, "model.programming": LeakyCapacitor(leak=0.25)}
    settings |= {"model.reading.stages": [Temperature(kelvin=310), Temperature]}
    found = assess(
        "pcmo", settings=settings, output="out", quick=True, trials=2, seeds=2, workers=1
    )
    assert list(found.scores) == ["ideal", "accumulate", "LeakyCapacitor"]
    own, usual = (
        Path(f"out/configs/{n}.yaml").read_text() for n in ("LeakyCapacitor", "accumulate")
    )
    assert "leak: 0.25" in own and "leak" not in usual and "kelvin: 310" in usual
    assert "on this read path" in found.sentences[0] and "exact reads" in found.sentences[0]


def test_it_writes_over_nothing_else(refused):
    Path("results.csv").write_text("mine")
    assert "would replace" in refused("assess", "pcmo", "--output=.")
    assert Path("results.csv").read_text() == "mine"

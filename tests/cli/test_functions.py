"""`fit_device`, `tune` and `assess` in Python."""

import json
import os
import warnings
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import yaml
from helpers import python, write_table

from memtorch_eqprop import InputError, Memristor, MemtorchWarning, assess, fit_device, tune
from memtorch_eqprop.assessment import cases
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.crossbar import Reading, TikiTaka
from memtorch_eqprop.runs.settings import gather
from memtorch_eqprop.sweeps import grid
from memtorch_eqprop.sweeps.trial import Trial, execute
from memtorch_eqprop.tasks import Score, Task

SMALL = {"data.path": "t.csv", "model.hidden": [4], "trainer.max_epochs": 1}
UP = np.linspace(9, 50, 30)


class InThisProcess:
    count = 1

    def __call__(self, trial):
        return execute(trial)

    def close(self):
        pass


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(grid, "Processes", lambda _: InThisProcess())
    monkeypatch.setattr("torch.set_num_threads", lambda _: None)
    write_table(Path("t.csv"))
    Path("ramps.csv").write_text("G (uS)\n" + "".join(f"{g}\n" for g in [*UP, *UP[-2::-1]]))


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def test_fit_device_gives_what_the_command_saves_and_warns_of_doubts():
    device = fit_device("ramps.csv", set_voltage=1.8)
    assert (device.levels, device.g_max) == (30, pytest.approx(50e-6, rel=1e-3))
    assert names_in(Path()) == {"ramps.csv", "t.csv"}
    main(["fit-device", "ramps.csv", "--set-voltage=1.8", "--output=d.yaml"])
    assert Memristor.load("d.yaml") == device
    Path("up.csv").write_text("G (uS)\n" + "".join(f"{g}\n" for g in UP))
    with pytest.warns(MemtorchWarning, match="were not measured"):
        fit_device([Path("up.csv")], mirror=True)


def test_tune_is_the_command_and_leaves_its_caller_alone():
    before = torch.get_rng_state(), list(warnings.filters), dict(os.environ)
    best = tune("table", memristor=Memristor.preset("pcmo"), settings=SMALL, trials=3)
    assert before[0].equal(torch.get_rng_state()) and before[1:] == (warnings.filters, os.environ)
    flags = [f"--{key}={value}" for key, value in SMALL.items()]
    main(["tune", "-c", "table", "--model.memristor=pcmo", *flags, "--trials=3", "--output=c.yaml"])
    assert best.config == yaml.safe_load(Path("c.yaml").read_text())
    assert best.config == yaml.safe_load(best.path.read_text())
    assert names_in(Path("c.tuning/trials")) == names_in(
        best.path.with_suffix(".tuning") / "trials"
    )
    assert best.build().hparams["nudge"] == best.config["model"]["nudge"]


def test_objects_stand_for_their_flags():
    scheme = TikiTaka(fast_rate=0.3, fast_memristor="feox")
    changes = {"model": {"programming": scheme, "memristor": Memristor.preset("pcmo")}}
    values = Trial.of(["--config=table"], changes).settings.values
    assert values["model.programming.fast_rate"] == 0.3 and not values.get("model.memristor.spread")
    assert Memristor(**values["model.programming.fast_memristor"]) == Memristor.preset("feox")


def test_a_later_value_or_class_replaces_a_part_and_its_fields():
    def settings(*flags, **changes):
        model = {"estimator": {"class_path": f"{__name__}.Bowl", "init_args": {"loss": 1}}}
        model["reading"] = {"stages": model["estimator"]}
        return gather("fit", list(flags), {"model": changes}, configs={"c": {"model": model}})

    assert list(settings().classes) == ["model.estimator", "model.reading.stages"]
    for found in (
        settings("--model.estimator", "centred", "--model.reading.stages=null"),
        settings(estimator="centred", reading=Reading()),
    ):
        assert not found.classes and not any(key.endswith("loss") for key in found.values)
    assert "model.estimator.loss" not in settings("--model.estimator=other.Class").values


class Bowl(lightning.LightningModule):
    def __init__(self, loss):
        super().__init__()
        self.loss, self.weight = loss, torch.nn.Parameter(torch.zeros(1))

    def training_step(self, batch):
        return self.weight.sum()

    def validation_step(self, batch):
        self.log("val_loss", self.loss, batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def bowl(width=1, name="<b>", memristor="pcmo"):
    assert memristor == Memristor.preset("pcmo")
    return Bowl((width - 3) ** 2 + (name == "<b>") + 1.0)


DATA = (torch.utils.data.DataLoader(torch.zeros(3)),) * 2


def test_tune_finds_the_best_arguments_of_a_function_and_escapes_them():
    search = {"width": [2, 3], "name": ["<i>", "no"]}
    best = tune(bowl, data=DATA, search=search, metric="val_loss:min", trials=8, output="<b>.yaml")
    assert (best.score, best.own_score, best.settings["model.width"]) == (1, 6, 3)
    assert best.settings["model.name"] in search["name"] and best.build().loss == 1
    assert "&lt;b&gt;.yaml" in best._repr_html_() and "<b>" not in best._repr_html_()


def test_assess_takes_a_device_and_a_class_with_its_own_score_and_search(monkeypatch):
    class Mine(Task):
        scored_by = (Score("power", "lower", unit="W"),)

        def __init__(self, rate: float = 1.0, memristor="tbfe", programming="accumulate"):
            super().__init__()
            self.power = 1e-6 * rate * (1 if memristor.ideal else 2)

        def training_step(self, batch):
            self.count_step()

        def validation_step(self, batch):
            self.log(f"{'test' if self.trainer.testing else 'val'}/power", self.power, batch_size=1)

        def train_dataloader(self):
            return DATA[0]

        test_step, val_dataloader, test_dataloader = validation_step, *[train_dataloader] * 2

    monkeypatch.setattr(cases, "HELP", {"accumulate": ""})
    monkeypatch.setattr("memtorch_eqprop.assessment.assess.PROBES", ("accumulate",))
    monkeypatch.setattr("memtorch_eqprop.assessment.verdict.UNAIDED", ())
    monkeypatch.setattr(cases, "FEW_PRESETS", ())
    monkeypatch.setattr(cases, "without_flaws", lambda _: {"levels": {}, "noise": {}})
    options = {"output": "<b>", "quick": True, "trials": 2, "seeds": 2}
    with pytest.raises(InputError, match="Add --search"):
        assess("pcmo", Mine, **options)
    found = assess(fit_device("ramps.csv"), Mine, search={"model.rate": [0.5, 0.5]}, **options)
    assert found.scores == pytest.approx({"ideal": 0.5e-6, "accumulate": 1e-6})
    assert "poorly" in found.sentences[0] and "1e-06 ± 0 W" in found._repr_html_()
    assert "<b>" not in found._repr_html_() and Path("<b>/report.html").exists()
    with pytest.raises(InputError, match="another assessment"):
        assess(Memristor.preset("pcmo"), Mine, search=["model.rate=1:2"], **options)


def test_the_assess_command_takes_the_flags_of_a_search(refused):
    start = "assess", "pcmo", "--data.path=t.csv", "--output=out"
    assert "Did you mean 'model.nudge'" in refused(*start, "--search", "model.nudg=0.1:1")
    assert "Did you mean 'model.nudge'" in refused(*start, "--fix", "model.nudg")
    assert "validation data" in refused(*start, "--metric", "test/accuracy")
    assert "sets --model.memristor.levels" in refused(*start, "--search=model.memristor.levels=3:9")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_device(), "path of a file"),
        (lambda: fit_device("ramps.csv", units="uS"), "Did you mean 'unit'"),
        (lambda: fit_device("ramps.csv", layout="row"), "Did you mean 'rows'"),
        (lambda: fit_device("ramps.csv", range=1), "two numbers"),
        (lambda: tune("mnst"), "Did you mean 'mnist'"),
        (lambda: tune("table", memristor="pcmoo"), "Did you mean 'pcmo'"),
        (lambda: tune("table", memristor=3), "memristor"),
        (lambda: tune("table", settings={"help": 1, "model.nudg": 1}), "Unknown setting"),
        (lambda: tune("table", settings=["--help"]), "--help"),
        (lambda: tune("table", settings=SMALL, search={"model.nudge": (1, 0)}), "low, high"),
        (lambda: tune("table", settings={"data": DATA[0]}), "is no setting"),
        (lambda: tune(Bowl(0)), "function that builds"),
        (lambda: tune(lambda: torch.nn.Linear(1, 1)), "return a LightningModule"),
        (lambda: tune(lambda rate: Bowl(0)), "Give it a default"),
        (lambda: tune(bowl, search={"width": (1, 5)}), "no training data"),
        (lambda: tune(bowl, data=DATA, search={"widht": (1, 5)}), "Did you mean 'model.width'"),
        (lambda: tune(lambda a=0: Bowl(0), memristor="pcmo"), "model.memristor"),
        (lambda: assess(3), "path of a file"),
        (lambda: assess(Memristor.preset("pcmo"), unit="uS"), "cannot act"),
        (lambda: assess("pcmo", bowl), "subclass of Task"),
    ],
)
def test_bad_input_is_an_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()
    assert not Path("runs").exists()


SCRIPT = """
import dataclasses, json, pathlib, sys
import memtorch_eqprop as me
assert not {"lightning", "optuna", "matplotlib"} & set(sys.modules)
import lightning, torch
from memtorch_eqprop.sweeps.trial import Trial

with open("starts", "a") as file:
    file.write("x")
FACTOR = 2

@dataclasses.dataclass(frozen=True)
class Mine(me.Memristor):
    def mark(self):
        return FACTOR

class Model(lightning.LightningModule):
    def training_step(self, batch): pass
    def validation_step(self, batch): self.log("val/accuracy", self.score, batch_size=1)
    def configure_optimizers(self): pass

def build(memristor, rate=0.1):
    model = Model()
    model.score = rate * memristor.mark() * float(pathlib.Path("scale.txt").read_text())
    return model

device, data = Mine.preset("pcmo"), [torch.utils.data.DataLoader(torch.ones(2))] * 2
search = {"rate": [0.3, 0.3]}
best = me.tune(build, memristor=device, data=data, search=search, trials=2, workers=1)

def name():
    return Trial.of(["--config=table"], {"model.memristor": device}).name
names = [name(), name()]
FACTOR = 3
pathlib.Path("found.json").write_text(json.dumps([best.score, *names, name()]))
"""


def test_a_script_without_a_guard_sends_its_own_classes_to_real_workers():
    Path("script.py").write_text(SCRIPT)
    Path("scale.txt").write_text("0.5")
    python("script.py")
    score, first, again, changed = json.loads(Path("found.json").read_text())
    assert score == pytest.approx(0.3) and first == again != changed
    assert Path("starts").read_text() == "x"
    for path in Path("runs").rglob("result.json"):
        assert list(json.loads(path.read_text())["read"]) == ["scale.txt"]

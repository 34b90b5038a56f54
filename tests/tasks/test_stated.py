"""What a task states of its scores, its search space and its symptoms."""

import math
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import DeviceModel, Memristor
from memtorch_eqprop._errors import InputError, MemtorchWarning
from memtorch_eqprop.assessment.flaws import without_flaws
from memtorch_eqprop.devices import setting
from memtorch_eqprop.runs.diagnosis import examine
from memtorch_eqprop.runs.settings import gather
from memtorch_eqprop.runs.trainer import run
from memtorch_eqprop.sweeps.trial import Trial
from memtorch_eqprop.tasks import Score, Search, Task
from memtorch_eqprop.tasks.search import Range
from memtorch_eqprop.tuning.problem import Problem

EXAMPLES = Path(__file__).parents[2] / "examples"
SPIRALS = ["--model=stated_spirals.Spirals", "--model.hidden=4"]
OTHERS = """
import lightning
from stated_spirals import spirals
from memtorch_eqprop.tasks import Task

class Released(Task):
    def __init__(self, rate: float = 0.1):
        super().__init__()
        self.scores = self.symptoms = []
    def train_dataloader(self): return spirals(0, 20)

class Data(lightning.LightningDataModule):
    classes, shape = 2, (2,)
    def train_dataloader(self): return spirals(0, 20)
    val_dataloader = test_dataloader = train_dataloader
"""


@pytest.fixture(autouse=True)
def _beside_the_tasks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copy(EXAMPLES / "spirals_task.py", "stated_spirals.py")
    Path("stated_others.py").write_text(OTHERS)


def problem(arguments, metric=None, search=()):
    return Problem(Trial.of(arguments), search, (), metric)


@given(st.floats(-9, 9), st.floats(0.1, 9), st.sampled_from(["higher", "lower"]))
def test_progress_runs_from_a_guess_to_a_perfect_score(chance, span, better):
    perfect = chance + (span if better == "higher" else -span)
    score = Score("x", better, chance=chance, perfect=perfect)
    values = [chance, (chance + perfect) / 2, perfect]
    assert list(map(score.progress, values)) == pytest.approx([0, 0.5, 1], abs=1e-9)
    assert sorted(values, key=score.signed) == values


@pytest.mark.parametrize(
    ("name", "better", "chance"),
    [("x", "less", None), ("val/x", "lower", None), ("x", "higher", 5), ("x", "lower", math.nan)],
)
def test_a_score_that_makes_no_sense_is_refused(name, better, chance):
    with pytest.raises(InputError):
        Score(name, better, chance=chance)


def test_a_search_starts_from_the_runs_own_values():
    search = Search({"rate": 0.1, "frozen": 0, "part": {"init_args": {"leak": 4}}}, list)
    search.near(rate=2, frozen=2, absent=2)
    search.around("model.part.leak", down=4, up=4, most=8)
    assert search.ranges == {"model.rate": Range(0.05, 0.2), "model.part.leak": Range(1, 8)}
    assert search.starts == [{"model.rate": 0.1, "model.part.leak": 4}]
    with pytest.raises(InputError, match="upper end"):
        search.between("model.rate", 2, 1)


def test_less_power_is_better():
    flags = ["--config=mnist-resistive", "--data=stated_others.Data", "--model.hidden=[4]"]
    assert problem(flags, "val/power").signed(2e-3) == -2e-3


def test_a_direction_that_the_task_does_not_state_is_asked_for():
    with pytest.raises(InputError, match="val/loss:max or val/loss:min"):
        problem(SPIRALS, "val/loss")
    assert [problem(SPIRALS, f"val/loss:{end}").signed(1) for end in ("min", "max")] == [-1, 1]
    stated = problem(SPIRALS, "val/miss")
    assert stated.signed(1) == -1 and list(stated.space.ranges) == ["model.rate"]


@pytest.mark.parametrize(("name", "sign"), [("my_loss", -1), ("f1", 1)])
def test_a_task_that_states_nothing_is_tuned_as_in_a_release_but_not_in_silence(name, sign):
    with pytest.warns(MemtorchWarning, match="goes by its name"):
        found = problem(["--model=stated_others.Released"], f"val/{name}", ["model.rate=0.1:1"])
    assert found.signed(1) == sign


class Stating(Task):
    scored_by = (Score("volts", "lower", chance=4),)

    def find_symptoms(self, metrics):
        return {"it rings": "the loop gain is high."} if metrics.get("test/ring") else {}


@pytest.mark.parametrize(
    ("metrics", "history", "words"),
    [
        ({"test/volts": 1}, {1: 3, 2: 1}, None),
        ({"test/volts": 3.5}, {}, ["test/volts is 3.5, where a guess scores 4"]),
        ({"val/volts": math.nan}, {}, ["val/volts is nan"]),
        ({"test/volts": 2}, {1: 1, 2: 2}, ["from 1 in epoch 1 to 2"]),
        ({"test/volts": 1, "test/ring": 1}, {}, ["it rings", "the loop gain is high"]),
    ],
)
def test_a_run_is_judged_by_the_tasks_own_score_and_symptoms(metrics, history, words):
    task = Stating()
    task.history = {"val/volts": history} if history else {}
    found = examine(task, metrics)
    assert (found is None) == (words is None)
    assert all(found.failed and word in " ".join(found.lines) for word in words or ())


def test_an_estimator_and_a_stage_come_through_flags_configs_and_checkpoints():
    for name in ("four_nudges", "temperature_stage"):
        shutil.copy(EXAMPLES / f"{name}.py", f"stated_{name}.py")
    flags = ["--config=quickstart", "--data=stated_others.Data", "--model.hidden=[4]"]
    flags += ["--trainer.max_epochs=1", "--trainer.limit_val_batches=0"]
    flags += ["--trainer.limit_test_batches=0", "--model.estimator=stated_four_nudges.FourNudges"]
    flags += ["--model.reading.stages=stated_temperature_stage.Temperature"]
    flags += ["--model.reading.stages.kelvin=333"]
    with warnings.catch_warnings(action="ignore"):
        first = run("fit", "", gather("fit", flags))
        config, checkpoint = (first.folder.path / name for name in ("config.yaml", "last.ckpt"))
        again = run("fit", "", gather("fit", [f"--config={config}"]))
        more = [f"--ckpt_path={checkpoint}", "--trainer.max_epochs=2"]
        resumed = run("fit", "", gather("fit", more))
    loaded = type(first.model).load_from_checkpoint(checkpoint, weights_only=True)
    for task in (first.model, again.model, resumed.model, loaded):
        (stage,) = task.rule.network.layers[0].crossbar.reading.stages
        assert stage.kelvin == 333 and len(task.hparams["estimator"]["init_args"]["nudges"]) == 4


def test_a_users_device_gets_a_row_for_each_flaw_that_it_declares():
    @dataclass(frozen=True, kw_only=True)
    class Leaky(DeviceModel):
        leak: float = setting(0.1, flaw="leak")

    rows = without_flaws(Leaky(g_min=0, g_max=1e-5, levels=2000))
    assert rows == {"levels": {}, "on/off ratio": {}, "leak": {"leak": 0}}
    usual = ["noise", "bend", "spread", "levels", "on/off ratio"]
    assert list(without_flaws(Memristor.preset("tbfe"))) == usual

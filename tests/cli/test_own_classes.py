"""The examples run as their first lines say, and in YAML, sweeps and two processes."""

import csv
import dataclasses
import json
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml
from helpers import assert_same_state, python

from memtorch_eqprop import Memristor
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.devices import memristor
from memtorch_eqprop.sweeps.trial import VERSION, Trial
from memtorch_eqprop.tuning.problem import Problem

EXAMPLES = Path(__file__).parents[2] / "examples"
MINE = """
model:
  memristor: {class_path: vteam.VTEAM, init_args: {alpha: 2}}
  programming: {class_path: leaky_scheme.LeakyCapacitor, init_args: {leak: 0.02}}
"""


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    """A folder with a copy of the examples, none of which is imported or on the path."""
    shutil.copytree(EXAMPLES, tmp_path / "lab")
    (tmp_path / "lab/mine.yaml").write_text(MINE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    forget()


def forget():
    for path in EXAMPLES.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture
def own(toy):
    networks = ["--config=lab/skip_energy.yaml", "--config=lab/mine.yaml"]
    return [*toy[:5], *networks, "--data.per_class=20", "--trainer.max_epochs=1"]


@pytest.mark.parametrize(
    ("name", "least", "named"),
    [
        ("vteam", 0.8, "VTEAM"),
        ("leaky_scheme", 0.8, "LeakyCapacitor"),
        ("skip_energy", 0.8, "SkipNetwork"),
        ("spirals_task", 0.95, None),
    ],
)
def test_an_example_learns_and_the_summary_says_why_it_took_the_general_path(
    cli, name, least, named
):
    text = (EXAMPLES / f"{name}.py").read_text()
    assert len(text.splitlines()) <= 60
    shutil.copytree(EXAMPLES, "examples")
    shorter = ["--trainer.max_epochs=1", "--model.hidden=[64]", "--data.shift=0"] * bool(named)
    run = cli(*shlex.split(text.splitlines()[2])[1:], *shorter)
    accuracy = run.metrics["test/accuracy"] if named else 1 - run.metrics["test/miss"]
    assert accuracy > least and run.metrics["pulses"] > 0
    assert named is None or f"as {named} has no kernel" in run.printed.out


def test_a_converted_model_learns_in_a_users_own_trainer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path("lab/own_lightning_module.py", run_name="__main__")["r2"] > 0.9


def test_a_run_of_own_classes_repeats_resumes_and_exports(cli, own):
    whole, part = cli("fit", *own, "--trainer.max_epochs=2"), cli("fit", *own)
    config = part.folder / "config.yaml"
    device = yaml.safe_load(config.read_text())["model"]["memristor"]
    assert (device["class_path"], device["init_args"]["alpha"]) == ("vteam.VTEAM", 2)
    assert_same_state(cli("fit", "--config", config).state, part.state)
    rest = cli("fit", "--ckpt_path", part.checkpoint, "--trainer.max_epochs=2")
    assert_same_state(rest.state, whole.state)
    main(["export", f"--ckpt_path={rest.checkpoint}", "--output=chip.csv"])
    assert "rule.network.shortcut" in Path("chip.csv").read_text()

    for flag in ("memristor.alpha=1", "programming.init_args.leak=0.5", "network.hardness=9"):
        changed = cli("fit", *own, "--model.memristor.set_voltage=2.1", f"--model.{flag}")
        usual = cli("fit", *own, "--model.memristor.set_voltage=2.1")
        assert changed.metrics["pulses"] != usual.metrics["pulses"], flag
    built_in = ["--model.memristor=tbfe", "--model.programming=accumulate"]
    moved = cli("test", "--ckpt_path", part.checkpoint, *built_in)
    assert moved.metrics["energy"] == pytest.approx(0.077e-6 * moved.metrics["pulses"])


def test_a_checkpoint_imports_nothing_until_a_config_vouches_for_it(cli, refused, own, toy):
    run = cli("fit", *own)
    forget()
    for command in (["test"], ["export", "--output=chip.csv"]):
        assert "may not import code" in refused(*command, "--ckpt_path", run.checkpoint)
    assert "vteam" not in sys.modules
    again = cli("test", "--ckpt_path", run.checkpoint, "--config", run.folder / "config.yaml")
    assert again.metrics["test/cost"] == run.metrics["test/cost"]

    forget()
    stored = torch.load(cli("fit", *toy).checkpoint, weights_only=True)
    for callbacks in (["vteam.VTEAM"], [{"class_path": "vteam.VTEAM"}]):
        stored["memtorch_eqprop"]["config"]["trainer"]["callbacks"] = callbacks
        torch.save(stored, "edited.ckpt")
        assert "may not import code" in refused("test", "--ckpt_path=edited.ckpt")
    assert "vteam" not in sys.modules


def test_a_task_resumes_and_takes_another_device(cli):
    Path("lab/task.yaml").write_text("task: spirals_task.Spirals\nmodel: {hidden: 8}")
    whole, part = (cli("fit", "-c", "lab/task.yaml", f"--trainer.max_epochs={n}") for n in (2, 1))
    rest = cli("fit", "--ckpt_path", part.checkpoint, "--trainer.max_epochs=2")
    assert_same_state(rest.state, whole.state)
    other = cli("fit", "--config=lab/task.yaml", "--model.memristor=feox")
    assert other.state["rule.network.layers.0.crossbar.g_pos"].min() >= 1.5e-3


def test_mistakes_get_one_message(refused, toy):
    Path("broken.py").write_text("1 / 0")
    Path("tasks_of_mine.py").write_text(
        "import lightning\nfrom examples.spirals_task import Spirals\n"
        "class Plain(lightning.LightningModule): pass\n"
        "class Idle(Spirals):\n    def training_step(self, batch): pass"
    )
    for flags, message in [
        ([*toy, "--model.memristor=absent.Device"], "Put its file beside the config"),
        ([*toy, "--model.memristor=broken.Device"], "ZeroDivisionError"),
        ([*toy[:4], "--model.programming=examples.vteam.VTEAM"], "is no UpdateScheme"),
        ([*toy[:4], "-c", "lab/mine.yaml", "--model.memristor.alfa=1"], "memristor.alpha'?"),
        (["--config=patterns", "--model.network=examples.skip_energy.SkipNetwork"], "no network"),
        (["--model=tasks_of_mine.Plain"], "Derive it from"),
        (["--model=tasks_of_mine.Idle"], "count_step"),
        (["--config=force-waves", "--optimizer=Adam"], "rule of its own"),
    ]:
        assert message in refused("fit", *flags)


def test_a_sweep_runs_own_classes_and_notices_an_edit_of_them(own, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["sweep", *own, "--over=model.programming.leak=0,0.5", "--workers=1", "--output=out"])
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert int(rows[0]["pulses"]) > int(rows[1]["pulses"]) and rows[0]["version"] == VERSION
    before = Trial.of(own).name
    with Path("lab/vteam.py").open("a") as file:
        file.write("# edited")
    assert Trial.of(own).name != before


def test_a_new_field_of_the_device_changes_no_trial_and_no_stored_text(monkeypatch):
    before = Trial.of(["--config=mnist"]).name, json.dumps(Memristor.preset("tbfe").describe())
    new = dataclasses.field(default=0.0, kw_only=True)
    new.name, new._field_type = "wear", dataclasses._FIELD
    monkeypatch.setitem(memristor.Memristor.__dataclass_fields__, "wear", new)
    monkeypatch.setitem(Memristor.__annotations__, "wear", float)
    monkeypatch.setattr(Memristor, "wear", 0.0, raising=False)
    assert "wear" in dataclasses.asdict(Memristor.preset("tbfe"))
    assert (
        Trial.of(["--config=mnist"]).name,
        json.dumps(Memristor.preset("tbfe").describe()),
    ) == before


SCRIPT = """
import ast, sys, torch
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.tasks import Task

Task.on_train_end = lambda task: torch.save(task.state_dict(), f"{name}{task.global_rank}.pt")
for name, arguments in ast.literal_eval(sys.argv[1]).items():
    main(["fit", *arguments, "--trainer.strategy=ddp", "--trainer.devices=2"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_two_processes_keep_identical_conductances(cli, own):
    Path("two.py").write_text(SCRIPT)
    runs = {"own": [*own, "--trainer.precision=64"], "task": ["--model=lab.spirals_task.Spirals"]}
    python("two.py", repr(runs), GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1")
    for name in runs:
        assert_same_state(torch.load(f"{name}0.pt"), torch.load(f"{name}1.pt"))
    assert torch.load("task1.pt")["rule.network.layers.1.crossbar.pulses"].any()
    torch.testing.assert_close(torch.load("own1.pt"), cli("fit", *runs["own"]).state)


def test_lightnings_optimizer_and_scheduler_act_and_resume_bit_for_bit(cli, toy):
    small = [*toy, "--data.per_class=30", "--trainer.max_epochs=3"]
    adam = ["--optimizer=Adam", "--optimizer.lr=0.01"]
    steps = ["--lr_scheduler=StepLR", "--lr_scheduler.step_size=1", "--lr_scheduler.gamma=0.5"]
    whole = cli("fit", *small, *adam, *steps)
    part = cli("fit", *small, *adam, *steps, "--trainer.max_epochs=1")
    rest = cli("fit", "--ckpt_path", part.checkpoint, "--trainer.max_epochs=3")
    assert_same_state(rest.state, whole.state)
    (state,) = torch.load(rest.checkpoint, weights_only=True)["optimizer_states"]
    assert state["param_groups"][0]["lr"] == 0.01 / 8 and "exp_avg" in state["state"][0]
    assert whole.metrics["test/accuracy"] > 0.5 and "other than plain SGD" in whole.printed.out
    assert_same_state(
        cli("fit", *small, *steps).state, cli("fit", *small, "--model.decay=0.5").state
    )
    other = cli("fit", "--ckpt_path", part.checkpoint, "--trainer.max_epochs=2", "--optimizer=SGD")
    assert "start anew" in other.printed.err


SUBCLASSES = """
import lightning, pathlib, torch
from examples.leaky_scheme import LeakyCapacitor
from examples.spirals_task import spirals
from examples.vteam import VTEAM
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.tasks import EqPropClassifier

class Second(LeakyCapacitor):
    def setup(self, crossbar):
        super().setup(crossbar)
        self.second = Crossbar(torch.zeros(3, 3), max_weight=77)

class Halved(EqPropClassifier):
    def __init__(self, nudge: float = 0.4, width: int = 3, memristor=VTEAM(alpha=2),
                 programming=Second(0.3), classes=2, shape=(2,)):
        super().__init__(classes, (width,), memristor=memristor, programming=programming,
                         nudge=nudge / 2, shape=shape)

class Data(lightning.LightningDataModule):
    classes, shape = 2, (2,)
    def prepare_data(self): pathlib.Path("count").write_text("60")
    def setup(self, stage): self.count = int(pathlib.Path("count").read_text())
    def train_dataloader(self): return spirals(0, self.count)
    val_dataloader = test_dataloader = train_dataloader
"""


def test_a_subclass_of_a_task_keeps_its_own_defaults_and_loads_again(cli):
    Path("subclasses.py").write_text(SUBCLASSES)
    flags = ["--model=subclasses.Halved", "--data=subclasses.Data", "--trainer.max_epochs=1"]
    run = cli("fit", *flags)
    loaded = sys.modules["subclasses"].Halved.load_from_checkpoint(
        run.checkpoint, weights_only=True
    )
    crossbar = loaded.rule.network.layers[0].crossbar
    assert (loaded.rule.nudge, crossbar.memristor.alpha, crossbar.scheme.leak) == (0.2, 2, 0.3)
    assert_same_state(loaded.state_dict(), run.state)
    assert_same_state(cli("fit", "--config", run.folder / "config.yaml").state, run.state)
    main(["export", f"--ckpt_path={run.checkpoint}", "--output=chip.csv"])
    assert list(Problem(Trial.of(flags)).space.ranges) == ["model.nudge"]

    recipe = ["--config=mnist", *flags[1:], "--model.programming=subclasses.Second"]
    assert Problem(Trial.of(recipe)).lists["model.max_weight"] == [0.5, 0.5]
    adam = [*recipe, "--optimizer=Adam", "--optimizer.init_args.lr=0.003"]
    assert not any("lr" in key for key in Problem(Trial.of(adam)).space.ranges)

"""The tasks under Lightning's own command line and Trainer."""

import dataclasses
import json
import shutil
from pathlib import Path

import lightning
import pytest
import torch
import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch.utils.data import DataLoader, TensorDataset

from memtorch_eqprop import Memristor, Programming, Reading
from memtorch_eqprop.crossbar import TikiTaka
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.networks import Solver
from memtorch_eqprop.runs.catalogue import TASKS
from memtorch_eqprop.runs.kinds import KINDS
from memtorch_eqprop.runs.parser import as_text
from memtorch_eqprop.runs.parts import Parts
from memtorch_eqprop.runs.recipes import recipes
from memtorch_eqprop.runs.settings import gather
from memtorch_eqprop.runs.trainer import run
from memtorch_eqprop.tasks import EqPropClassifier, PatternMemory

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")
EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL = ["--model.hidden=[4]", "--model.classes=2", "--model.shape=[3]"]


class Data(lightning.LightningDataModule):
    classes, shape = 2, (3,)

    def train_dataloader(self):
        return DataLoader(TensorDataset(torch.rand(8, 3), torch.arange(8) % 2), 4)

    val_dataloader = test_dataloader = train_dataloader


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def stock(*flags, task=EqPropClassifier):
    """Returns the task that the flags give, and checks that its saved config gives it again."""
    flags = [*SMALL, *flags] if task is EqPropClassifier else list(flags)
    first = LightningCLI(task, run=False, args=flags, seed_everything_default=0)
    Path("saved.yaml").write_text(first.parser.dump(first.config, skip_unset=False))
    again = LightningCLI(task, run=False, args=["--config=saved.yaml"])
    assert plain(again.model.hparams) == plain(first.model.hparams)
    return first.model


def plain(hparams):
    return json.loads(json.dumps(dict(hparams)))


def crossbar(*flags):
    return stock(*flags).rule.network.layers[0].crossbar


@pytest.mark.parametrize("name", ["quickstart", "mnist-resistive", "elm-mnist", "force-switch"])
def test_the_model_of_a_recipe_has_the_same_parts_as_on_our_command_line(name):
    recipe = yaml.safe_load(recipes()[name].read_text())
    task = TASKS[recipe.get("task", "classifier")][0]
    sizes = {"hidden": 4 if name == "elm-mnist" else [4]} if "hidden" in recipe["model"] else {}
    Path("model.yaml").write_text(yaml.safe_dump({"model": recipe["model"] | sizes}))
    settings = gather("fit", [f"--config={name}", "--config=model.yaml"])
    shown = our_arguments(settings)
    built = plain(stock("--config=model.yaml", task=task).hparams)
    for part in ("memristor", "programming", "reading", "solver", "teaching"):
        if part in built:
            read = KINDS[f"model.{part}"].read
            assert read(built[part]) == shown[part], part


def our_arguments(settings):
    parts, parser = Parts(settings), LightningArgumentParser()
    parts.add_to(parser)
    flags = [f"--{k}={as_text(v)}" for k, v in parts.values.items() if k.startswith("model.")]
    return parts.task_arguments(vars(parser.parse_args(flags).model))


def test_every_field_of_a_device_is_a_flag():
    device = Memristor.preset("pcmo", spread=0.1, curve_up=(0, 0.7, 1), nonlinearity_up=0)
    flags = [
        f"--model.memristor.{k}={as_text(list(v) if isinstance(v, tuple) else v)}"
        for k, v in vars(device).items()
    ]
    assert len(flags) == len(dataclasses.fields(device))
    assert crossbar(*flags).memristor == device


@pytest.mark.parametrize(
    ("flags", "preset"),
    [
        (["--model.memristor.read_noise=0.1"], "tbfe"),
        (["--model.memristor=pcmo", "--model.memristor.read_noise=0.1"], "pcmo"),
        (["--model.memristor={preset: pcmo, read_noise: 0.1}"], "pcmo"),
        (["--model.memristor={preset: pcmo}", "--model.memristor={read_noise: 0.1}"], "pcmo"),
        (["--model.memristor=mine.yaml", "--model.memristor.read_noise=0.1"], "feox"),
        (["--model.memristor=pcm", "--model.memristor.read_noise=0.1"], "pcm"),
        (["--model.memristor=pcm", "--model.memristor={preset: feox, read_noise: 0.1}"], "feox"),
    ],
)
def test_a_field_changes_the_device_that_was_named_before(flags, preset):
    Memristor.preset("feox").save("mine.yaml")
    assert crossbar(*flags).memristor == as_memristor({"preset": preset, "read_noise": 0.1})


def test_a_field_changes_the_scheme_that_was_named_before():
    both = crossbar("--model.programming=stochastic", "--model.programming.pair=both")
    assert both.programming == Programming("stochastic", pair="both")
    for named in ("tiki-taka", "{policy: tiki-taka}"):
        scheme = crossbar(f"--model.programming={named}", "--model.programming.fast_rate=7").scheme
        assert type(scheme) is TikiTaka and scheme.fast_rate == 7


@pytest.mark.parametrize(
    "flags",
    [
        ["--model.memristor=absent"],
        ["--model.memristor.spred=0.1"],
        ["--model.memristor.levels=many"],
        ["--model.programming=tiki-taka", "--model.programming.tries=3"],
    ],
)
def test_a_mistake_is_refused(flags):
    with pytest.raises(SystemExit):
        stock(*flags)


def test_a_users_own_parts_are_taken():
    for name in ("vteam", "leaky_scheme", "four_nudges"):
        shutil.copy(EXAMPLES / f"{name}.py", f"stock_{name}.py")
    task = stock(
        "--model.memristor={class_path: stock_vteam.VTEAM, alpha: 2}",
        "--model.memristor.read_noise=0.01",
        "--model.programming=stock_leaky_scheme.LeakyCapacitor",
        "--model.programming.leak=0.3",
        "--model.estimator=stock_four_nudges.FourNudges",
    )
    array = task.rule.network.layers[0].crossbar
    assert (array.memristor.alpha, array.memristor.read_noise, array.scheme.leak) == (2, 0.01, 0.3)
    assert array.memristor.g_max == type(array.memristor)().g_max  # and not the default device's
    named = crossbar("--model.memristor=stock_vteam.VTEAM").memristor
    assert named == type(named)()
    assert len(task.hparams["estimator"]["init_args"]["nudges"]) == 4


def test_it_trains_and_then_tests_its_checkpoint():
    parts = ["--model.memristor={preset: pcmo, spread: 0.1}", "--model.programming=tiki-taka"]
    LightningCLI(EqPropClassifier, Data, args=["fit", *SMALL, *parts, "--trainer.max_epochs=1"])
    (path,) = Path().rglob("*.ckpt")
    tested = LightningCLI(EqPropClassifier, Data, args=["test", f"--ckpt_path={path}"]).model
    array = tested.rule.network.layers[0].crossbar
    assert array.memristor == Memristor.preset("pcmo", spread=0.1)
    assert type(array.scheme) is TikiTaka and array.writes


def hparams_tab(folder):
    """Returns the settings and the metrics' names that TensorBoard finds, and its events."""
    events = EventAccumulator(str(folder)).Reload()
    found = events.PluginTagToContent("hparams")
    start = metadata.parse_session_start_info_plugin_data(found[metadata.SESSION_START_INFO_TAG])
    experiment = metadata.parse_experiment_plugin_data(found[metadata.EXPERIMENT_TAG])
    return start.hparams, [info.name.tag for info in experiment.metric_infos], events


def test_a_plain_trainer_fills_the_hparams_tab():
    task = EqPropClassifier(2, (4,), shape=(3,), nudge=0.3, memristor=Memristor.preset("pcmo"))
    trainer = lightning.Trainer(max_epochs=2)
    trainer.fit(task, Data())
    settings, metrics, events = hparams_tab(trainer.log_dir)
    assert settings["nudge"].number_value == 0.3
    assert settings["memristor/levels"].number_value == Memristor.preset("pcmo").levels
    assert metrics == ["val/accuracy", "test/accuracy"]
    assert len(events.Scalars("val/accuracy")) == 2 and "hp_metric" not in events.Tags()["scalars"]
    assert yaml.safe_load(Path(trainer.log_dir, "hparams.yaml").read_text()) == plain(task.hparams)


@pytest.mark.parametrize("wanted", [True, False])
def test_another_logger_gets_the_arguments_unless_that_is_switched_off(wanted):
    trainer = lightning.Trainer(max_epochs=1, logger=CSVLogger("."), enable_autolog_hparams=wanted)
    trainer.fit(EqPropClassifier(2, (4,), shape=(3,)), Data())
    saved = Path(trainer.log_dir, "hparams.yaml")
    assert (saved.exists() and "nudge" in saved.read_text()) == wanted


def test_our_command_line_fills_the_hparams_tab_with_the_tasks_own_score():
    shutil.copy(EXAMPLES / "spirals_task.py", "logged_task.py")
    flags = ["--model=logged_task.Spirals", "--model.hidden=4", "--model.memristor.spread=0.1"]
    folder = run("fit", "", gather("fit", flags)).folder
    settings, metrics, events = hparams_tab(folder.path)
    assert metrics == ["val/miss", "test/miss"] and settings["memristor/spread"].number_value == 0.1
    assert [e.value for e in events.Scalars("test/miss")] == pytest.approx(
        [folder.metrics["test/miss"]], rel=1e-5
    )
    assert yaml.safe_load((folder.path / "hparams.yaml").read_text())["hidden"] == 4


def test_a_users_own_argument_of_a_record_has_a_flag_for_each_field():
    class Mine(lightning.LightningModule):
        def __init__(self, a: Memristor, b: Programming, c: Reading, d: Solver):
            super().__init__()

    parser = LightningArgumentParser()
    parser.add_class_arguments(Mine, "model")
    help_page = parser.format_help()
    assert all(
        f"--model.{flag} " in help_page for flag in ("a.spread", "b.pair", "c.age", "d.steps")
    )


def test_a_field_changes_the_tasks_own_default_solver():
    Path("model.yaml").write_text("model: {solver: {steps: 7}}")
    usual = PatternMemory().network.solver
    for flag in ("--config=model.yaml", "--model.solver.steps=7"):
        solver = stock(flag, task=PatternMemory).network.solver
        assert solver == dataclasses.replace(usual, steps=7)

"""A file that is edited, moved or deleted during or after a search changes nothing in silence."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import write_photos, write_table

from memtorch_eqprop import InputError, Memristor, assess, tune
from memtorch_eqprop.assessment import cases, verdict
from memtorch_eqprop.runs.sources import code_behind
from memtorch_eqprop.sweeps import grid
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.sweeps.trial import REVISION, Result, Trial, save

SMALL = {"data.path": "t.csv", "model.hidden": [4], "trainer.max_epochs": 1}
RESULT = Result(
    {"val/accuracy": 0.9, "test/accuracy": 0.9, "most_pulses": 1}, {}, [], "", "", REVISION
)
CODE = {
    "moving_mine.py": "from moving_base import Base\nclass Mine(Base): pass\n",
    "moving_base.py": "from memtorch_eqprop import Memristor\n"
    "class Base(Memristor):\n    def later(self): from moving_kit.near import X\n",
    "moving_kit/near.py": "from .far import X\n",
    "moving_kit/far.py": "X = 1\n",
}


class Workers:
    """Trains nothing, and calls `meanwhile` during the first trial."""

    count = 1

    def __init__(self):
        self.trials, self.meanwhile = [], lambda: None

    def __call__(self, trial):
        if not self.trials:
            self.meanwhile()
        self.trials.append(trial)
        return RESULT, {}

    def close(self):
        pass


@pytest.fixture(autouse=True)
def workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_table(Path("t.csv"))
    Path("moving_kit").mkdir()
    for name, text in CODE.items():
        Path(name).write_text(text)
    Path("own.yaml").write_text("class_path: moving_mine.Mine\ninit_args: {preset: tbfe}\n")
    stand_in = Workers()
    monkeypatch.setattr(grid, "Processes", lambda _: stand_in)
    yield stand_in
    for name in ("moving_mine", "moving_base"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("file", CODE)
@pytest.mark.parametrize("key", ["memristor", "programming.fast_memristor"])
def test_all_of_the_users_code_is_in_a_trials_name(file, key):
    flags = ["--config=table", "--model.programming=tiki-taka", f"--model.{key}=own.yaml"]
    before = Trial.of(flags).name
    Path("unused.py").write_text("X = 2")
    assert Trial.of(flags).name == before
    Path(file).write_text(CODE[file] + "Y = 2\n")
    assert Trial.of(flags).name != before


def test_one_file_of_code_gives_the_name_that_it_had_in_the_releases():
    Path("moving_mine.py").write_text(
        text := CODE["moving_base.py"].partition("\n    ")[0] + " pass"
    )
    trial = Trial.of(["--config=table", "--model.memristor=moving_mine.Base"])
    settings = json.dumps(["table", trial.settings.values, []], sort_keys=True)
    released = f"{settings}model.memristor=moving_mine.Base{text}"
    assert trial.name == hashlib.sha256(released.encode()).hexdigest()[:16]


def test_images_count_by_their_place_and_content_behind_links_too():
    def name():
        return Trial.of(["--config=images", "--data.path=photos"]).name

    write_photos(Path("store"))
    Path("photos").mkdir()
    for label in "ab":
        Path("photos", label).symlink_to(Path("store", label).absolute())
    Path("store/a/loop").symlink_to(Path("photos").absolute())
    first, second, *_ = sorted(Path("store/a").glob("*.*"))
    names = [name()]
    os.utime(first, (1, 1))
    Path("photos/.DS_Store").write_text("no data")
    assert name() == names[0]
    for change in (
        lambda: (first.write_bytes(first.read_bytes()[::-1]), os.utime(first, (1, 1))),
        lambda: second.rename(Path("store/b", second.name)),
        lambda: shutil.copy(first, "store/b/new.png"),
    ):
        change()
        names.append(name())
    assert len(set(names)) == 4


def test_a_released_trial_of_images_holds_until_they_change():
    write_photos(Path("photos"))
    flags = ["--config=images", "--data.path=photos"]
    trial, files = Trial.of(flags), sorted(filter(Path.is_file, Path("photos").rglob("*")))
    listing = "".join(ascii((f.name, f.stat().st_size, f.stat().st_mtime_ns)) for f in files)
    settings = json.dumps(["images", trial.settings.values, flags[1:]], sort_keys=True)
    old = Path("trials", hashlib.sha256((settings + listing).encode()).hexdigest()[:16])
    save(old, RESULT, {})
    os.utime(old / "result.json", ns=(trial.sources[0].changed + 1,) * 2)
    assert trial.kept_in(Path("trials")) == (old, RESULT)
    Path("photos/aa").mkdir()  # the last of its class moves, and the old name stays
    (last := max(Path("photos/a").iterdir())).rename(Path("photos/aa", last.name))
    os.utime("photos/aa", ns=(trial.sources[0].changed + 2,) * 2)
    trial = Trial.of(flags)
    assert trial.former_name == old.name and trial.kept_in(Path("trials"))[1] is None


@pytest.mark.parametrize("flagged", [False, True])
def test_the_fast_arrays_device_is_held_and_not_its_file(cli, flagged):
    Path("mine.yaml").write_text("model: {programming: {policy: agad, fast_memristor: fast.yaml}}")
    given = ["--model.programming=agad", "--model.programming.fast_memristor", "fast.yaml"]
    flags = ["--config=table", *(given if flagged else ["--config=mine.yaml"]), "--data.path=t.csv"]
    names = set()
    for preset in ("feox", "pcmo"):
        Path("fast.yaml").write_text(f"preset: {preset}\n")
        names.add(Trial.of(flags).name)
    run = cli("fit", *flags, "--trainer.max_epochs=1")
    Path("fast.yaml").unlink()
    assert len(names) == 2 and "fast.yaml" not in (run.folder / "config.yaml").read_text()
    assert (
        cli("test", "--ckpt_path", run.checkpoint).metrics["test/cost"] == run.metrics["test/cost"]
    )


@pytest.mark.parametrize("change", [Path.unlink, lambda path: path.write_text("preset: pcmo")])
def test_a_search_keeps_the_config_and_device_that_it_began_with(workers, change, monkeypatch):
    monkeypatch.setattr(cases, "FEW_PRESETS", ())
    monkeypatch.setattr(cases, "HELP", {"pulse-trains": ""})
    monkeypatch.setattr(verdict, "UNAIDED", ())
    monkeypatch.setattr(cases, "without_flaws", lambda _: {"levels": {"levels": 99}, "noise": {}})
    files = {Path("d.yaml"): "preset: feox", Path("c.yaml"): "task: table\nmodel: {nudge: 0.3}"}
    for path, text in files.items():
        path.write_text(text)
    workers.meanwhile = lambda: list(map(change, files))
    assess("d.yaml", "c.yaml", settings=SMALL, fix="model.nudge", quick=True, trials=2, seeds=2)
    values = [trial.settings.values for trial in workers.trials]
    assert {v["model.nudge"] for v in values} == {0.3}
    ranges = {Memristor.preset(name).g_max for name in ("feox", "ideal")}
    assert {v["model.memristor.g_max"] for v in values} == ranges


def undone(path):
    content = path.read_bytes()
    path.write_text("other")
    path.write_bytes(content)


@pytest.mark.parametrize("file", ["t.csv", "moving_kit/far.py"])
@pytest.mark.parametrize("change", [Path.unlink, lambda path: path.rename("away"), undone])
def test_a_search_stops_if_its_data_or_code_changes(workers, file, change):
    workers.meanwhile = lambda: change(Path(file))
    with pytest.raises(InputError, match=f"{file} was edited, moved or deleted"):
        tune("table", memristor="own.yaml", settings=SMALL, trials=3, output="o.yaml")
    assert not list(Path().rglob("result.json")) and not Path("o.yaml").exists()


def test_a_file_that_only_the_trials_open_counts_too(workers):
    trial, digest = Trial.of(["--config=mnist"]), hashlib.sha256(b"one").hexdigest()
    Path("hidden.bin").write_text("one")
    save(Path("out/trials", trial.name), RESULT._replace(read={"hidden.bin": digest}), {})
    with grid.Runner(Path("out"), 1, None) as runner:
        runner.submit(trial)
        runner._workers = type("Later", (Workers,), {"__call__": lambda *_: (later, {})})()
        later = RESULT._replace(read={"hidden.bin": "another"})
        with pytest.raises(InputError, match=r"hidden\.bin was edited"):
            runner.submit(trial.changed({"seed_everything": 1})).result()
    assert runner.kept == 1
    Path("hidden.bin").write_text("two")
    assert trial.kept_in(Path("out/trials"))[1] is None


def test_a_folder_holds_one_search_and_a_kill_frees_it(refused):
    Path("out").mkdir()
    hold = "import filelock; (a := filelock.FileLock('out/.search.lock')).acquire(); input('!')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as other:
        other.stdout.read(1)
        assert "Another search is running" in refused("sweep", "-c", "patterns", "--output=out")
        other.kill()
    with Output("sweep", Path("out")).claimed([]):
        assert "Another search is running" in refused("reproduce", "--output=out")


def test_packages_of_another_python_are_no_code_of_the_user(tmp_path, monkeypatch):
    (packages := tmp_path / "other" / "site-packages").mkdir(parents=True)
    (packages / "borrowed.py").touch()
    (tmp_path / "borrower.py").write_text("import borrowed")
    for folder in (tmp_path, packages):
        monkeypatch.syspath_prepend(folder)
    assert code_behind("borrower") == [tmp_path / "borrower.py"]

"""The tuning folder and the assessment that a release stored open whole, finished or not."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import yaml

from memtorch_eqprop.assessment import cases
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.sweeps import grid
from memtorch_eqprop.sweeps.trial import REVISION, Result, load

STORED = Path(__file__).with_name("stored") / "f4f2fa8"
SMALL = "--data.path=mine.csv --model.hidden=[4] --data.batch_size=100 --trainer.max_epochs=1"
TUNE = f"tune --config=table {SMALL} --trials=4 --output=best.yaml".split()
ASSESS = f"assess cell.csv {SMALL} --quick --trials=2 --seeds=2 --output=verdict".split()


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """Moves into a copy of a stored folder, and gives the list of the trials that then run."""
    ran = []

    class Workers:
        count = 1

        def __call__(self, trial):
            ran.append(trial)
            metrics = {"val/accuracy": 0.01, "test/accuracy": 0.01, "most_pulses": 1}
            return Result(metrics, {}, [], revision=REVISION), {}

        def close(self):
            pass

    def open_copy(name):
        monkeypatch.chdir(shutil.copytree(STORED / name, tmp_path / name))
        return ran

    monkeypatch.setattr(grid, "Processes", lambda _: Workers())
    return open_copy


def test_a_finished_tuning_gives_its_config_again_without_a_trial(opened):
    ran, before = opened("tuning"), (STORED / "tuning/best.yaml").read_text()
    main(TUNE)
    after = Path("best.yaml").read_text()
    assert not ran and after.splitlines()[:4] == before.splitlines()[:4]
    assert yaml.safe_load(before)["model"].items() <= yaml.safe_load(after)["model"].items()


def test_half_a_tuning_runs_what_is_missing(opened, capsys):
    ran = opened("tuning")
    Path("best.yaml").unlink()
    lost = sorted(Path("best.tuning/trials").iterdir())[:2]
    for folder in lost:
        shutil.rmtree(folder)
    main(TUNE)
    assert sorted(trial.name for trial in ran) == [folder.name for folder in lost]
    assert "2 of the 4 results are from an earlier revision" in capsys.readouterr().out


@pytest.mark.parametrize("finished", [True, False])
def test_an_assessment_keeps_its_search_and_its_configs(opened, finished, monkeypatch):
    """The seeds' trials hold the table's absolute path, so a copy elsewhere runs those again."""
    ran, lost = opened("assessment"), []
    configs = {}
    for path in Path("verdict").glob("configs/*.yaml"):
        config = yaml.safe_load(path.read_text())
        config["data"]["path"] = str(Path("mine.csv").absolute())
        path.write_text(configs.setdefault(path, yaml.safe_dump(config, sort_keys=False)))
    best = "tiki-taka.yaml"  # any one, for it to be known as the assessment's own
    shutil.copy(Path("verdict/configs", best), "verdict/best.yaml")
    if not finished:
        for name in ("report.html", "results.csv", "best.yaml"):
            Path("verdict", name).unlink()
        shutil.rmtree("verdict/configs")
        for folder in sorted(Path("verdict/trials").iterdir()):
            if "TikiTaka" in (folder / "config.yaml").read_text():
                lost += [folder] if "test/accuracy" not in load(folder).metrics else []
                shutil.rmtree(folder)
        monkeypatch.setattr(cases, "FEW_PRESETS", ())  # to save time
        monkeypatch.setattr(cases, "without_flaws", lambda _: {"levels": {}, "noise": {}})
    main(ASSESS)
    searched = [t.name for t in ran if "trainer.limit_test_batches" in t.settings.typed()]
    assert sorted(searched) == [folder.name for folder in lost]
    assert len(ran) == len(lost) + 2 * len(list(Path("verdict/configs").iterdir()))
    assert finished or lost
    assert not finished or configs == {path: path.read_text() for path in configs}
    old, new = (f / "verdict/results.csv" for f in (STORED / "assessment", Path()))
    old, new = ([row["scheme"] for row in csv.DictReader(f.open())] for f in (old, new))
    assert old == new


def test_the_words_of_a_stored_failure_become_its_flag():
    paths = list(STORED.glob("assessment/verdict/trials/*/result.json"))
    said = ["failed to learn" in str(json.loads(path.read_text())["warnings"]) for path in paths]
    assert [load(path.parent).failed_to_learn for path in paths] == said and any(said)

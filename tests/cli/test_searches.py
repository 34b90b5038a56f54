"""tune, assess and sweep lose nothing: not to a trial that dies, a full disk or an upgrade."""

import csv
import errno
import json
import os
import shutil
import signal
from collections import Counter
from pathlib import Path

import pytest
import torch
import yaml
from helpers import write_table

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.assessment import assess, cases, verdict
from memtorch_eqprop.assessment.study import Case
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.runs.signals import Stopped
from memtorch_eqprop.runs.trainer import RecipeCLI
from memtorch_eqprop.sweeps import grid
from memtorch_eqprop.sweeps.deaths import Cause, Death
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.sweeps.trial import REVISION, Result, Trial, execute
from memtorch_eqprop.sweeps.workers import Processes
from memtorch_eqprop.tasks.scores import ACCURACY
from memtorch_eqprop.tuning.problem import Problem

TASK = ["--data.path=table.csv", "--model.hidden=[4]", "--trainer.max_epochs=1"]
COMMANDS = {
    "sweep": ["sweep", "--config=table", *TASK, "--over=model.nudge=0.1,0.2", "--output=out"],
    "tune": ["tune", "--config=table", *TASK, "--trials=4", "--output=out/best.yaml"],
    "assess": ["assess", "cell.csv", *TASK, "--quick", "--trials=2", "--seeds=2", "--output=out"],
    "reproduce": ["reproduce", "zoppo2022", "--quick", "--output=out"],
}
KILLED = Death(Cause.KILLED)


class Workers:
    """Stands for the processes. It trains nothing, and `fate` may end a trial with a death."""

    count = 1

    def __init__(self):
        self.calls, self.fate = Counter(), lambda _: None

    def __call__(self, trial):
        self.calls[trial.name] += 1
        metrics = {"val/accuracy": 0.9, "test/accuracy": 0.9, "energy": 1e-6, "most_pulses": 1}
        return self.fate(trial) or (Result(metrics, {}, [], revision=REVISION), {})

    def close(self):
        pass


@pytest.fixture
def workers(tmp_path, monkeypatch):
    """Also makes the inputs, and leaves an assessment two schemes beside the ideal device."""
    monkeypatch.chdir(tmp_path)
    write_table(Path("table.csv"))
    up = [4 + n * 0.9 for n in range(21)]
    Path("cell.csv").write_text("G (uS)\n" + "".join(f"{g:.2f}\n" for g in up + up[-2::-1]))
    monkeypatch.setattr(cases, "HELP", dict.fromkeys(["accumulate", "pulse-trains"], ""))
    monkeypatch.setattr(verdict, "UNAIDED", ("pulse-trains",))
    monkeypatch.setattr(assess, "PROBES", ("pulse-trains", "accumulate"))
    monkeypatch.setattr(cases, "FEW_PRESETS", ())
    monkeypatch.setattr(cases, "without_flaws", lambda _: {"levels": {}, "noise": {}})
    stand_in = Workers()
    monkeypatch.setattr(grid, "Processes", lambda _: stand_in)
    return stand_in


def files(folder="out"):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), Cause.MEMORY),
        (torch.OutOfMemoryError(), Cause.MEMORY),
        (None, Cause.MEMORY),
        (OSError(errno.ENOSPC, "No space left"), Cause.DISK),
        (Stopped(signal.SIGTERM), Cause.KILLED),
        (InputError("The weights are NaN or infinity."), None),
        (RuntimeError("The shapes differ."), None),
        (FileNotFoundError(errno.ENOENT, "No such file"), None),
    ],
)
def test_a_death_is_told_from_a_training_that_failed(error, cause, workers, monkeypatch):
    def fail(_):
        raise error or torch.empty(2**60, dtype=torch.uint8)

    monkeypatch.setattr(RecipeCLI, "parse_arguments", lambda cli, *_: fail(cli))
    monkeypatch.setattr("torch.set_num_threads", lambda _: None)
    ending = execute(Trial.of(["--config=table", *TASK]))
    assert ending.cause is cause if cause else str(error) in ending[0].error


def test_the_trial_of_a_killed_process_gives_what_it_would_have(workers, monkeypatch, capsys):
    Path("die.py").write_text(
        "import os, pathlib, lightning\n"
        "class Once(lightning.Callback):\n"
        "    def on_train_end(self, *_):\n"
        "        if not os.path.exists('died'):\n"
        "            pathlib.Path('died').touch()\n"
        "            os.kill(os.getpid(), 9)\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(grid, "Processes", Processes)
    flags = ["--config=table", *TASK, "--trainer.callbacks+=die.Once"]
    main(["sweep", *flags, "--workers=1", "--output=out"])
    assert "1 trial died and ran again" in capsys.readouterr().out
    monkeypatch.setattr("torch.set_num_threads", lambda _: None)
    (row,), (alone, _) = rows_of("out/results.csv"), execute(Trial.of(flags))
    assert (row["status"], float(row["test/cost"])) == ("ok", alone.metrics["test/cost"])


@pytest.mark.parametrize("name", ["sweep", "tune"])
def test_a_trial_that_keeps_dying_is_not_stored_and_runs_next_time(name, workers):
    workers.fate = lambda trial: KILLED if trial.name == next(iter(workers.calls)) else None
    with pytest.raises(SystemExit, match=r"1 trial died at each of 3 attempts.*process died"):
        main(COMMANDS[name])
    (dead, attempts), *others = workers.calls.most_common()
    assert attempts == 3 and {count for _, count in others} == {1}
    assert not any(dead in path for path in files())
    if name == "sweep":
        assert [row["status"] for row in rows_of("out/results.csv")] == ["died", "ok"]
    else:
        assert "1 trial died" in Path("out/best.yaml").read_text()
    workers.calls, workers.fate = Counter(), lambda _: None
    main(COMMANDS[name])
    assert dead in workers.calls and not any(b"died" in text for text in files().values())


def test_assess_reports_deaths_and_gives_their_case_no_score(workers, capsys):
    def fate(trial):
        if "PulseTrains" in str(trial.settings.classes):
            return Death(Cause.MEMORY)
        return KILLED if workers.calls[trial.name] == 1 else None

    workers.fate = fate
    with pytest.raises(SystemExit, match=r"incomplete.*for lack of memory"):
        main(COMMANDS["assess"])
    page, printed = Path("out/report.html").read_text(), capsys.readouterr().out
    for text in (page, " ".join(printed.split())):
        assert "died and ran again" in text and "trials of pulse-trains died" in text
    assert "died at each of 3 attempts" in page
    scores = {row["scheme"]: row["test/accuracy"] for row in rows_of("out/results.csv")}
    assert scores == {"accumulate": "0.9", "pulse-trains": ""}
    workers.fate = lambda _: None
    main(COMMANDS["assess"])
    assert "died" not in Path("out/report.html").read_text()


def test_a_device_is_not_called_poor_while_a_scheme_has_no_score():
    def case(name, score):
        results = [Result({"test/accuracy": score}, {}, [])] * 2
        return Case(name, None, ACCURACY, score, results)

    dead = Case("agad", None, error="It died.", death=KILLED)
    schemes = {name: case(name, 0.5) for name in cases.HELP} | {"agad": dead}
    improved = {"bend": case("ideal-bend", 0.5), "noise": dead}
    found = verdict.Verdict(schemes, case("ideal", 0.9), "accumulate", improved, {})
    overall, _, advice = found.sentences(0)
    assert "cannot be judged yet" in overall and "not known" in advice


def test_a_full_disk_of_the_workers_stops_the_search_with_one_message(workers, refused):
    workers.fate = lambda _: Death(Cause.DISK)
    assert "Make room" in refused(*COMMANDS["tune"])
    assert not any("trials" in path for path in files())


@pytest.mark.parametrize(
    ("name", "file"),
    [
        *(("sweep", f) for f in ("results.csv", "energy.png", "sweep.json", "trials")),
        *(("assess", f) for f in ("report.html", "fitted-device.yaml", "configs/ideal.yaml")),
        ("tune", "best.yaml"),
        ("tune", "best.tuning"),
        ("reproduce", "index.html"),
    ],
)
def test_a_file_of_the_users_is_refused_before_any_trial(name, file, workers, refused):
    Path("out", file).parent.mkdir(parents=True)
    Path("out", file).write_text("mine")
    assert "new --output" in refused(*COMMANDS[name])
    assert files() == {f"out/{file}": b"mine"} and not workers.calls


@pytest.mark.parametrize(("name", "file"), [("sweep", "results.csv"), ("tune", "best.yaml")])
def test_a_file_that_comes_later_or_is_edited_stays(name, file, workers, refused):
    path = Path("out", file)
    workers.fate = lambda _: path.write_text("mine") and None
    assert "did not write it" in refused(*COMMANDS[name]) and path.read_text() == "mine"
    path.unlink()
    main(COMMANDS[name])
    path.write_text(edited := path.read_text() + "# my note\n")
    assert "has been edited" in refused(*COMMANDS[name]) and path.read_text() == edited


def test_tune_does_not_replace_a_config_of_its_own_that_it_reads(workers, refused):
    main(COMMANDS["tune"])
    before = files()
    Path("link.yaml").symlink_to("out/best.yaml")
    shutil.copy("out/best.yaml", "copy.yaml")
    configs = "--config=link.yaml", "--config=copy.yaml"
    assert "is the input" in refused("tune", *configs, "--output=out/best.yaml")
    assert files() == before


@pytest.mark.parametrize("name", COMMANDS)
def test_a_url_is_no_output(name, workers, refused):
    assert "s3://lab/x.yaml is a URL" in refused(*COMMANDS[name], "--output=s3://lab/x.yaml")
    assert not Path("s3:").exists()


def fill_disk(patch, after):
    """Lets so many files in `out` be written, and no more."""
    replace, written = Path.replace, []

    def failing(partial, path):
        if Path(path).absolute().is_relative_to(Path("out").absolute()):
            written.append(path)
            if len(written) > after:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(partial, path)

    patch.setattr(Path, "replace", failing)
    return written


@pytest.mark.parametrize(("name", "points"), [("sweep", 7), ("tune", 7), ("assess", 4)])
def test_the_same_command_goes_on_after_a_full_disk(
    name, points, workers, refused, monkeypatch, capsys
):
    for after in range(points):
        shutil.rmtree("out", ignore_errors=True)
        with monkeypatch.context() as patch:
            fill_disk(patch, after)
            assert "Make room" in refused(*COMMANDS[name])
        with monkeypatch.context() as patch:  # its checks are over when it reaches the trials
            patch.setattr(grid.Runner, "__enter__", lambda _: signal.raise_signal(signal.SIGTERM))
            with pytest.raises(SystemExit, match="143"):
                main(COMMANDS[name])
            capsys.readouterr()
    main(COMMANDS[name])


@pytest.mark.parametrize("after", range(4))
def test_a_file_stays_whole_and_its_own_wherever_the_writing_stops(after, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Output("sweep", Path("out")).write("a", "first")
    with monkeypatch.context() as patch, pytest.raises(InputError):
        fill_disk(patch, after)
        for text in ("second", "third"):
            Output("sweep", Path("out")).write("a", text)
    assert Path("out/a").read_text() == ("first" if after < 2 else "second")
    Output("sweep", Path("out")).write("a", "last")
    with pytest.raises(InputError, match="assess did not write it"):
        Output("assess", Path("out")).write("a", "another command's")


@pytest.mark.parametrize(
    ("name", "file"), [("sweep", None), ("tune", "best.yaml"), ("assess", "report.html")]
)
def test_kept_trials_of_an_earlier_revision_are_named(name, file, workers, capsys):
    """The release that it stands for kept no record of its files, and stamped no trial."""
    main(COMMANDS[name])
    assert "revision" not in capsys.readouterr().out
    if name == "assess":
        digest = json.loads(Path("out/.assess-wrote.json").read_text())["fitted-device.yaml"][0]
        marker = Path("out/assessment.json")
        marker.write_text(json.dumps(json.loads(marker.read_text()) | {"device": digest}))
    next(Path("out").rglob(".*-wrote.json")).unlink()
    lost, *kept = Path("out").rglob("result.json")
    for path in kept:
        stored = json.loads(path.read_text())
        assert stored.pop("revision") == REVISION
        path.write_text(json.dumps(stored))
    lost.unlink()
    workers.calls.clear()
    main(COMMANDS[name])
    note = f"{len(kept)} of the {len(kept) + 1} results are from an earlier revision"
    printed = capsys.readouterr().out
    assert note in printed and f"delete {lost.parents[1]}" in printed and len(workers.calls) == 1
    if file:
        assert note in Path("out", file).read_text()
    else:
        assert {row["revision"] for row in rows_of("out/results.csv")} == {"1", str(REVISION)}
    shutil.rmtree(lost.parents[1])
    main(COMMANDS[name])
    assert "revision" not in capsys.readouterr().out


def test_an_option_that_is_the_recipes_own_is_known_as_that(workers):
    Path("mine.yaml").write_text(yaml.safe_dump({"model": {"hidden": [4], "max_weight": 0.5}}))
    search = ["model.hidden=[4],[8]", "model.max_weight[1]=0.5,1"]
    arguments = ["--config=table", "--config=mine.yaml", TASK[0]]
    space = Problem(Trial.of(arguments), search).space
    same = {"model.hidden": "[4]", "model.max_weight[1]": "0.5"}
    assert space.settings(same) == space.settings({}) != space.settings({"model.hidden": "[8]"})

"""`assess`: fits a device, tunes and trains every update scheme on it, and writes a report."""

import json
import os
import shlex
import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from tqdm import tqdm

from memtorch_eqprop._errors import (
    IncompleteWarning,
    InputError,
    NoResultError,
    as_record,
    check_number,
    suggest,
    warn,
)
from memtorch_eqprop._files import MEGABYTE, local_path, read_text
from memtorch_eqprop.assessment import report
from memtorch_eqprop.assessment.cases import PROBES, Plan
from memtorch_eqprop.assessment.study import EFFORT, Budget, Case, Study
from memtorch_eqprop.assessment.verdict import Verdict
from memtorch_eqprop.crossbar.reading.settings import EXACT
from memtorch_eqprop.devices import DeviceModel, Memristor
from memtorch_eqprop.devices.presets import CATALOGUE
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.drawing.devices import pulse_curves
from memtorch_eqprop.measurements.characterise import Fitted, summary, warnings_in
from memtorch_eqprop.measurements.fit_device import Files, Fitting, as_paths, show
from memtorch_eqprop.runs.folder import new_folder
from memtorch_eqprop.runs.recipes import recipes
from memtorch_eqprop.sweeps.grid import Runner
from memtorch_eqprop.sweeps.notebook import as_html
from memtorch_eqprop.sweeps.output import Output
from memtorch_eqprop.tasks.arguments import plain
from memtorch_eqprop.tuning.problem import Problem
from memtorch_eqprop.tuning.space import as_flags, ranges_in
from memtorch_eqprop.tuning.tune import Config, describe, undisturbed

USUAL_TASK = "quickstart-small"
QUICK, FULL = Budget(trials=5, seeds=3), Budget(trials=14, seeds=5)
_DEVICE = "fitted-device.yaml"
_RESULTS = ("report.html", "results.csv", "best.yaml")
_HARDWARE = ("--model.memristor", "--model.programming")
_OWN = ("--model.memristor=", "--seed_everything", "--ckpt_path")


@dataclass(frozen=True)
class Assessment:
    """What `assess` has found.

    Attributes:
        sentences: The verdict: how well it learns, what it reaches unaided, and what to improve.
        metric: The test score that it went by.
        scores: That score's mean over the seeds, for the ideal device and each scheme that ran.
        best: The scheme that scored best on validation data.
        folder: Holds report.html, results.csv and best.yaml.
        notes: What else a reader must know about how it came about.
        lost: Says which trials died without a result. It is empty if the assessment is complete.
    """

    sentences: list[str]
    metric: str
    scores: dict[str, float]
    best: str
    folder: Path
    notes: list[str]
    lost: str
    _rows: dict[str, str] = field(repr=False)

    def _repr_html_(self) -> str:
        where = f"The report is {self.folder / 'report.html'}"
        return as_html(self.metric, self._rows, [*self.sentences, self.lost, *self.notes, where])


class _Device(NamedTuple):
    """The device as it was given. `source` is what `memristor=` takes, and `names` its origin."""

    source: Any
    names: list[str]
    assumptions: list[str]
    warnings: list[str]
    fitted: Fitted | None = None


@undisturbed()
def assess(
    device: DeviceModel | Mapping[str, Any] | Files,
    task: Config | Sequence[str] | type | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | Sequence[str] = (),
    quick: bool = False,
    trials: int | None = None,
    seeds: int | None = None,
    search: Mapping[str, Any] | Sequence[str] = (),
    fix: Sequence[str] = (),
    metric: str | None = None,
    workers: int | None = None,
    ray: str | None = None,
    made_by: str = "",
    **fitting: Any,
) -> Assessment:
    """Gives a verdict on a device, by tuning and training each update scheme on it.

    `settings`, `search`, `fix`, `metric`, `workers` and `ray` are as for `tune`.

    Args:
        device: A device, a preset, a device file, or one or more files of measurements.
        task: A recipe, a config or a subclass of `Task`. By default it is a small one on digits,
            or the one that suits the setting data.path.
        output: The folder for the report, in which the same call finds its trials again. By default
            it is a new one under runs/assess.
        quick: Takes a smaller search, fewer seeds and fewer presets.
        trials: How many settings to try in each case.
        seeds: How many seeds to train each case with.
        made_by: The command or code that the report gives for repeating all of it.
        fitting: For measurements, the options of `fit_device`.
    """
    usual = QUICK if quick else FULL
    budget = Budget(
        usual.trials if trials is None else trials, usual.seeds if seeds is None else seeds
    )
    check_number("--trials", budget.trials, 2, 10_000, whole=True)
    check_number("--seeds", budget.seeds, 2, 1000, whole=True)
    if callable(task) and not isinstance(task, type):
        raise InputError("assess writes a config for each case. Give it a subclass of Task.")
    if isinstance(settings, Mapping):
        flags = as_flags({key: plain(value) for key, value in settings.items()})
    else:
        settings = flags = _joined(settings)
    searched = [f"--{key}=" for key in ranges_in(search)]
    for flag in flags + searched:
        if flag.startswith(_OWN) or (flag in searched and flag.startswith(_HARDWARE)):
            raise _taken(flag)
    own = [flag for flag in flags if flag.startswith("--model.memristor.")]
    others, task = [flag for flag in flags if flag not in own], task or _task_for(flags)
    configs = [_in_words(each) for each in (task if isinstance(task, list | tuple) else [task])]

    given = _device(device, as_record("assess", Fitting, fitting))
    with tempfile.TemporaryDirectory() as scratch:  # so that a refusal leaves nothing behind
        draft = Path(scratch, _DEVICE)
        if given.fitted:
            given.fitted.save(draft)
        device_file = draft.read_bytes() if given.fitted else None
        plan = Plan(describe(task, settings, memristor=draft if given.fitted else given.source))
    for flag in flags:
        if flag.startswith("--model.programming") and not plan.own_scheme:
            raise _taken(flag)
    first = Problem(plan.case("", "accumulate").spec, search, fix, metric)
    if (model := first.memristor) and model.defines("write_error"):
        raise InputError(
            f"{given.names[0]} is a model for inference. Score it with test --chips instead."
        )
    if model is None or model.ideal:
        raise InputError("assess needs a real device, and a task that learns on it. Give another.")

    schemes, ideal = plan.schemes(), plan.ideal(first.reading)
    improved, published = plan.improved(model, PROBES[0]), plan.published(model, PROBES[0], quick)
    cases = [*schemes.values(), ideal, *filter(None, improved.values()), *published.values()]
    folder = new_folder(Path("runs", "assess")) if output is None else local_path(output)
    files = Output(
        "assess", folder, [*filter(os.path.isfile, map(Path, given.names)), *plan.spec.inputs]
    )
    # The same assessment may continue in the folder, even with another budget.
    arguments = [*(f"--config={name}" for name in configs), *others, *own]
    names = [_in_words(model)] if isinstance(given.source, DeviceModel) else given.names
    stored = files.holds("assessment.json", {"files": names, "arguments": arguments})
    if stored and not files.recorded:
        _adopt_unrecorded(files, stored)
    if files.read(_DEVICE) == device_file:  # writing it again loses nothing
        files.adopt(_DEVICE, files.read(_DEVICE))
    written = [
        *_RESULTS,
        *(case.config_name for case in cases),
        *([_DEVICE] if device_file else []),
    ]

    with files.claimed(written):
        if device_file:
            files.write(_DEVICE, device_file)
        expected = len(cases) * (first.runs(budget.trials, EFFORT) + budget.seeds)
        with Runner(folder, workers, ray, expected) as runner:
            study = Study(runner, budget, files, (search, fix, metric))
            verdict = _judged(study, plan, model, schemes, ideal, quick)
            verdict.exact = first.reading == EXACT
            notes, lost = runner.notes(), runner.lost()
        described = _described(model, given, own)
        sentences, best = verdict.sentences(len(described.warnings)), verdict.best()
        assert best is not None
        page = report.page(
            verdict,
            name=", ".join(Path(name).name for name in given.names[:3]),
            sentences=sentences,
            notes=list(filter(None, [lost, *notes])),
            device=described,
            assumptions=[*given.assumptions, *report.assumptions(model)],
            task=_task_in_words(configs, others),
            budget=budget,
            quick=budget.trials < FULL.trials,
            command=made_by,
        )
        files.write("results.csv", verdict.table())
        files.write("best.yaml", best.text)
        files.write("report.html", page)

    rows = {name: verdict.shown(case) for name, case in ({"ideal device": ideal} | schemes).items()}
    table = (f"  {name:17}{text}" for name, text in rows.items())
    lines = [*table, "", textwrap.fill(" ".join(sentences), 100), *notes]
    print("", f"Test {verdict.metric}", *(line.replace("±", "+-") for line in lines), sep="\n")
    print(f"\nKept {runner.kept} trials from before." if runner.kept else "")
    print(f"The report is {folder / 'report.html'}")
    if lost:
        warn(IncompleteWarning(f"The assessment is incomplete. {lost}"))
    scores = {case.name: case.score for case in (ideal, *schemes.values()) if not case.error}
    metric = f"test/{verdict.metric}"
    return Assessment(sentences, metric, scores, best.name, folder, notes, lost, rows)


def _taken(flag: str) -> InputError:
    return InputError(f"assess sets {flag.partition('=')[0]} itself. Leave it out, or use tune.")


def _judged(
    study: Study, plan: Plan, model: DeviceModel, schemes: dict[str, Case], ideal: Case, few: bool
) -> Verdict:
    tqdm.write("Tuning and training each update scheme.")
    study.run([*reversed(schemes.values()), ideal])
    if (probe := next((name for name in PROBES if not schemes[name].error), None)) is None:
        reason = study.runner.lost() or schemes["accumulate"].error
        raise NoResultError(f"No scheme could be trained. {reason}")
    tqdm.write(f"Making one property ideal at a time, and trying the presets, with {probe}.")
    improved, published = plan.improved(model, probe), plan.published(model, probe, few)
    study.run([*filter(None, improved.values()), *published.values()])
    return Verdict(schemes, ideal, probe, improved, published)


def _joined(flags: Sequence[str]) -> list[str]:
    """Returns each flag with its value."""
    joined: list[str] = []
    for word in flags:
        if word.startswith("--"):
            joined.append(word)
        elif joined and "=" not in joined[-1]:
            joined[-1] += f"={word}"
        else:
            raise InputError(f"Unknown argument {word}. Name the files first, and then the flags.")
    return joined


def _task_for(flags: list[str]) -> str:
    paths = [flag.partition("=")[2] for flag in flags if flag.startswith("--data.path=")]
    if not paths:
        return USUAL_TASK
    return "images" if Path(paths[-1]).expanduser().is_dir() else "table"


def _in_words(value: Any) -> str:
    """Returns a name or path as it is, and a text that tells anything else from its like."""
    value = plain(value)
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _task_in_words(configs: list[str], flags: list[str]) -> str:
    words = shlex.join([*configs, *flags])
    if configs[0] not in recipes():
        return words
    heading = read_text(recipes()[configs[0]], MEGABYTE).partition("\n")[0].strip("# ")
    return f"{words} ({heading.partition(': the task')[0]})"


def _adopt_unrecorded(output: Output, stored: dict[str, Any]) -> None:
    """Knows the files of a release that recorded only the device's digest by their content."""
    if stored.get("device"):
        output.digests[_DEVICE] = [stored["device"]]
    configs = {f"configs/{p.name}": p.read_bytes() for p in output.folder.glob("configs/*.yaml")}
    for name, content in configs.items():
        with suppress(yaml.YAMLError):  # a comment or a layout of the user's would not survive this
            if yaml.safe_dump(yaml.safe_load(content), sort_keys=False).encode() == content:
                output.adopt(name, content)
    if (best := output.read("best.yaml")) in configs.values():
        output.adopt("best.yaml", best)
    if (table := output.read("results.csv")).startswith(b"scheme,test/"):
        output.adopt("results.csv", table)
    if b"<title>Would a network learn on " in (page := output.read("report.html")):
        output.adopt("report.html", page)


def _device(device: Any, fitting: Fitting) -> _Device:
    """Returns the device, which is fitted first if it is given as measurements."""
    if isinstance(device, DeviceModel | Mapping):
        given = _Device(model := as_memristor(device), [f"this {type(model).__name__}"], [], [])
    else:
        paths = as_paths(device)
        path, names = paths[0], list(map(str, paths))
        if len(paths) == 1 and names[0] in CATALOGUE and not path.is_file():
            known = CATALOGUE[names[0]]
            said = [f"Source: {known.source}.", f"Assumed: {known.assumed}."]
            given = _Device(names[0], names, said, [])
        elif len(paths) == 1 and path.suffix.lower() in (".yaml", ".yml"):
            given = _Device(path, names, [], warnings_in(path) if path.is_file() else [])
        elif not path.exists():
            raise InputError(f"'{path}' is neither a file nor a preset. {suggest(path, CATALOGUE)}")
        else:
            fitted, notes = fitting.fit(paths)
            show(fitted)
            thresholds = "The device is bipolar, with each threshold at half of its pulse."
            return _Device(None, names, [*notes, thresholds], fitted.warnings, fitted)
    for name in fitting.given():
        flag = f"--{name.replace('_', '-')}"
        raise InputError(
            f"{given.names[0]} holds no measurements, so {flag} cannot act. Leave it out."
        )
    return given


def _described(model: DeviceModel, given: _Device, own: list[str]) -> Fitted:
    changed = {"changed by": shlex.join(own)} if own else {}
    if given.fitted:
        return given.fitted._replace(rows=given.fitted.rows | changed)
    rows = summary(model) if isinstance(model, Memristor) else {"model": repr(model)}
    figure = pulse_curves({"One simulated device": model})
    return Fitted(model, rows | changed, given.warnings, figure)

"""Fits a device, tunes and trains every update scheme on it, and writes a report."""

import argparse
import json
import shlex
import sys
import tempfile
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from tqdm import tqdm

from memtorch_eqprop._errors import InputError, check_number, suggest
from memtorch_eqprop._files import MEGABYTE, read_text, write_text
from memtorch_eqprop.assessment import report
from memtorch_eqprop.assessment.cases import HELP, PROBES, Plan
from memtorch_eqprop.assessment.study import Budget, study
from memtorch_eqprop.assessment.verdict import Verdict
from memtorch_eqprop.cli import fit_device
from memtorch_eqprop.cli.sweep import add_worker_arguments, runner_for
from memtorch_eqprop.devices import DeviceModel, Memristor
from memtorch_eqprop.devices.presets import CATALOGUE
from memtorch_eqprop.drawing.devices import pulse_curves
from memtorch_eqprop.measurements.characterise import Fitted, summary, warnings_in
from memtorch_eqprop.runs.recipes import find_config, recipes
from memtorch_eqprop.sweeps.output import Output, read_description
from memtorch_eqprop.tuning.problem import Problem

FORMAT = 1
USUAL_TASK = "quickstart-small"
QUICK, FULL = Budget(trials=5, seeds=3), Budget(trials=14, seeds=5)
_DEVICE = "fitted-device.yaml"
_MARKER = "assessment.json"
_RESULTS = ("report.html", "results.csv", "best.yaml")
_OWN = ("--model.programming", "--model.memristor=", "--seed_everything", "--ckpt_path")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="measurements, a device file or a preset",
    )
    add("--output", type=Path, required=True, metavar="DIR", help="where the report goes")
    add("--quick", action="store_true", help="a smaller search, fewer seeds and fewer presets")
    add("-c", "--config", action="append", default=[], help=f"the task (default: {USUAL_TASK})")
    add("--trials", type=int, help=f"settings to try in each case (default: {FULL.trials})")
    add("--seeds", type=int, help=f"to train each case with (default: {FULL.seeds})")
    add_worker_arguments(parser)
    fit_device.add_fitting_arguments(parser)
    parser.epilog = "Any other flag, such as --data.path or --model.memristor.spread, goes to fit."
    parser.set_defaults(flags=[])


def run(given: argparse.Namespace) -> None:
    usual = QUICK if given.quick else FULL
    budget = Budget(
        *(u if n is None else n for n, u in zip((given.trials, given.seeds), usual, strict=True))
    )
    check_number("--trials", budget.trials, 2, 10_000)
    check_number("--seeds", budget.seeds, 2, 1000)
    flags, folder = _joined(given.flags), given.output
    own = [flag for flag in flags if flag.startswith("--model.memristor.")]
    configs = given.config or [_task_for(flags)]
    task = [*(f"--config={name}" for name in configs), *(flag for flag in flags if flag not in own)]
    description = {"files": list(map(str, given.files)), "arguments": [*task, *own]}
    stored = _check_folder(folder, description)

    source, fitted, assumptions = _device(given)
    with tempfile.TemporaryDirectory() as scratch:  # so that a refusal leaves nothing behind
        draft = Path(scratch, "device.yaml")
        if fitted:
            fitted.save(draft)
        device_file = draft.read_bytes() if fitted else None
        trial = Plan(task, [f"--model.memristor={draft if fitted else source}", *own])
        first = Problem(trial.case("", "accumulate").arguments, (), (), None)
    if (model := first.memristor) and model.defines("write_error"):
        raise InputError(f"{source} is a model for inference. Score it with test --chips instead.")
    if model is None or model.ideal:
        raise InputError("assess needs a real device, and a task that learns on it. Give another.")

    plan = Plan(task, [f"--model.memristor={source}", *own])
    schemes, ideal = plan.schemes(), plan.ideal(first.reading)
    others = [
        *filter(None, plan.improved(model, PROBES[0]).values()),
        *plan.published(model, PROBES[0], given.quick).values(),
    ]
    output = Output("assess", folder, [*given.files, *first.inputs])
    if stored and not output.recorded:
        _adopt_unrecorded(output, stored)
    names = [*_RESULTS, *(case.config_name for case in (*schemes.values(), ideal, *others))]
    if device_file:
        if output.read(_DEVICE) == device_file:  # writing it again loses nothing
            output.adopt(_DEVICE, device_file)
        names.append(_DEVICE)
    output.claim(names)
    write_text(folder / _MARKER, json.dumps({"format": FORMAT} | description, indent=1))
    if device_file:
        output.write(_DEVICE, device_file)

    with runner_for(given, folder, (len(HELP) + 1 + len(others)) * budget.runs(first)) as runner:
        tqdm.write("Tuning and training each update scheme.")
        study([*reversed(schemes.values()), ideal], runner, budget, output)
        if (probe := next((name for name in PROBES if not schemes[name].error), None)) is None:
            sys.exit(f"No scheme could be trained. {runner.lost() or schemes['accumulate'].error}")
        tqdm.write(f"Making one property ideal at a time, and trying the presets, with {probe}.")
        verdict = Verdict(
            schemes,
            ideal,
            probe,
            plan.improved(model, probe),
            plan.published(model, probe, given.quick),
        )
        study(
            [*filter(None, verdict.improved.values()), *verdict.published.values()],
            runner,
            budget,
            output,
        )
        notes, lost = runner.notes(), runner.lost()

    device = _described(model, source, fitted, own)
    sentences, best = verdict.sentences(len(device.warnings)), verdict.best()
    assert best is not None
    page = report.page(
        verdict,
        name=", ".join(path.name for path in given.files[:3]),
        sentences=sentences,
        notes=list(filter(None, [lost, *notes])),
        device=device,
        assumptions=[*assumptions, *report.assumptions(model)],
        task=_task_in_words(configs, task[len(configs) :]),
        budget=budget,
        quick=budget.trials < FULL.trials,
        command=shlex.join(["memtorch-eqprop", "assess", *given.typed]),
    )
    output.write("results.csv", verdict.table())
    output.write("best.yaml", best.config.read_bytes())
    output.write("report.html", page)
    rows = {name: verdict.shown(case) for name, case in ({"ideal device": ideal} | schemes).items()}
    lines = [
        *(f"  {name:17}{text}" for name, text in rows.items()),
        "",
        textwrap.fill(" ".join(sentences), 100),
        *notes,
    ]
    print("", f"Test {verdict.metric}", *(line.replace("±", "+-") for line in lines), sep="\n")
    print(f"\nKept {runner.kept} trials from before." * bool(runner.kept))
    print(f"The report is {folder / 'report.html'}")
    print(f"Next: memtorch-eqprop fit --config {shlex.quote(str(folder / 'best.yaml'))}")
    if lost:
        sys.exit(f"The assessment is incomplete. {lost}")


def _joined(flags: list[str]) -> list[str]:
    """Returns each flag with its value, and refuses those that assess sets itself."""
    joined: list[str] = []
    for word in flags:
        if word.startswith("--"):
            joined.append(word)
        elif joined and "=" not in joined[-1]:
            joined[-1] += f"={word}"
        else:
            raise InputError(f"Unknown argument {word}. Name the files first, and then the flags.")
    if taken := [flag.partition("=")[0] for flag in joined if flag.startswith(_OWN)]:
        raise InputError(f"assess sets {taken[0]} itself. Leave it out, or use tune.")
    return joined


def _task_for(flags: list[str]) -> str:
    paths = [flag.partition("=")[2] for flag in flags if flag.startswith("--data.path=")]
    if not paths:
        return USUAL_TASK
    return "images" if Path(paths[-1]).expanduser().is_dir() else "table"


def _task_in_words(configs: list[str], flags: list[str]) -> str:
    words = shlex.join([*configs, *flags])
    if configs[0] not in recipes():
        return words
    heading = read_text(find_config(configs[0]), MEGABYTE).partition("\n")[0].strip("# ")
    return f"{words} ({heading.partition(': the task')[0]})"


def _check_folder(folder: Path, description: dict[str, list[str]]) -> dict[str, Any] | None:
    """Returns the folder's description, if it has one, and refuses that of another assessment.

    The same assessment may continue there, even with another budget.
    """
    stored = read_description(folder / _MARKER, FORMAT)
    if stored is not None and {key: stored.get(key) for key in description} != description:
        raise InputError(f"{folder} holds another assessment. Give a new --output.")
    return stored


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


def _device(given: argparse.Namespace) -> tuple[str, Fitted | None, list[str]]:
    """Returns the value for --model.memristor, the fitted device, and the assumptions made.

    The fitted device is None for a preset or a device file. Otherwise the caller must save it at
    the path that is returned.
    """
    path, alone = given.files[0], len(given.files) == 1
    preset = str(path) in CATALOGUE and not path.is_file()
    if alone and (preset or path.suffix.lower() in (".yaml", ".yml")):
        fit_device.refuse_fitting_flags(given, f"{path} holds no measurements")
        known = CATALOGUE[str(path)] if preset else None
        return (
            str(path),
            None,
            [f"Source: {known.source}.", f"Assumed: {known.assumed}."] if known else [],
        )
    if not path.exists():
        raise InputError(f"'{path}' is neither a file nor a preset. {suggest(path, CATALOGUE)}")
    fitted, notes = fit_device.fit_files(given)
    fit_device.show(fitted, {})
    thresholds = "The device is bipolar, with each threshold at half of its pulse."
    return str(given.output / _DEVICE), fitted, [*notes, thresholds]


def _described(model: DeviceModel, source: str, fitted: Fitted | None, own: list[str]) -> Fitted:
    changed = {"changed by": shlex.join(own)} if own else {}
    if fitted:
        return fitted._replace(rows=fitted.rows | changed)
    rows = summary(model) if isinstance(model, Memristor) else {"model": repr(model)}
    said = warnings_in(Path(source)) if Path(source).is_file() else []
    return Fitted(model, rows | changed, said, pulse_curves({"One simulated device": model}))

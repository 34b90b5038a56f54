"""Tells whether a finished run failed to learn, and the likely reason."""

import math
from collections.abc import Iterator, Mapping

import torch

from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.crossbar.cost.usage import survey, weight_arrays
from memtorch_eqprop.crossbar.programming.silence import why_no_pulse
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.optim import rates_of
from memtorch_eqprop.tasks import SequenceClassifier, Task
from memtorch_eqprop.tasks.memory import MemoryTask
from memtorch_eqprop.tasks.supervised import SupervisedTask

NEAR_CHANCE = 0.2  # a run fails below this, on a scale where a guess is 0 and perfect is 1
FAR_BELOW = 0.15  # it also fails if it ends this far below its own best, on the same scale
_METRICS = ("accuracy", "r2", "nrmse")


def diagnose(task: Task, metrics: Mapping[str, float]) -> list[str]:
    """Returns what went wrong and its likely cause, or nothing if the run has learnt."""
    written = {name: c for name, c in weight_arrays(task.hardware()).items() if c.writes}
    saturated = {name: share for name, c in written.items() if (share := survey(c)[1]) > 0.5}
    dead, falling = _dead_outputs(task), list(_fallen(task))
    symptoms = [*_near_chance(task, metrics), *falling]
    if dead:
        symptoms.append(f"{dead} of its classes {'is' if dead == 1 else 'are'} never the answer")
    for name, share in saturated.items():
        symptoms.append(
            f"{share:.0%} of the devices of {_short(name)} are at an end of their range"
        )
    trained = _trained(task)
    if silent := {name: c for name, c in trained.items() if not c.pulses.any()}:
        rate = "raise the learning rate" if task.schedule() else "make the updates larger"
        cause = why_no_pulse(next(iter(silent.values())), rate)
        silence = f"the weights of {', '.join(map(_short, silent))} got no pulse"
        if not symptoms and len(silent) < len(trained):
            return [f"Only part of the network learnt: {silence}.", f"The likely cause: {cause}"]
        symptoms.append(silence)
    elif symptoms:
        cause = _cause(task, list(written.values()), bool(dead), bool(saturated), bool(falling))
    else:
        return []
    return [
        f"This run failed to learn well: {'; '.join(symptoms)}.",
        f"The likely cause: {cause} Settings often decide such a result, so it is no verdict on "
        "the device.",
    ]


def _short(name: str) -> str:
    return name.rpartition("network.")[2]


def _trained(task: Task) -> dict[str, Crossbar]:
    """Returns the real arrays that the run was to change: not frozen, nor at a rate of zero."""
    hardware, schedule = task.hardware(), task.schedule()
    rates = rates_of(schedule.optimizer(task.make_optimizer)) if schedule else {}
    learns = {
        layer.crossbar: rates[layer.weight] and layer.weight.requires_grad and task.global_step
        for layer in hardware.modules()
        if isinstance(layer, MemristiveModule) and layer.weight in rates
    }
    arrays = weight_arrays(hardware).items()
    return {name: c for name, c in arrays if learns.get(c, c.writes) and not c.memristor.ideal}


def _progress(task: Task, metric: str, value: float) -> float:
    """Returns 0 for a score that guessing reaches, and 1 for a perfect one."""
    if metric == "accuracy":
        chance = _chance(task) or 0.0
        return (value - chance) / (1 - chance) if chance < 1 else 1.0
    return value if metric == "r2" else 1 - value


def _chance(task: Task) -> float | None:
    """Returns the accuracy of always giving the commonest answer, if that is known."""
    if isinstance(task, SupervisedTask) and task.tested and _classes(task):
        labels = torch.cat([labels for _, labels in task.tested])
        return float(labels.bincount().max()) / len(labels)
    if isinstance(task, MemoryTask):
        return 0.0
    return 1 / count if (count := _classes(task)) else None


def _classes(task: Task) -> int | None:
    if isinstance(task, SequenceClassifier):
        return len(task.labels)
    return task.hparams.get("classes") if isinstance(task, SupervisedTask) else None


def _near_chance(task: Task, metrics: Mapping[str, float]) -> Iterator[str]:
    keys = [f"{split}/{metric}" for split in ("test", "val") for metric in _METRICS]
    if (key := next((key for key in keys if key in metrics), None)) is None:
        return
    metric, value = key.partition("/")[2], metrics[key]
    if math.isnan(value) or _progress(task, metric, value) < NEAR_CHANCE:
        guess = {"accuracy": _chance(task) or 0, "r2": 0, "nrmse": 1}[metric]
        yield f"{key} is {value:.3g}, where a guess scores {guess:.3g}"
    elif value > (last := metrics.get(key.replace(metric, "persistence"), math.inf)):
        yield f"{key} is {value:.3g}, where repeating the last value scores {last:.3g}"


def _fallen(task: Task) -> Iterator[str]:
    """Yields a sentence if the score ended far below its best.

    It uses the training score where there is one, since a small validation set is noisy.
    """
    keys = [f"{split}/{metric}" for split in ("train", "val") for metric in ("accuracy", "r2")]
    if (key := next((key for key in (*keys, "val/nrmse") if key in task.history), None)) is None:
        return
    values = task.history[key]
    progress = {epoch: _progress(task, key.partition("/")[2], v) for epoch, v in values.items()}
    best, last = max(progress, key=progress.__getitem__), max(progress)
    if progress[best] > NEAR_CHANCE and progress[best] - progress[last] > FAR_BELOW:
        yield f"{key} fell from {values[best]:.3g} in epoch {best} to {values[last]:.3g}"


def _dead_outputs(task: Task) -> int:
    """Returns how many classes have many test examples and yet are never predicted."""
    if isinstance(task, SupervisedTask) and task.tested and (classes := _classes(task)):
        answers, labels = (torch.cat(part) for part in zip(*task.tested, strict=True))
        given, wanted = (each.bincount(minlength=classes) for each in (answers, labels))
    elif isinstance(task, SequenceClassifier) and hasattr(task, "confusion"):
        given, wanted = task.confusion.sum(0), task.confusion.sum(1)
    else:
        return 0
    return int(((given == 0) & (wanted >= 10)).sum())


def _cause(task: Task, written: list[Crossbar], dead: bool, saturated: bool, fell: bool) -> str:
    given = task.hparams
    rate = (
        "the learning rate is too high" if "learning_rate" in given else "the updates are too large"
    )
    if any(not crossbar.paired for crossbar in written):
        return f"{rate}, or the network's gain does not suit the devices' on/off ratio."
    if saturated:
        return f"max_weight is too small for the weights that the rule asks for, or {rate}."
    noisy = any(c.memristor.reads_noisily or c.reading.converts for c in written)
    if noisy and "nudge" in given:
        return (
            "the reads' errors drown the nudge. They grow with max_weight, and shrink with a "
            "stronger nudge."
        )
    if dead and given.get("clip_output"):
        return (
            "outputs were thrown below zero, where clip_output keeps them from recovering. Large "
            "rates and coarse steps do that."
        )
    if fell or dead:
        return f"{rate}, or max_weight is so large that each pulse is coarse and noisy."
    return (
        "the run is too short, or max_weight and the size of the updates do not suit the device's "
        "steps and noise."
    )

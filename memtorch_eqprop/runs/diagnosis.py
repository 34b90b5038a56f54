"""Tells whether a finished run failed to learn, and the likely reason."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.crossbar.cost.usage import survey, weight_arrays
from memtorch_eqprop.crossbar.programming.silence import why_no_pulse
from memtorch_eqprop.learning import EqProp
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.optim import rates_of
from memtorch_eqprop.tasks import Score, Task
from memtorch_eqprop.tasks.scores import TOO_COARSE, headline, leading

NEAR_CHANCE = 0.2  # a run fails below this, on a scale where a guess is 0 and perfect is 1
FAR_BELOW = 0.15  # it also fails if it ends this far below its own best, on the same scale


class Diagnosis(NamedTuple):
    """What went wrong, and its likely cause. `failed` is false if a part of the network learnt."""

    failed: bool
    lines: list[str]


def examine(task: Task, metrics: Mapping[str, float]) -> Diagnosis | None:
    """Returns what went wrong, or None if the run has learnt."""
    written = {name: c for name, c in weight_arrays(task.hardware()).items() if c.writes}
    saturated = {name: share for name, c in written.items() if (share := survey(c)[1]) > 0.5}
    rate = "learning rate is too high" if task.has_learning_rate() else "updates are too large"
    scores = [replace(score, chance=task.chance_of(score)) for score in task.scored_by]
    symptoms = dict.fromkeys(_near_chance(scores, metrics), "")  # each with any likely cause
    own = task.find_symptoms(metrics)
    symptoms |= dict.fromkeys(_fallen(scores, task.history), f"the {rate}, or {TOO_COARSE}") | own
    for name, share in saturated.items():
        symptoms[f"{share:.0%} of the devices of {_short(name)} are at an end of their range"] = ""
    trained = _trained(task)
    if silent := {name: c for name, c in trained.items() if not c.pulses.any()}:
        remedy = "raise the learning rate" if task.schedule() else "make the updates larger"
        cause = why_no_pulse(next(iter(silent.values())), remedy)
        silence = f"the weights of {', '.join(map(_short, silent))} got no pulse"
        if not symptoms and len(silent) < len(trained):
            lines = [f"Only part of the network learnt: {silence}.", f"The likely cause: {cause}"]
            return Diagnosis(False, lines)
        symptoms[silence] = cause
    elif symptoms:
        stated = next(filter(None, [*own.values(), *symptoms.values()]), "")
        cause = _cause(task, list(written.values()), bool(saturated), rate, stated)
    else:
        return None
    lines = [
        f"This run failed to learn well: {'; '.join(symptoms)}.",
        f"The likely cause: {cause} Settings often decide such a result, so it is no verdict on "
        "the device.",
    ]
    return Diagnosis(True, lines)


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


def _near_chance(scores: list[Score], metrics: Mapping[str, float]) -> Iterator[str]:
    split = "test" if headline(scores, metrics, "test") else "val"
    if (score := headline(scores, metrics, split)) is None:
        return
    value = metrics[key := f"{split}/{score.name}"]
    if (progress := score.progress(value)) is not None and not progress >= NEAR_CHANCE:
        yield f"{key} is {value:.3g}, where a guess scores {score.chance:.3g}"
    elif math.isnan(value):
        yield f"{key} is not a number"


def _fallen(scores: list[Score], history: Mapping[str, Mapping[int, float]]) -> Iterator[str]:
    """Yields a sentence if the score ended far below its best.

    It uses the training score where there is one, since a small validation set is noisy.
    """
    keys = {f"train/{score.name}": score for score in leading(scores) if score.in_training}
    keys |= {f"val/{score.name}": score for score in leading(scores)}
    if (key := next((key for key in keys if key in history), None)) is None:
        return
    values = history[key]
    progress = {epoch: keys[key].progress(value) or 0 for epoch, value in values.items()}
    best, last = max(progress, key=progress.__getitem__), max(progress)
    if progress[best] > NEAR_CHANCE and progress[best] - progress[last] > FAR_BELOW:
        yield f"{key} fell from {values[best]:.3g} in epoch {best} to {values[last]:.3g}"


def _cause(task: Task, written: list[Crossbar], saturated: bool, rate: str, stated: str) -> str:
    """Returns what the arrays show to be wrong, or else the cause that a symptom has stated."""
    if any(not crossbar.paired for crossbar in written):
        return f"the {rate}, or the network's gain does not suit the devices' on/off ratio."
    if saturated:
        return f"max_weight is too small for the weights that the rule asks for, or the {rate}."
    noisy = any(c.memristor.reads_noisily or c.reading.converts for c in written)
    if noisy and any(isinstance(module, EqProp) for module in task.modules()):
        return (
            "the reads' errors drown the nudge. They grow with max_weight, and shrink with a "
            "stronger nudge."
        )
    return stated or (
        "the run is too short, or max_weight and the size of the updates do not suit the device's "
        "steps and noise."
    )

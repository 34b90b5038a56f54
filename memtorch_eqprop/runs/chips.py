"""Scores a checkpoint on chips that it has never seen, and as they age."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._files import replacing, write_csv
from memtorch_eqprop.crossbar import serialization
from memtorch_eqprop.crossbar.cost.usage import weight_arrays
from memtorch_eqprop.drawing.figures import against_age
from memtorch_eqprop.nn.deployment import AT_REST, chip_number, rewrite, set_age
from memtorch_eqprop.tasks import Task
from memtorch_eqprop.tasks.scores import headline

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "y": 365 * 86_400}


class Survey(NamedTuple):
    """The chips and ages to score a checkpoint on.

    `chips` is the number of new chips, or None for the checkpoint's own. `ages` maps each age's
    name to its seconds.
    """

    chips: int | None
    ages: dict[str, float]

    @classmethod
    def of(cls, chips: int | None, ages: str | None, task: Task) -> "Survey":
        arrays = weight_arrays(task.hardware()).values()
        if chips is not None:
            check_number("--chips", chips, 1, 10_000)
        drifts = any(crossbar.memristor.drifts for crossbar in arrays)
        if all(crossbar.memristor.ideal for crossbar in arrays) and not (ages and drifts):
            raise InputError("Ideal devices are all alike. Add --model.memristor, such as pcm.")
        if ages is None:
            age = max(crossbar.reading.age for crossbar in arrays)
            return cls(chips, {f"{age:g}s": age})
        if not drifts:
            raise InputError(
                "--ages needs a device that drifts. Add --model.memristor pcm, or "
                "--model.memristor.drift 0.05."
            )
        named = {name.strip(): _seconds(name.strip()) for name in ages.strip("[]").split(",")}
        return cls(chips, dict(sorted(named.items(), key=lambda item: item[1])))

    def run(
        self,
        task: Task,
        state: Mapping[str, Tensor],
        score: Callable[[], Mapping[str, float]],
        folder: Path | None,
    ) -> str:
        """Returns a summary of the scores, and writes a table and a figure if `folder` is given.

        Each chip gets its weights from the checkpoint's `state`, so the errors of one write are
        never added to those of another.
        """
        own = set(weight_arrays(task.hardware()).values())
        weights = {
            c: serialization.weights_in(state, f"{task.stored_as(name)}.", c).to(c.g_pos)
            for name, c in task.named_modules()
            if c in own
        }
        rows = []
        for chip in range(self.chips or 1):
            if self.chips:
                with chip_number(chip):
                    rewrite(task, weights, programming=AT_REST)
            for age in self.ages.values():
                set_age(task.hardware(), age)
                rows.append({"chip": chip if self.chips else "own", "age": age, **score()})
        if stated := headline(task.scored_by, rows[0], "test"):
            metric = f"test/{stated.name}"
        elif not (metric := next((name for name in rows[0] if name.startswith("test/")), "")):
            raise InputError(f"{type(task).__name__} logs no test/ score. Log one in test_step.")
        scores = np.array([row[metric] for row in rows], float).reshape(-1, len(self.ages))
        if folder:
            write_csv(folder / "chips.csv", [rows[0], *(row.values() for row in rows)])
            with replacing(folder / "ages.png") as file:
                against_age(self.ages, scores, metric).savefig(file, format="png", dpi=120)
        where = f"{self.chips} new chip{'s' * (self.chips > 1)}" if self.chips else "its own chip"
        lines = []
        for name, each in zip(self.ages, scores.T, strict=True):
            lines.append(f"  after {name:8}{each.mean():.4f}")
            if len(each) > 1:
                lines[-1] += (
                    f" +- {each.std(ddof=1):.4f}, from {each.min():.4f} to {each.max():.4f}"
                )
        if len(scores) > 1 and (scores == scores[0]).all():
            lines.append(
                "  The chips score alike. If the device has no spread, noise or stuck devices, "
                "they are alike."
            )
        return "\n".join([f"\n{metric} on {where} (chips.csv, ages.png)", *lines])


def _seconds(text: str) -> float:
    found = re.fullmatch(rf"(\d+\.?\d*(?:e\+?\d\d?)?) ?({'|'.join(SECONDS)})?", text.lower())
    if not found:
        raise InputError(
            f"Cannot read '{text[:20]}' in --ages. Write them like 0,90s,5min,1h,30d,1y."
        )
    return float(found[1]) * SECONDS[found[2] or "s"]

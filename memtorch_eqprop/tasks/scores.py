"""What a task says of the scores that it logs."""

from collections.abc import Container, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from torch import Tensor

from memtorch_eqprop._errors import InputError, check_choice, check_number


@dataclass(frozen=True)
class Score:
    """A number that a task logs as val/NAME and test/NAME, and what it means.

    Args:
        name: Its name, without the split.
        better: Whether a higher or a lower value is better.
        chance: What a guess scores. With it, a run that ends near there is said to have failed.
        perfect: The best possible value; by default 1 if higher is better, and otherwise 0.
        unit: Such as W, or % for a share from 0 to 1 that a report gives in per cent.
        shown: Whether a run's summary prints it.
        in_training: Whether train/NAME measures the same thing, so that its fall is a symptom.
    """

    name: str
    better: Literal["higher", "lower"]
    _: KW_ONLY
    chance: float | None = None
    perfect: float | None = None
    unit: str = ""
    shown: bool = True
    in_training: bool = True

    def __post_init__(self) -> None:
        check_choice(f"direction of the score {self.name}", self.better, ("higher", "lower"))
        if self.name.startswith(("train/", "val/", "test/")):
            raise InputError(f"A score's name has no split. Write {self.name.partition('/')[2]}.")
        if self.chance is not None:
            check_number(f"The chance level of {self.name}", self.chance)
            if self.signed(self.chance) > self.signed(self._best):
                raise InputError(
                    f"The chance level of {self.name} ({self.chance:g}) is better than its perfect "
                    f"value ({self._best:g}). Give it the argument perfect."
                )

    @property
    def _best(self) -> float:
        return float(self.better == "higher") if self.perfect is None else self.perfect

    def signed(self, value: float) -> float:
        """Returns the value with the sign that makes higher better. It is its own inverse."""
        return value if self.better == "higher" else -value

    def progress(self, value: float) -> float | None:
        """Returns 0 for a guess and 1 for a perfect value, or None without a chance level."""
        if self.chance is None:
            return None
        span = self._best - self.chance
        return (value - self.chance) / span if span else 1.0

    def share(self, value: float) -> float | None:
        """Returns the value as a share of a perfect one, or else its `progress`."""
        positive = self.better == "higher" and self._best > 0
        return value / self._best if positive else self.progress(value)


ACCURACY = Score("accuracy", "higher", chance=0, unit="%")
R2 = Score("r2", "higher", chance=0)
NRMSE = Score("nrmse", "lower", chance=1, in_training=False)  # FORCE keeps it small by force
COST = Score("cost", "lower", shown=False)
RESIDUAL = Score("residual", "lower", shown=False)
TOO_COARSE = "max_weight is so large that each pulse is coarse and noisy."  # a cause of symptoms


def leading(scores: Sequence[Score]) -> list[Score]:
    """Returns the scores that can stand for a run: the first, and any with a chance level."""
    return [*scores[:1], *(score for score in scores[1:] if score.chance is not None)]


def headline(scores: Sequence[Score], logged: Container[str], split: str) -> Score | None:
    """Returns the first of the leading scores that is logged for this split, or None."""
    return next((score for score in leading(scores) if f"{split}/{score.name}" in logged), None)


def dead_classes(given: Tensor, wanted: Tensor, cause: str) -> dict[str, str]:
    """Returns a symptom if classes with many examples are never predicted.

    `given` and `wanted` count each class among the answers and among the labels.
    """
    dead = int(((given == 0) & (wanted >= 10)).sum())
    sign = f"{dead} of its classes {'is' if dead == 1 else 'are'} never the answer"
    return {sign: cause} if dead else {}

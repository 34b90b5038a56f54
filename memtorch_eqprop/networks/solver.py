"""How a network relaxes, and what came of it."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from memtorch_eqprop._errors import check_choice, check_number

MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class Solver:
    """How a network relaxes.

    Args:
        method: A sweep sets each layer in turn to its energy minimum; euler moves all units at
            once by a small step.
        steps: How many to take, or the most to take if there is a tolerance.
        tolerance: A sample stops once its residual is no larger; null always takes all the steps.
        step_size: The length of an Euler step, in time constants.
    """

    method: Literal["sweep", "euler"] = "sweep"
    _: KW_ONLY
    steps: int = 15
    tolerance: float | None = None
    step_size: float = 0.5

    def __post_init__(self) -> None:
        check_choice("solver method", self.method, ("sweep", "euler"))
        check_number("steps", self.steps, 1, MAX_STEPS, whole=True)
        check_number("step_size", self.step_size, high=1, positive=True)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, 0)

    @property
    def stop_at(self) -> float:
        """The tolerance as kernels take it: no residual is negative."""
        return -1.0 if self.tolerance is None else self.tolerance

    def report(self, residual: Tensor) -> Tensor:
        """Which samples settled. Warns if any diverged, or ran out of steps above the tolerance."""
        settled = residual.isfinite()
        if not settled.all():
            warnings.warn(
                "The relaxation diverged to NaN or infinity. Check the inputs, or lower step_size.",
                RuntimeWarning,
                stacklevel=2,
            )
        elif self.tolerance is not None and (residual > self.tolerance).any():
            warnings.warn(
                f"Some samples did not settle to {self.tolerance:g} within {self.steps} steps. "
                "Allow more steps, or lower step_size.",
                RuntimeWarning,
                stacklevel=2,
            )
        return settled if self.tolerance is None else residual <= self.tolerance


class Relaxation(NamedTuple):
    """Where a batch came to rest. `steps`, `residual` and `settled` have one entry per sample.

    Attributes:
        states: One (batch, units) tensor for each layer after the input.
        steps: How many were taken.
        residual: The largest move of any unit in the last step, per unit of time.
        settled: Whether the state is finite and, if there is a tolerance, within it.
    """

    states: tuple[Tensor, ...]
    steps: Tensor
    residual: Tensor
    settled: Tensor

    @property
    def output(self) -> Tensor:
        return self.states[-1]

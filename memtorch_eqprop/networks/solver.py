"""How a network relaxes, and what came of it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

from torch import Tensor

from memtorch_eqprop._errors import InputError, MemtorchWarning, NoEffectWarning, warn
from memtorch_eqprop._settings import CheckedFields, choice, number, setting
from memtorch_eqprop.ops.kernels import changed, has_kernel
from memtorch_eqprop.ops.settings import Settling
from memtorch_eqprop.ops.waiting import if_true

MAX_STEPS = 1_000_000


class UnsettledWarning(MemtorchWarning, RuntimeWarning):
    """Some samples diverged, or ran out of steps."""


@has_kernel
@dataclass(frozen=True)
class Solver(CheckedFields):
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
    steps: int = setting(15, number(1, MAX_STEPS, whole=True))
    tolerance: float | None = setting(None, number(0))
    step_size: float = setting(0.5, number(high=1, positive=True))

    def __post_init__(self) -> None:
        choice("sweep", "euler")("solver method", self.method)
        super().__post_init__()
        if self.method == "sweep" and self.step_size != Solver.step_size:
            message = "The solver's step_size has no effect on sweeps. Leave it out, or use the "
            warn(NoEffectWarning(message + "method euler.", "solver.step_size"))

    def features(self) -> frozenset[str]:
        """Returns the settings that a kernel must support."""
        return changed("solver", self)

    @property
    def stop_at(self) -> float:
        """The tolerance for the kernels. Without one it is -1, which no residual can reach."""
        return -1.0 if self.tolerance is None else self.tolerance

    @property
    def settling(self) -> Settling:
        """The settings as the kernels for a single recurrent layer take them."""
        if self.method != "euler":
            raise InputError("A single layer cannot be swept. Use the solver method euler.")
        return Settling(self.steps, self.stop_at, self.step_size)

    def settled(self, residual: Tensor) -> Tensor:
        """Returns whether each residual is finite and, if there is a tolerance, within it."""
        return residual.isfinite() if self.tolerance is None else residual <= self.tolerance

    def report(self, residual: Tensor, unit: str = "steps") -> Tensor:
        """Returns which samples settled, and warns if any diverged or ran out of steps."""
        settled = self.settled(residual)
        if_true(~settled.all(), lambda: self._warn(residual, unit))
        return settled

    def _warn(self, residual: Tensor, unit: str) -> None:
        message = (
            "The relaxation diverged to NaN or infinity. Check the inputs, or lower step_size."
        )
        if residual.isfinite().all():
            message = (
                f"Some samples did not settle to {self.tolerance:g} within {self.steps} {unit}. "
            )
            message += f"Allow more {unit}{', or lower step_size' if unit == 'steps' else ''}."
        warn(UnsettledWarning(message), stacklevel=2)


def as_solver(value: Solver | Mapping[str, Any]) -> Solver:
    """Returns a `Solver` from an instance, or from its fields as a checkpoint holds them."""
    return value if isinstance(value, Solver) else Solver(**value)


class Relaxation(NamedTuple):
    """Where a batch came to rest. `steps`, `residual` and `settled` have one entry per sample.

    Attributes:
        states: One (batch, units) tensor for each layer after the input, or what the network's
            class says. The last is the output.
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
        """The last of the states, of shape (batch, outputs)."""
        return self.states[-1]

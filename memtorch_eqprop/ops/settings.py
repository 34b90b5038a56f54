"""The records that are passed to the kernels. Loading those compares the fields by name."""

import functools
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from torch import Tensor

MAX_PAIRS = 1 << 29
MAX_KNOTS = 33


class PulseSettings(NamedTuple):
    """The settings of a write. `Memristor` and `Programming` explain the fields."""

    g_min: float
    g_max: float
    steps: float  # pulses across the range
    whole_pulses: bool
    unipolar: bool
    set_threshold: float
    reset_threshold: float
    set_voltage: float
    reset_voltage: float
    nonlinearity_up: float
    nonlinearity_down: float
    asymmetry: float
    g_min_spread: float
    g_max_spread: float
    step_spread: float
    threshold_spread: float
    cycle_noise: float
    range_noise: float
    stuck_low: float
    stuck_high: float
    set_overdrive: float  # 0 if the step does not depend on the voltage
    reset_overdrive: float
    overdrive_exponent: float
    width_factor: float  # what the pulse's width multiplies each step by
    abrupt_reset: bool
    endurance: float  # 0 for no limit
    endurance_spread: float
    gain: float  # weight per siemens
    single: bool  # whether the negative devices are missing
    policy: int = 0
    both: bool = False
    recover: bool = False
    threshold: float = 0.0
    by_sign: bool = False
    tolerance: float = 0.0
    tries: int = 1
    curve_up: tuple[float, ...] = ()
    curve_down: tuple[float, ...] = ()

    @functools.lru_cache(1024)  # noqa: B019 (the tuples are small)
    def numbers(self) -> tuple[float, ...]:
        """Returns the fields as a native op takes them, with each table after its length."""
        tables = ((len(curve), *curve) for curve in self[-2:])
        return tuple(numbers(self[:-2], *tables))


class ReadSettings(NamedTuple):
    """The settings of a `Reading`, and a device's read noise. A zero turns that effect off."""

    input_levels: int  # on each side of zero
    input_range: float
    output_levels: int
    output_range: float
    deviation: float  # of a weight, for each siemens of one of its devices
    heat: float  # joules for each siemens on a line at the full voltage


class Count(IntEnum):
    """The entries of a crossbar's `tally`, which counts what its circuits did while it learnt."""

    FORWARD_READS = 0  # vectors from the inputs to the outputs
    BACKWARD_READS = 1  # and the other way
    ROW_READS = 2  # of one output's pairs, to verify or refresh them
    COLUMN_READS = 3  # of one input's pairs, to transfer them
    ROW_CYCLES = 4  # of writes that go row by row
    TRAIN_CYCLES = 5  # of pulse trains, which write all rows at once
    TRAIN_DRIVES = 6  # of single lines, in those cycles
    TRAIN_PULSES = 7  # the pulses that those made
    OPERATIONS = 8  # digital multiply-adds and comparisons
    ACCESSES = 9  # to a digital value that is held for a synapse
    UNCOUNTED = 10  # writes by a release that kept no tally


class Products(NamedTuple):
    """A request as the sum over terms of the outer product of `left[t]` and `right[t]`.

    Attributes:
        left: Of shape (terms, outputs / groups).
        right: Of shape (terms, inputs).
        groups: Term t belongs to the outputs of group t % groups, as in a grouped convolution.
    """

    left: Tensor
    right: Tensor
    groups: int = 1

    def dense(self) -> Tensor:
        """Returns the sum, of shape (outputs, inputs)."""
        if self.groups == 1:
            return self.left.T @ self.right
        left, right = (side.unflatten(0, (-1, self.groups)) for side in (self.left, self.right))
        return (left.permute(1, 2, 0) @ right.transpose(0, 1)).flatten(0, 1)

    def times(self, factor: float) -> "Products":
        """Returns the same request multiplied by `factor`."""
        return self._replace(left=factor * self.left)


class SchemeSettings(NamedTuple):
    """Pulse trains, and the stages that a scheme adds. Its class explains the fields."""

    slots: int
    sides: int
    step: float = 0.0  # of the request for each coincidence; 0 for what its burst is worth
    refresh_every: int = 0  # for never
    refresh_level: float = 1.0
    fast_rate: float = 1.0
    transfer_rate: float = 1.0
    lines: int = 0  # for no fast array
    auto_scale: bool = False
    filters: bool = False
    period: int = 0  # for no flips
    fast_burst: int = 1  # from here on, `Pace` in pace.py explains them
    burst: int = 1
    most_steps: int = 1
    most_terms: int = 0


class SchemeState(NamedTuple):
    """A scheme's settings and own tensors, and its fast array if it has one."""

    settings: SchemeSettings
    tensors: tuple[Tensor, ...] = ()
    fast: "CrossbarState | None" = None


class Matrix(Protocol):
    """Anything that works in `x @ matrix` and `x @ matrix.T`: a tensor, or an analog read."""

    @property
    def T(self) -> "Matrix": ...

    def __rmatmul__(self, input: Tensor, /) -> Tensor: ...


class CrossbarState(NamedTuple):
    """A crossbar's own tensors, which the kernels change in place."""

    g_pos: Tensor
    g_neg: Tensor
    remainder: Tensor  # weight change that was requested and is not yet sent
    pulses: Tensor  # int32, (2, *shape): the count of each positive and negative device
    tally: Tensor  # int64, by Count
    settings: PulseSettings
    seed: int
    writes: int  # so far; with the seed, it keys the noise of the next one
    scheme: SchemeState | None = None  # unless a controller programs it

    def arguments(self) -> tuple[Any, ...]:
        """Returns the crossbar's tensors, settings and counters as a native op takes them."""
        return list(self[:5]), self.settings.numbers(), [self.seed, self.writes]


class Array(Protocol):
    """A `Crossbar`, as far as the ops need it."""

    g_pos: Tensor
    g_neg: Tensor

    @property
    def takes_products(self) -> bool: ...

    def wrote(self, count: int) -> None: ...

    def matrix(self) -> Matrix: ...

    def program(self, change: Tensor | Products) -> None: ...

    def state(self) -> CrossbarState: ...

    def weight(self) -> Tensor: ...


def joined(crossbars: Sequence[CrossbarState]) -> list[list[Any]]:
    """Returns the arguments of a native op for several crossbars and their schemes.

    Any fast arrays of the schemes come after the crossbars.
    """
    schemes = [crossbar.scheme for crossbar in crossbars if crossbar.scheme]
    arrays = [*crossbars, *(scheme.fast for scheme in schemes if scheme.fast)]
    parts = zip(*(array.arguments() for array in arrays), strict=True)
    return [
        *([item for part in column for item in part] for column in parts),
        [tensor for scheme in schemes for tensor in scheme.tensors],
        numbers(*(scheme.settings for scheme in schemes)),
    ]


class Dynamics(NamedTuple):
    """How a layered network relaxes."""

    steps: int  # at most
    tolerance: float  # a sample stops at a residual no larger; negative for a fixed count
    step_size: float  # of Euler steps
    sweep: bool
    clip_output: bool


class Settling(NamedTuple):
    """How a single layer relaxes. The fields are those of `Dynamics`."""

    steps: int
    tolerance: float
    step_size: float


class Flow(NamedTuple):
    """How a reservoir runs and learns."""

    gain: float  # of the recurrent weights
    step_size: float  # in time constants
    feedback: bool  # whether the outputs are fed back
    noise: float  # the deviation of what is added to each state in each step
    every: int  # steps from one write to the next
    readout_only: bool  # whether the recurrent weights stay as they are
    guide: float  # the share of each neuron's recurrent input that comes from what is wanted


class Form(IntEnum):
    """The equations of a single recurrent layer: see `velocity` in reference/recurrent.py."""

    RATE = 0
    SIDE = 1
    GRADIENT = 2
    PIECEWISE = 3
    KURAMOTO = 4


def check_records(lines: str) -> None:
    """Compares the records here with the kernels', of which each line has "Name, field, ..."."""
    for name, *fields in (line.split(", ") for line in lines.splitlines()):
        if (own := list(getattr(globals().get(name), "_fields", ()))) != fields:
            raise RuntimeError(f"its {name} has the fields {fields}, but Python's has {own}")


def numbers(*records: tuple[float, ...]) -> list[float]:
    """Returns the fields of these records as one list of floats, for a native op."""
    return [float(field) for record in records for field in record]

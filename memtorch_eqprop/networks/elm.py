"""The hidden layer of Bennett, Querlioz and Klein 2017 (eq. 1), and the software reservoir that the
paper compares it with. Both turn a sequence of frames into one row of features."""

from functools import partial
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop._settings import anything
from memtorch_eqprop.crossbar import Crossbar, Reading
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.nn.checkpoint_replay import replayable
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.elm import integrate

MAX_UNITS = 100_000


class Charge(NamedTuple):
    """The values (batch, units) that the neurons have integrated, and over how many frames."""

    values: Tensor
    frames: int

    @property
    def output(self) -> Tensor:
        """Each neuron's sign, as -1 or +1, of shape (batch, units)."""
        return (self.values > 0).to(self.values).mul_(2).sub_(1)


def _checked(input: Tensor, lengths: Tensor | None, channels: int) -> Tensor:
    """Returns the checked input, with zeros after each sequence's end."""
    if input.dim() != 3 or input.shape[2] != channels:
        raise InputError(
            f"The input must have shape (batch, frames, {channels}), not {tuple(input.shape)}."
        )
    if lengths is not None and (
        lengths.shape != input.shape[:1] or ((lengths < 0) | (lengths > input.shape[1])).any()
    ):
        raise InputError(f"Give each sequence a length from 0 to its {input.shape[1]} frames.")
    if lengths is not None and (lengths < input.shape[1]).any():
        inside = torch.arange(input.shape[1], device=input.device) < lengths[:, None].to(
            input.device
        )
        input = input.where(inside[..., None], 0)
    if not input.sum().isfinite():
        raise InputError(
            "The input of the hidden layer holds NaN or infinity. Remove those values."
        )
    return input


class TemporalProjection(Configured):
    """A fixed crossbar, and neurons that integrate its currents over frames and give a sign.

    >>> hidden = TemporalProjection(8, 100, frames=20)
    >>> sequences, charge = torch.randn(3, 20, 8), None
    >>> for frame in sequences.unbind(1):
    ...     charge = hidden.feed(frame, charge)
    >>> charge.output.equal(hidden(sequences))
    True

    Args:
        channels: The values in a frame.
        units: The number of neurons.
        frames: The usual length of a sequence. In a longer one, each neuron's choice repeats.
        integration: Each neuron takes in all frames (uniform), a random subset, or a window.
        share: The share of the frames in that subset or window.
        count_signs: Whether it counts each frame's sign (section II-B) or sums currents (eq. 1).
        projection: binary puts each device on or off at random. balanced does so with as many
            positive as negative pairs for each neuron. spread leaves all on.
        memristor: A device model, a preset's name or a device file.
        reading: Converters, tiles and the like; none by default.
    """

    adjustable: ClassVar = {"count_signs": anything}
    listens: Tensor

    def __init__(
        self,
        channels: int,
        units: int,
        *,
        frames: int,
        integration: Literal["uniform", "random", "window"] = "window",
        share: float = 0.25,
        count_signs: bool = True,
        projection: Literal["balanced", "binary", "spread"] = "balanced",
        memristor: DeviceModel | str = "tbfe",
        reading: Reading | None = None,
    ) -> None:
        super().__init__()
        check_number("channels", channels, 1, 10_000, whole=True)
        check_number("units", units, 1, MAX_UNITS, whole=True)
        check_number("frames", frames, 1, 10_000, whole=True)
        check_number("share", share, high=1, positive=True)
        check_choice("integration", integration, ("uniform", "random", "window"))
        check_choice("projection", projection, ("balanced", "binary", "spread"))
        self.channels, self.units, self.count_signs = channels, units, count_signs
        self.crossbar = Crossbar(torch.zeros(units, channels), memristor, reading=reading)
        if projection == "balanced":
            rank = torch.rand(units, channels).argsort(1)
            on = torch.stack([rank < channels // 2, rank >= channels - channels // 2])
        else:
            on = torch.rand(2, units, channels) < (0.5 if projection == "binary" else 2)
        self.crossbar.switch(on)
        if projection == "spread" and not (on.is_meta or self.crossbar.weight().any()):
            raise InputError(
                "The spread projection needs devices that differ. Set the memristor's spread."
            )

        taken = frames if integration == "uniform" else max(round(share * frames), 1)
        # With the windows in order, the kernel skips a frame for many neurons at once.
        place = torch.arange(frames) - torch.randint(frames - taken + 1, (units, 1)).sort(0).values
        if integration == "random":
            place = torch.rand(units, frames).argsort(1)
        self.register_buffer("listens", (place >= 0) & (place < taken))

    @takes_arrays
    def forward(self, input: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Returns -1 or +1 for each neuron, of shape (batch, units).

        `input` has the shape (batch, frames, channels), and `lengths` gives each sequence's frames.
        """
        with replayable(self, input):
            return self._integrate(_checked(input, lengths, self.channels), None).output

    @takes_arrays
    def feed(self, input: Tensor, charge: Charge | None = None) -> Charge:
        """Returns the neurons' `Charge` after more frames of a stream.

        `input` is one frame (batch, channels) or several (batch, frames, channels). `charge` is
        what the last call returned, or None at the start.
        """
        frames = input[:, None] if input.dim() == 2 else input
        return self._integrate(_checked(frames, None, self.channels), charge)

    @torch.no_grad()
    def _integrate(self, input: Tensor, charge: Charge | None) -> Charge:
        crossbar, like = self.crossbar, self.crossbar.g_pos
        if charge is None:
            values, seen = like.new_zeros(len(input), self.units), 0
        elif len(charge.values) == len(input):
            values, seen = charge.values.clone(), charge.frames
        else:
            raise InputError(f"This stream has a batch of {len(charge.values)}, not {len(input)}.")
        for frames in input.to(like).split(1 if crossbar.analog else max(input.shape[1], 1), 1):
            integrate(frames, crossbar.matrix(), self.listens, seen, self.count_signs, values)
            seen += frames.shape[1]
        counters.count_reads(crossbar, input.shape[:2].numel(), learning=self.training)
        counters.count_inferences(crossbar, len(input) if charge is None else 0)
        return Charge(values, seen)


class EchoStateNetwork(Configured):
    """A leaky tanh reservoir in software, whose features are its mean state.

    Args:
        channels: The values in a frame.
        units: The number of neurons.
        radius: About the spectral radius of the recurrent weights.
        leak: The share of the state that each frame renews.
    """

    adjustable: ClassVar = {"leak": partial(check_number, high=1, positive=True)}
    into: Tensor
    recurrent: Tensor

    def __init__(
        self, channels: int, units: int, *, radius: float = 0.9, leak: float = 0.2
    ) -> None:
        super().__init__()
        check_number("channels", channels, 1, 10_000, whole=True)
        check_number("The units of an echo state network", units, 1, 16_384, whole=True)
        check_number("radius", radius, 0)
        self.channels, self.units, self.leak = channels, units, leak
        self.register_buffer("into", torch.randn(channels, units) * 3 / channels**0.5)
        self.register_buffer("recurrent", torch.randn(units, units) * radius / units**0.5)

    @takes_arrays
    def forward(self, input: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Returns each neuron's mean state over its sequence, of shape (batch, units).

        `input` has the shape (batch, frames, channels), and `lengths` gives each sequence's frames.
        """
        input = _checked(input, lengths, self.channels).to(self.into)
        ends = (
            input.new_full((len(input), 1), input.shape[1]) if lengths is None else lengths[:, None]
        )
        state, total = input.new_zeros(2, len(input), self.units)
        for number, frame in enumerate(input.unbind(1)):
            state = state.lerp(torch.tanh(frame @ self.into + state @ self.recurrent), self.leak)
            total = total + state * (number < ends)
        return total / ends.clamp(min=1)

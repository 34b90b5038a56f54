"""The built-in update scheme, with its four policies. Its native form is cpp_ext/common/pair.h."""

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.programming.base import UpdateScheme
from memtorch_eqprop.crossbar.programming.factory import POLICIES, Programming
from memtorch_eqprop.crossbar.programming.write import Pairs, Write
from memtorch_eqprop.ops.kernels import changed, has_kernel
from memtorch_eqprop.ops.random import fork, random_bits, uniform

SLACK = 1e-3  # in steps; forgives the rounding in a request for a whole number of them
_REQUESTED, _RETREAT, _FIRST_TRY = range(3)  # bursts of pulses, each with its own random streams
_HELP = {"accumulate": "Outer product and accumulator", "stochastic": "Outer product"}


@has_kernel
class Controller(UpdateScheme, names=POLICIES):
    """Programs each pair by itself, as a `Programming` says. What it has not sent yet is in the
    crossbar's `remainder`."""

    def __init__(self, programming: Programming) -> None:
        super().__init__()
        self.programming, self.digital_help = programming, _HELP.get(programming.policy)

    def as_given(self) -> Programming:
        return self.programming

    def forward(self, request: Tensor, write: Write) -> None:
        remainder, pending = write.crossbar.remainder.view(-1), request.flatten()
        if self.programming.policy in ("accumulate", "verify"):
            pending = remainder.add_(pending)
        service = _Service(self.programming, write)
        index = (pending.abs() > service.gate(pending)).nonzero().flatten()
        if len(index):
            with write.pairs(index, reading=self.programming.reads) as pairs:
                left = service.serve(pairs, pending[index].to(pairs.g.device).double())
            remainder[index] = left.to(remainder.dtype).to(remainder.device)

    def features(self) -> frozenset[str]:
        return changed("programming", self.programming)

    def digital_values(self, pairs: int) -> float:
        return float(self.programming.policy in ("accumulate", "verify"))

    def steps_served(self, steps: float) -> float:
        p = self.programming
        return 0 if p.policy == "threshold" and steps < p.threshold else steps

    def why_silent(self, step: str, remedy: str) -> str:
        if (p := self.programming).policy != "threshold":
            return super().why_silent(step, remedy)
        return (
            f"the threshold policy drops all requests below {p.threshold:g} times {step}. "
            f"{remedy}, or use the accumulate policy."
        )

    def extra_repr(self) -> str:
        return self.programming.policy


class _Service:
    """The controller during one write. A step is one pulse, or one on each device of the pair."""

    def __init__(self, programming: Programming, write: Write) -> None:
        self.p, self.write, self.model = programming, write, write.crossbar.memristor
        self.paired = write.crossbar.paired
        self.pair_step = write.siemens * (2 if programming.pair == "both" else 1)
        self.weight_step = write.crossbar.gain * self.pair_step

    def gate(self, pending: Tensor) -> Tensor | float:
        """Returns the size that a pending weight change must exceed to send a pulse."""
        p = self.p
        if p.policy == "verify":
            return (p.tolerance + SLACK) * self.weight_step
        if p.policy == "threshold":
            return p.threshold * (1 - SLACK) * self.weight_step
        if self.model.levels is None:
            return 0.0
        if p.policy == "stochastic":
            index = torch.arange(len(pending), device=pending.device)
            return self.rounding(index).to(pending.dtype) * self.weight_step
        return (1 - SLACK) * self.weight_step

    def rounding(self, index: Tensor) -> Tensor:
        return uniform(fork(self.write.key, 0), index)

    def serve(self, pairs: Pairs, pending: Tensor) -> Tensor:
        """Sends the pulses for the pending weight changes, and returns the remainders to keep."""
        p, wanted = self.p, pending / self.weight_step
        if p.policy == "verify":
            everyone = torch.ones_like(wanted, dtype=torch.bool)
            miss = self.verify(pairs, pairs.g[0] - pairs.g[1] + wanted * self.pair_step, everyone)
            return miss.clamp(-p.tolerance, p.tolerance) * self.weight_step
        steps = self.quantise(wanted.abs(), pairs.index).copysign(wanted)
        recovers = p.recover and self.paired
        if recovers:
            self.recover(pairs, wanted)
        most = 2 * self.model.steps * self.model.parallel
        self.send(pairs, steps.clamp(-most, most), recovers, _REQUESTED)
        return (wanted - steps) * (self.weight_step if p.policy == "accumulate" else 0)

    def quantise(self, wanted: Tensor, index: Tensor) -> Tensor:
        p = self.p
        if p.policy == "threshold" and p.by_sign:
            return torch.ones_like(wanted)
        if self.model.levels is None:
            return wanted
        if p.policy == "threshold":
            return wanted.round().clamp(min=1)
        if p.policy == "stochastic":
            return (wanted - self.rounding(index)).ceil()
        return (wanted + SLACK).floor()

    def recover(self, pairs: Pairs, direction: Tensor) -> None:
        """If one device has reached its end while its partner has room, moves both back until they
        share that room, and then restores the weight."""
        room = self.room(pairs, direction)
        retreat = (room.sum(0) / 2 + SLACK).floor()
        saturated = (room == 0).any(0) & (retreat >= 1) & (pairs.devices.stuck == 0).all(0)
        if saturated.any():
            difference = pairs.g[0] - pairs.g[1]
            pulses = retreat.copysign(torch.where(room[0] > 0, direction, -direction))
            pairs.pulse((pulses * saturated).expand(2, -1), _RETREAT)
            self.verify(pairs, difference, saturated)

    def verify(self, pairs: Pairs, target: Tensor, active: Tensor) -> Tensor:
        """Pulses and reads until G+ - G- is near `target`. Returns the steps still missing."""
        tries, most = 0, self.p.most_tries(self.model)
        while True:
            miss = (target - (pairs.g[0] - pairs.g[1])) / self.pair_step
            has_room = self.room(pairs, miss).sum(0) > 0
            active = active & (miss.abs() > self.p.tolerance + SLACK) & has_room
            if tries >= most or not active.any():
                return miss
            steps = miss.clamp(-1, 1) if self.model.levels is None else miss.sign()
            self.send(pairs, steps * active, True, _FIRST_TRY + tries)
            tries += 1

    def send(self, pairs: Pairs, steps: Tensor, spill: bool, burst: int) -> None:
        """Sends the steps. With `spill`, pulses that a device has no room for go to its partner."""
        share = steps.expand(2, -1)
        if not self.paired:
            share = torch.stack([steps, 0 * steps])
        elif self.p.pair == "one":
            negative = random_bits(fork(self.write.key, 2 * burst + 2), pairs.index) < 0
            first = steps
            if spill:
                room = self.room(pairs, steps)
                fits = (torch.where(negative, room[1], room[0]) - SLACK).ceil().clamp(min=0)
                first = steps.clamp(-fits, fits)
            share = torch.where(torch.stack([~negative, negative]), first, steps - first)
        pairs.pulse(torch.stack([share[0], -share[1]]), burst)

    def room(self, pairs: Pairs, direction: Tensor) -> Tensor:
        """Returns how many nominal pulses each device can still move the weight in `direction`."""
        d, rises = pairs.devices, torch.stack([direction > 0, direction < 0])
        gap = torch.where(rises, d.high - pairs.g, pairs.g - d.low)
        if not self.paired:
            gap[1] = 0
        return torch.where((gap > 1e-6 * d.high) & (d.stuck == 0), gap / self.write.siemens, 0)

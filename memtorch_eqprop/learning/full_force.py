"""Full-FORCE (DePasquale et al. 2018), in which each neuron corrects an error of its own."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, as_record, check_number
from memtorch_eqprop.learning.force import Force
from memtorch_eqprop.networks import Reservoir

MOST_VALUES = 1 << 28  # steps times units, in one call of `learn`


@dataclasses.dataclass(frozen=True)
class Teaching:
    """The settings of full-FORCE.

    Args:
        alpha: P, which all neurons share, starts as I / alpha.
        noise: The deviation of what is added to each state in each step of learning. From this the
            network learns to come back to its path.
        gain: The strength of the teacher's recurrent weights.
        drive: The strength of the target in the teacher. It must be enough to end the chaos.
        guide: The share of each neuron's recurrent input that the teacher gives while it learns.
            The paper has none, and the noise then pushes the two networks out of step.
    """

    alpha: float = 30.0
    noise: float = 0.02
    gain: float = 1.7
    drive: float = 1.0
    guide: float = 0.1

    def __post_init__(self) -> None:
        check_number("teaching.alpha", self.alpha, 1e-12, 1e12)
        check_number("teaching.noise", self.noise, 0, 1000)
        check_number("teaching.gain", self.gain, 0, 1000)
        check_number("teaching.drive", self.drive, high=1e6, positive=True)
        check_number("teaching.guide", self.guide, 0, 1)


TEACHING = Teaching()


def as_teaching(value: Teaching | Mapping[str, Any]) -> Teaching:
    return as_record("teaching", Teaching, value)


class FullForce(Force):
    """Trains each neuron to get the same input as its twin in a teacher network.

    The teacher is a fixed random reservoir that is driven by the target.

    A synapse whose pulses are too large or too small shows in its own neuron's error, and so is
    corrected. The teacher runs in software, and only during training. `learn` is that of `Force`.

    >>> rule = FullForce(Reservoir(100, init_scale=0))
    >>> rule.learn(torch.linspace(0, 30, 600).sin()[:, None]).output.shape
    torch.Size([600, 1])

    Args:
        network: What to train. It learns best from zero weights, and has no feedback.
        teaching: Its settings. The defaults suit a target whose deviation is about 1.
        every: Steps from one write to the next.
    """

    teacher: Reservoir

    def __init__(
        self, network: Reservoir, teaching: Teaching = TEACHING, *, every: int = 2
    ) -> None:
        teaching = as_teaching(teaching)
        super().__init__(network, alpha=teaching.alpha, every=every, noise=teaching.noise)
        self._guide = teaching.guide
        self._check()
        inputs, outputs = network.inputs, network.outputs
        teacher = Reservoir(
            network.units, inputs=inputs + outputs, gain=teaching.gain, memristor="ideal"
        )
        self.teacher = teacher.to(network.state)
        assert teacher.into is not None
        into = teacher.into.crossbar.weight() * (teaching.drive / math.sqrt(outputs))
        if network.into is not None:
            into[:, :inputs] = network.into.crossbar.weight()
        teacher.into.set_weight(into)
        teacher.state.copy_(network.state)

    def _check(self) -> None:
        if self.network.feedback or self.readout_only or not self.network.gain:
            raise InputError(
                "Full-FORCE trains the recurrent weights. Give it a gain above 0, and no feedback."
            )

    def _guidance(self, target: Tensor, input: Tensor, start: Tensor | None) -> dict[str, Any]:
        self._check()
        network, teacher = self.network, self.teacher
        check_number("The steps times the units", len(target) * network.units, 0, MOST_VALUES)
        teacher.step_size = network.step_size
        first = teacher.state if start is None else start.to(teacher.state)
        signals = torch.cat([input.to(first), target.to(first)], 1)
        states = torch.cat([first[None], teacher.states(signals, start=first)])
        assert teacher.into is not None
        driven = target.to(first) @ teacher.into.crossbar.weight()[:, network.inputs :].T
        own = states[:-1].tanh() @ teacher.recurrent.crossbar.weight().T
        wanted = (teacher.gain * own + driven) / network.gain
        if not wanted.square().sum().isfinite():
            raise InputError("The target is too large for the teacher. Scale it down.")
        teacher.state.copy_(states[-1])
        return {"wanted": wanted, "guide": self._guide}

"""Fits the pulses of Tiki-Taka and its relatives to the devices, and to the size of a write.

The fast array remembers a request for as long as its pulses take to cross the range. If that is too
long the weights swing, and if it is too short they hardly move.
"""

import math
from typing import NamedTuple

import torch

from memtorch_eqprop.ops.settings import Products

FEWEST_STEPS, MOST_STEPS = 15, 128  # across the range of a device that the usual rates suit
_BURSTS = 50  # across the range of a device that has more
_FINEST = 1024  # bursts across the range of a weight, or a train of 31 could hardly move it
_MOST_TERMS = 16


class Pace(NamedTuple):
    """The rates in use, and the limits that go with them. The defaults change nothing.

    Attributes:
        fast_rate, transfer_rate: As in `TikiTaka`, with bursts in place of pulses.
        fast_burst, burst: The pulses of one coincidence, on the fast array and on the weights.
        most_steps: The most bursts that a digital filter sends to a weight after one read.
        most_terms: How many terms of the largest size a long write may amount to, or 0 for any
            number. A write is long if it has over four times that many terms.
    """

    fast_rate: float
    transfer_rate: float
    fast_burst: int = 1
    burst: int = 1
    most_steps: int = 1
    most_terms: int = 0

    def size_of(self, request: Products) -> float:
        """Returns the largest element of any term, or more if there are very many terms."""
        sizes = torch.mul(*(side.abs().amax(1).cpu().double() for side in request[:2]))
        largest, most = float(sizes.max()), self.most_terms * request.groups
        long = self.is_long(len(sizes) / request.groups)
        return max(largest, float(sizes.sum()) / most) if long else largest

    def is_long(self, terms: float) -> bool:
        return 0 < 4 * self.most_terms < terms

    def fitted(self, fast_steps: int, steps: int) -> "Pace":
        """Returns the pace for a fast array and weights whose ranges have so many steps."""
        burst = math.ceil(steps / _FINEST)
        return self._replace(
            fast_burst=_per_burst(fast_steps),
            burst=burst,
            most_steps=round(_per_burst(steps) / burst),
            most_terms=_MOST_TERMS,
        )


def _per_burst(steps: int) -> int:
    return round(steps / _BURSTS) if steps > MOST_STEPS else 1

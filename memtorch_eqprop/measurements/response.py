"""The path of a device from one end of its range to the other, by formula or by table."""

from typing import NamedTuple

import numpy as np


class Response(NamedTuple):
    """`covered` and `travelled` are inverses. Both go from 0 to 1, in the ramp's direction."""

    bend: float = 0.0
    curve: np.ndarray | None = None

    def covered(self, travelled: np.ndarray) -> np.ndarray:
        """Returns the share of the range covered after this share of the pulses that cross it."""
        x = np.clip(travelled, 0, 1)
        if self.curve is not None:
            return np.interp(x, np.linspace(0, 1, len(self.curve)), self.curve)
        return np.expm1(-self.bend * x) / np.expm1(-self.bend) if self.bend else x

    def travelled(self, covered: np.ndarray) -> np.ndarray:
        x = np.clip(covered, 0, 1)
        if self.curve is not None:
            return np.interp(x, self.curve, np.linspace(0, 1, len(self.curve)))
        return -np.log1p(x * np.expm1(-self.bend)) / self.bend if self.bend else x

"""Changes a signal's sample rate."""

import math

import numpy as np
import torch
from torch import Tensor

_CROSSINGS = 6  # how often the sinc crosses zero on each side of its peak
_CUTOFF = 0.99  # as a share of the lower of the two Nyquist frequencies


def resample(signal: Tensor, rate: int, new_rate: int) -> Tensor:
    """Returns the signal at the new sample rate.

    It interpolates with a sinc under a Hann window, and takes the signal as silent beyond its ends.
    """
    if rate == new_rate:
        return signal
    from scipy.signal import resample_poly

    common = math.gcd(rate, new_rate)
    up, down = new_rate // common, rate // common
    # The filter runs at the least common multiple of the rates, where its zeros are this far apart.
    spacing = max(up, down) / _CUTOFF
    reach = math.floor(_CROSSINGS * spacing)
    x = np.arange(-reach, reach + 1) / spacing
    taps = np.sinc(x) * (1 + np.cos(np.pi * x / _CROSSINGS)) / (2 * spacing)
    result = resample_poly(signal.double().numpy(), up, down, window=taps)
    return torch.from_numpy(result).to(signal.dtype)

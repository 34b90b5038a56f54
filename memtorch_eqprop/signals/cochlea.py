"""Lyon's passive ear (Lyon 1982), with the design and constants of Slaney's Auditory Toolbox."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.elm import hear

QUALITY = 8
SPACING = 0.25  # of the channels, in bandwidths
KNEE = 1000  # Hz; bandwidths are about constant below this, and proportional above
ZERO_OFFSET = 1.5  # channels from a pole up to its zero
SHARPNESS = 5  # of a zero, relative to its pole
EMPHASIS = 300  # Hz
GAIN_CONTROLS = ((0.0032, 0.64), (0.0016, 0.16), (0.0008, 0.04), (0.0004, 0.01))  # target, seconds
SMOOTHING = 3  # frames
_GROUP = 32  # recordings of similar length that are filtered together


def _bandwidth(frequency: float) -> float:
    return math.hypot(frequency, KNEE) / QUALITY


def _sections(rate: int) -> Tensor:
    def resonance(frequency: float, quality: float) -> np.ndarray:
        angle = 2 * math.pi * frequency / rate
        s = angle * complex(-0.5 / quality, math.sqrt(1 - 0.25 / quality**2))
        return np.poly(np.exp([s, s.conjugate()])).real

    def section(
        zeros: Sequence[float] | np.ndarray, poles: np.ndarray, gain: float, at: complex
    ) -> list[float]:
        """Returns a filter's coefficients, scaled to have `gain` at `at` on the unit circle."""
        scale = gain / abs(np.polyval(zeros, at) / np.polyval(poles, at))
        return [*(scale * np.array(zeros)), *poles[1:]]

    # Channels are evenly spaced in asinh(f / KNEE), down to where a pole would stop resonating.
    top = rate / 2 - (ZERO_OFFSET - 1) * SPACING * _bandwidth(rate / 2)
    highest, lowest = math.asinh(top / KNEE), math.asinh(1 / math.sqrt(4 * QUALITY**2 - 1))
    count = int((highest - lowest) * QUALITY / SPACING)
    centres = [KNEE * math.sinh(highest - n * SPACING / QUALITY) for n in range(1, count + 1)]
    rows = [
        section([0, 1, -math.exp(-2 * math.pi * EMPHASIS / rate)], np.array([1, 0, 0]), 1, 1j),
        section([1, 0, -1], resonance(top, centres[0] / _bandwidth(centres[0])), 1, 1j),
    ]
    for n, centre in enumerate(centres):
        width = _bandwidth(centre)
        zero = centre + ZERO_OFFSET * SPACING * width
        gain = centres[max(n - 1, 0)] / centres[max(n, 1)]
        zeros, poles = resonance(zero, SHARPNESS * zero / width), resonance(centre, centre / width)
        rows.append(section(zeros, poles, gain, 1))
    return torch.tensor(rows, dtype=torch.float64)


@takes_arrays
def cochleagrams(signals: Sequence[Tensor], sample_rate: int, decimation: int = 64) -> list[Tensor]:
    """Returns, for each signal, the firing of the auditory nerve in Lyon's model of the ear.

    Each result has the shape (frames, channels), with the highest tone first.

    >>> cochleagrams([torch.randn(800)], 8000)[0].shape
    torch.Size([12, 64])

    Args:
        signals: Samples from -1 to 1, of any lengths.
        sample_rate: Samples per second.
        decimation: Samples per frame.
    """
    check_number("The sample rate", sample_rate, 1000, 192_000, whole=True)
    check_number("decimation", decimation, 2, whole=True)
    if any(signal.dim() != 1 or not signal.is_floating_point() for signal in signals):
        raise InputError("Give a list of signals, each a floating-point tensor of one dimension.")
    sections, smoothing = _sections(sample_rate), -math.expm1(-1 / (SMOOTHING * decimation))
    gains = [(target, -math.expm1(-1 / (time * sample_rate))) for target, time in GAIN_CONTROLS]
    controls = torch.tensor(gains, dtype=torch.float64)
    order = sorted(range(len(signals)), key=lambda i: len(signals[i]))
    heard: dict[int, Tensor] = {}
    for first in range(0, len(order), _GROUP):
        group = order[first : first + _GROUP]
        padded = torch.nn.utils.rnn.pad_sequence([signals[i] for i in group], batch_first=True)
        padded = torch.nn.functional.pad(padded, (0, max(decimation - padded.shape[1], 0)))
        grams = hear(padded, sections, controls, smoothing, decimation)
        for i, gram in zip(group, grams, strict=True):
            heard[i] = gram[: len(signals[i]) // decimation]
    return [heard[i] for i in range(len(signals))]

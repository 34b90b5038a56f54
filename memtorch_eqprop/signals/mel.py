"""A signal's power in bands that are evenly spaced in pitch."""

import functools

import numpy as np
import torch
from torch import Tensor

_KNEE = 700  # Hz. On HTK's mel scale, pitch is proportional to log(1 + frequency / 700).


def mel_spectrogram(signal: Tensor, rate: int, hop: int, bands: int) -> Tensor:
    """Returns the power in each band, of shape (frames, bands).

    A frame is centred on every `hop`-th sample, under a Hann window that is four hops long.
    """
    size = 4 * hop
    window = torch.hann_window(size, dtype=signal.dtype)
    spectra = torch.stft(signal, size, hop, window=window, pad_mode="constant", return_complex=True)
    return spectra.abs().square().T @ _triangles(rate, size, bands).to(signal.dtype)


@functools.cache
def _triangles(rate: int, size: int, bands: int) -> Tensor:
    """Returns the weight of each frequency in each band, of shape (frequencies, bands).

    A band is a triangle that is 1 at its own centre, and 0 at the centres of its neighbours.
    """
    top = rate // 2
    centres = np.geomspace(_KNEE, _KNEE + top, bands + 2) - _KNEE
    frequencies = np.linspace(0, top, size // 2 + 1)
    weights = [np.interp(frequencies, centres[at : at + 3], [0, 1, 0]) for at in range(bands)]
    return torch.from_numpy(np.stack(weights, 1))

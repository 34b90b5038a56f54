"""From recordings to frames, through a cache."""

import contextlib
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE, replacing
from memtorch_eqprop.data.locations import cache_folder
from memtorch_eqprop.formats.audio import read_audio
from memtorch_eqprop.signals.cochlea import cochleagrams
from memtorch_eqprop.signals.mel import mel_spectrogram

FRAMES_PER_SECOND = 125
MEL_BANDS = 40
PEAK = 0.03  # the ear model's peak input; its gain control would raise a louder recording's hiss
_VERSION = 2  # of the cached features
_AT_ONCE = 4096  # recordings


def features_of(paths: Sequence[Path], kind: str, rate: int) -> list[Tensor]:
    """Returns each file's features, of shape (frames, channels), from the cache if possible."""
    try:
        stamps = [(str(p.absolute()), (s := p.stat()).st_size, s.st_mtime_ns) for p in paths]
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Remove it.") from None
    key = hashlib.sha256(repr((_VERSION, kind, rate, stamps)).encode()).hexdigest()[:32]
    cache = cache_folder() / "features" / f"{key}.pt"
    with contextlib.suppress(Exception):  # absent or damaged, in any of torch's many ways
        frames, lengths = torch.load(cache, weights_only=True)
        return list(frames.split(lengths))

    found: dict[Path, Tensor] = {p: _read_ready(p) for p in paths if p.suffix.lower() == ".mat"}
    sounds = [path for path in paths if path not in found]
    for first in range(0, len(sounds), _AT_ONCE):
        some = sounds[first : first + _AT_ONCE]
        signals = [read_audio(path, rate) for path in some]
        found |= zip(some, analyse(signals, kind, rate), strict=True)
    for path in paths:
        if len(found[path]) == 0:
            raise InputError(f"{path} is shorter than one frame. Record it again, or remove it.")
        if found[path].shape[1] != found[paths[0]].shape[1]:
            raise InputError(f"{path} and {paths[0].name} differ in their channels. Keep one kind.")
    features = [found[path] for path in paths]
    with contextlib.suppress(OSError), replacing(cache) as file:
        torch.save((torch.cat(features), [len(part) for part in features]), file)
    return features


def analyse(signals: list[Tensor], kind: str, rate: int) -> list[Tensor]:
    """Returns each signal's features, of shape (frames, channels)."""
    hop = rate // FRAMES_PER_SECOND
    # The ear adapts to loudness only so far, and recordings differ in it for no good reason.
    signals = [signal / signal.abs().max().clamp(min=1e-9) for signal in signals]
    if kind == "lyon":
        return cochleagrams([PEAK * signal for signal in signals], rate, hop)
    bands = min(MEL_BANDS, hop)
    return [mel_spectrogram(signal, rate, hop, bands).mul(100).log1p() for signal in signals]


def _read_ready(path: Path) -> Tensor:
    """Returns a ready-made cochleagram from a MATLAB file, as the Oger toolbox stores them."""
    from scipy.io import loadmat

    try:
        if path.stat().st_size > 64 * MEGABYTE:
            raise ValueError
        stored = loadmat(path, variable_names=["spec", "data"])
        values = np.asarray(stored["spec" if "spec" in stored else "data"], np.float32)
        if values.ndim != 2 or not np.isfinite(values).all():
            raise ValueError
    except Exception:  # scipy raises many kinds, according to where the file is broken
        raise InputError(
            f"{path} is not a whole MATLAB file of up to 64 MB with a matrix 'spec' or 'data' of "
            "channels by time. Copy it again, or remove it."
        ) from None
    return torch.from_numpy(values.T.copy())

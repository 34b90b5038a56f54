"""Recordings in WAV, SPHERE and whatever else libsndfile reads."""

import re
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.formats.decoding import decode
from memtorch_eqprop.signals.resampling import resample

SUFFIXES = (".wav", ".sph", ".nist", ".wv1", ".flac", ".ogg", ".mp3", ".aif", ".aiff")
MAX_SECONDS = 60
_REMEDY = "Convert it to PCM WAV, or remove it."


def read_audio(path: Path, rate: int) -> Tensor:
    """Returns the mean of the recording's channels, resampled to `rate`."""
    try:
        with path.open("rb") as file:
            header = file.read(1024)
        if not header:
            raise InputError(f"{path} is empty. Record it again, or remove it.")
        promised = _sphere_samples(path, header)
        samples, own_rate, cut_off = decode(path, MAX_SECONDS)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except soundfile.LibsndfileError as error:
        raise InputError(f"Cannot decode {path}: {error.error_string} {_REMEDY}") from None
    if len(samples) > MAX_SECONDS * own_rate:
        raise InputError(f"{path} is longer than {MAX_SECONDS} s. Cut it into single examples.")
    if cut_off or len(samples) < promised:
        raise InputError(f"{path} is cut off after {len(samples):,} samples. Copy it again.")
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise InputError(f"{path} holds no samples, or NaN. Record it again, or remove it.")
    return resample(torch.from_numpy(samples.mean(1)), own_rate, rate)


def _sphere_samples(path: Path, header: bytes) -> int:
    """Returns how many samples a SPHERE header promises, or 0 for another kind of file."""
    if not header.startswith(b"NIST_1A"):
        return 0
    coding = re.search(rb"sample_coding -s\d+ (\S+)", header)
    if coding and coding[1] not in (b"pcm", b"ulaw", b"mu-law", b"alaw"):
        name = coding[1].decode("ascii", "replace")
        raise InputError(
            f"{path} has the coding {name}. Convert it to PCM, for example with sph2pipe."
        )
    count = re.search(rb"sample_count -i (\d+)", header)
    return int(count[1]) if count else 0

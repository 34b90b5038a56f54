"""Reads binary patterns from text, NumPy arrays or images."""

import io
import math
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE, read_bytes, read_text
from memtorch_eqprop.formats.pattern_text import parse_patterns
from memtorch_eqprop.formats.pictures import LUMA, SUFFIXES, picture_size, read_picture

MAX_PIXELS = 4096
MAX_PATTERNS = 100_000
LIMIT = 32 * MEGABYTE


def read_patterns(path: Path, shape: tuple[int, int] | None = None) -> Tensor:
    """Returns the patterns in a file or folder as -1 and +1, of shape (count, height, width).

    Without `shape`, a row of a table or array is one pattern, and a square if its length allows.
    """
    if path.is_dir():
        files = [p for p in path.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."]
        if not files:
            raise InputError(f"{path} holds no images. Put one there for each pattern.")
        values = _read_images(sorted(files, key=_naturally))
    elif path.suffix.lower() in SUFFIXES:
        values = _read_images([path])
    elif path.suffix.lower() in (".npy", ".npz"):
        values = _read_array(path)
    else:
        values = parse_patterns(read_text(path, LIMIT), path, shape is not None)

    width = values.shape[-1]
    if shape is None and values.ndim == 3:
        shape = values.shape[1], width
    elif shape is None:
        side = math.isqrt(width)
        shape = (side, side) if side**2 == width else (1, width)
    elif width not in (shape[1], math.prod(shape)) or values.size % math.prod(shape):
        raise InputError(
            f"{path} has {values.size // width} rows of {width} pixels, which do not make patterns "
            f"of {shape[0]}x{shape[1]}. Change --data.shape."
        )
    _check_size(path, values.size // math.prod(shape), math.prod(shape))
    return torch.from_numpy(np.where(values > 0, np.float32(1), -1).reshape(-1, *shape))


def _check_size(path: Path, count: int, pixels: int) -> None:
    if not 2 <= pixels <= MAX_PIXELS or count > MAX_PATTERNS:
        raise InputError(
            f"{path} holds {count:,} pattern(s) of {pixels:,} pixel(s). Use at most "
            f"{MAX_PATTERNS:,} patterns, of 2 to {MAX_PIXELS:,} pixels."
        )


def _naturally(path: Path) -> list[str]:
    """Returns a key that sorts 2.png before 10.png."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def _read_array(path: Path) -> np.ndarray:
    data = io.BytesIO(read_bytes(path, LIMIT))
    try:
        values = np.load(data, allow_pickle=False)
        if not isinstance(values, np.ndarray):
            if sum(entry.file_size for entry in values.zip.infolist()) > LIMIT:
                raise ValueError
            (values,) = values.values()
        values = np.atleast_2d(values).astype(np.float32, casting="same_kind")
    except Exception:  # the header, the archive and the compression each raise their own kinds
        raise InputError(
            f"{path} is not one whole array of numbers within {LIMIT // MEGABYTE} MB. "
            "Save it with numpy.save."
        ) from None
    if values.ndim == 4 and 1 in (values.shape[1], values.shape[3]):  # a single channel
        values = values.squeeze(1 if values.shape[1] == 1 else 3)
    if values.ndim > 3 or values.size == 0:
        raise InputError(
            f"{path} has shape {values.shape}. Use (patterns, pixels) or (patterns, height, width)."
        )
    wrong = ~np.isin(values, (-1 if (values == -1).any() else 0, 1))
    if wrong.any():
        where = np.argwhere(wrong)[0].tolist()
        raise InputError(
            f"{path} holds {values[wrong][0]:g} at {where}. Use 0/1 or -1/+1 throughout."
        )
    return values


def _read_images(paths: list[Path]) -> np.ndarray:
    """Returns the images as masks that are true at dark pixels, which stand for +1, like ink."""
    images: list[np.ndarray] = []
    for path in paths:
        size = picture_size(path)
        _check_size(path, len(paths), math.prod(size))
        grey = np.tensordot(LUMA, read_picture(path, size, scaled=False), 1)
        if images and grey.shape != images[0].shape:
            raise InputError(
                f"{path} is {grey.shape[0]}x{grey.shape[1]} pixels, but {paths[0].name} is "
                f"{images[0].shape[0]}x{images[0].shape[1]}. Give all images one size."
            )
        images.append(grey < ((grey.min() + grey.max()) / 2 if np.ptp(grey) else 0.5))
    return np.stack(images)

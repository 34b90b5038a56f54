"""What several test modules need."""

import gzip
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from memtorch_eqprop.ops.library import KERNELS

needs_kernels = pytest.mark.skipif(KERNELS.name == "reference", reason=KERNELS.reason)


def idx_bytes(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()


def write_images(folder, train=30, test=10, packed=True):
    """IDX files of noisy images whose brightest row gives the label."""
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    for split, count in (("train", train), ("t10k", test)):
        labels = random.integers(10, size=count, dtype=np.uint8)
        pixels = (random.random((count, 28, 28)) < 0.05).astype(np.uint8) * 128
        pixels[np.arange(count), 4 + 2 * labels] = 255
        for kind, array in (("images-idx3", pixels), ("labels-idx1", labels)):
            data = gzip.compress(idx_bytes(array), 1) if packed else idx_bytes(array)
            (folder / f"{split}-{kind}-ubyte{'.gz' * packed}").write_bytes(data)


def python(*arguments, executable=sys.executable, cwd=None, **variables):
    """Runs a new Python process, which must succeed."""
    command = [executable, *map(str, arguments)]
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=os.environ | variables, timeout=600
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def assert_same_state(a, b):
    assert a.keys() == b.keys()
    assert [name for name in a if not torch.equal(a[name], b[name])] == []


def step_of(crossbar):
    """The weight of one pulse on one nominal device."""
    return crossbar.max_weight / (crossbar.memristor.levels - 1)

"""What several test modules need."""

import contextlib
import csv
import gzip
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_flatten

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


def assert_near(got, wanted, share=1e-4):
    """Compares nested tensors and numbers, each within a share of its own largest value."""
    (ours, shape), (theirs, same) = tree_flatten(got), tree_flatten(wanted)
    assert shape == same
    for a, b in zip(map(torch.as_tensor, ours), map(torch.as_tensor, theirs), strict=True):
        size = float(b.detach().abs().max()) if b.is_floating_point() and b.numel() else 0
        torch.testing.assert_close(a, b, atol=share * size, rtol=0)


def step_of(crossbar):
    """The weight of one pulse on one nominal device."""
    return crossbar.max_weight / (crossbar.memristor.levels - 1)


@contextlib.contextmanager
def with_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


ARM = """:root
  order RZ RY RX TX TY TZ
:bonedata
  begin
    name upper
    direction 1 0 0
    axis 0 0 0 XYZ
    dof rx ry rz
    length 2
  end
  begin
    name lower  # a comment
    direction 1 0 0
    length 1
    axis 90 0 0 XYZ
    dof ry
  end
:hierarchy
  begin
    root upper
    upper lower
  end
"""


def write_arm(folder):
    """A skeleton and, under another name, a motion in which three channels move and one wraps."""
    (folder / "arm.asf").write_text(ARM)
    frames = (
        f"{t}\nroot 0 0 0 0 {np.cos(t / 20)} 0\n"
        f"upper 0 0 {30 * np.sin(t / 30)}\nlower {3 * t % 360}\n"
        for t in range(200)
    )
    (folder / "wave.amc").write_text("".join(frames))
    return folder / "wave.amc"


def write_words(folder, names, rate=8000, **options):
    """Recordings from {file name: class}. Each class is a tone that glides in its own way."""
    import soundfile

    random = np.random.default_rng(0)
    for name, label in names.items():
        t = np.linspace(0, 1, int(rate * random.uniform(0.15, 0.25)))
        pitch = 400 + 500 * (label % 5) + 300 * (t if label < 5 else 1 - t)
        signal = 0.5 * np.sin(2 * np.pi * pitch.cumsum() / rate) + 0.01 * random.normal(size=len(t))
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / name, signal, rate, **options)
    return folder


def write_table(path, start=0):
    rows = (f"{n / 7},{n / 3},{'ab'[n % 2]}\n" for n in range(start, start + 20))
    path.write_text("length,mass,label\n" + "".join(rows))


def write_photos(folder):
    from PIL import Image

    for n in range(12):
        (place := folder / "ab"[n % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), 20 * n).save(place / f"{n}.png")


def tiny_recipes(folder):
    """For each kind of task, the flags of a moment's run. Its data is written to `folder`, which
    must be the working directory of the run."""
    write_images(folder / "MNIST" / "raw", train=20, test=10)
    write_arm(folder)
    (folder / "two.txt").write_text("#.#\n.##\n\n#..\n##.\n")
    write_words(folder / "words", {f"word{n % 2}_{n}.wav": n % 2 for n in range(12)})
    write_table(folder / "mine.csv")
    write_photos(folder / "photos")
    np.savetxt(folder / "series.csv", np.sin(np.arange(50)))
    digits = "--data.root=. --data.validation=0"
    speech = "--data.path=words --data.frames=5 --data.validation_share=0.3"
    memory = "--data.path=two.txt --data.passes=4 --data.corruptions=1"
    reservoir = "--model.units=8 --model.dispersion_seeds=0"
    flags = {
        "mnist": f"{digits} --model.hidden=[2]",
        "mnist-conv": f"{digits} --model.channels=[2,2] --data.batch_size=5",
        "mnist-resistive": f"{digits} --model.hidden=[4] --data.batch_size=5",
        "table": "--data.path=mine.csv --model.hidden=[4] --data.batch_size=500",
        "images": "--data.path=photos --model.hidden=[4] --data.batch_size=500",
        "patterns": memory,
        "equilibria": memory,
        "oscillators": f"{memory} --model.coupling=1",
        "force-waves": f"{reservoir} --data.periods=1 --data.period=20",
        "force-motion": f"{reservoir} --data.path=wave.amc --data.frames=20",
        "force-forecast": f"{reservoir} --data.path=series.csv",
        "elm-mnist": f"{digits} --model.hidden=8",
        "elm-fsdd": f"{speech} --model.hidden=8",
    }
    return {
        name: [f"--config={name}", *own.split(), "--trainer.max_epochs=1"]
        for name, own in flags.items()
    }


def save_columns(path, columns, header=True, encoding="utf-8", **dialect):
    with Path(path).open("w", newline="", encoding=encoding) as file:
        rows = zip(*columns.values(), strict=True)
        csv.writer(file, **dialect).writerows([list(columns), *rows] if header else rows)
    return str(path)

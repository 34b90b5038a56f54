"""Draws movements as stick figures."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from memtorch_eqprop.formats.motion import Poses
from memtorch_eqprop.formats.skeleton import Skeleton

FRAME_RATE = 120  # that of the CMU database; the files do not say
_COLOURS = ("#2ca02c", "#d62728")
_VIEW = np.array([[0.8, 0], [0, 1], [-0.6, 0]])  # from the front and one side, with y up


def _sticks(skeleton: Skeleton, movements: Mapping[str, Poses]) -> np.ndarray:
    """Returns the bones as lines in a plane, of shape (movements, frames, bones, 2 ends, x and y).

    x is measured from the first movement's root, and y from its floor.
    """
    every = []
    for poses in movements.values():
        ends = skeleton.joints(poses)
        pairs = [(ends[b.parent], ends[name]) for name, b in skeleton.bones.items() if b.parent]
        every.append(np.array(pairs).transpose(2, 0, 1, 3) @ _VIEW)
    sticks = np.array(every)
    sticks[..., 0] -= sticks[0, :, :1, :1, 0]
    sticks[..., 1] -= sticks[0, ..., 1].min()
    return sticks / max(np.abs(sticks[0]).max(), 1e-9)


def strip(skeleton: Skeleton, movements: Mapping[str, Poses]) -> Figure:
    """Returns a figure with a row of eight frames for each movement.

    One of the frames is where the first movement is highest.
    """
    sticks = _sticks(skeleton, movements)
    frames = np.linspace(0, sticks.shape[1] - 1, 8).round().astype(int)
    highest = sticks[0, :, 0, 0, 1].argmax()
    frames[np.abs(frames - highest).argmin()] = highest
    figure = Figure(figsize=(11, 2.2 * len(movements)), layout="constrained")
    rows = figure.subplots(len(movements), squeeze=False).flat
    for axes, name, drawn, colour in zip(rows, movements, sticks, _COLOURS, strict=False):
        for place, frame in enumerate(frames):
            lines = list(drawn[frame] + [0.75 * place, 0])
            axes.add_collection(LineCollection(lines, colors=colour, capstyle="round"))
        axes.set(aspect="equal", xlim=(-0.5, 5.75), ylim=(0, 1.05), ylabel=name, yticks=[])
        axes.set_xticks(0.75 * np.arange(8), [f"Frame {frame + 1}" for frame in frames])
    return figure


def animation(skeleton: Skeleton, movements: Mapping[str, Poses], size: int = 300) -> bytes:
    """Returns a GIF of the movements side by side."""
    sticks = _sticks(skeleton, movements)
    stride, pictures = max(6, sticks.shape[1] // 500), []
    for frame in range(0, sticks.shape[1], stride):
        picture = Image.new("P", (size * len(movements), size), "white")
        pen = ImageDraw.Draw(picture)
        pen.line([0, 0.95 * size, picture.width, 0.95 * size], "grey")
        for place, (name, colour) in enumerate(zip(movements, _COLOURS, strict=False)):
            pen.text((place * size + 8, 8), name, "black", font_size=14)
            placed = sticks[place, frame].clip(-9, 9) * [0.85, -0.85] + [place + 0.5, 0.95]
            for stick in placed * size:
                pen.line(stick.flatten().tolist(), colour, width=3)
        pictures.append(picture)
    file, duration = io.BytesIO(), 1000 * stride // FRAME_RATE
    pictures[0].save(
        file, "GIF", save_all=True, append_images=pictures[1:], duration=duration, loop=0
    )
    return file.getvalue()

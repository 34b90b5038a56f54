"""Motions in Acclaim's AMC format."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE
from memtorch_eqprop.formats.skeleton import Skeleton, finite_numbers, words_by_line

LIMIT = 256 * MEGABYTE
Poses = dict[str, np.ndarray]  # for each bone that moves, (frames, its channels), angles in degrees


def read_motion(path: Path, skeleton: Skeleton) -> Poses:
    frames: list[dict[str, list[float]]] = []
    numbers: list[int] = []
    radians, line = skeleton.radians, 1

    def refuse(problem: str, remedy: str = "Correct the file.") -> InputError:
        return InputError(f"{path}, line {line}: {problem}. {remedy}")

    def check_frame() -> None:
        if frames and (not frames[-1] or frames[-1].keys() != frames[0].keys()):
            odd = ", ".join(sorted(frames[-1].keys() ^ frames[0].keys())[:3]) or "its bones"
            problem = f"frame {numbers[-1]} and the first frame differ in {odd}"
            raise refuse(problem, "If the file is cut off, remove that frame.")

    for line, (key, *rest) in words_by_line(path, LIMIT):  # noqa: B007 (`refuse` reads it)
        if key in (":degrees", ":radians"):
            radians = key == ":radians"
        elif key.isdecimal() and len(key) < 18 and not rest:
            check_frame()
            numbers.append(int(key))
            if len(numbers) > 1 and not 0 < numbers[-1] - numbers[-2] == numbers[1] - numbers[0]:
                raise refuse(f"frame {key} follows frame {numbers[-2]}")
            frames.append({})
        elif key.startswith(":") or (not frames and key not in skeleton.bones):
            continue  # other headers, or a title
        elif key not in skeleton.bones:
            raise refuse(f"the skeleton has no bone {key[:30]}", "Give the right --data.skeleton.")
        elif not frames or key in frames[-1]:
            raise refuse(f"a frame number is missing before this {key}")
        elif len(rest) != (wanted := len(skeleton.bones[key].channels)):
            problem = f"{key} has {len(rest)} values, but {wanted} in the skeleton"
            raise refuse(problem, "Correct the file, or give the right --data.skeleton.")
        elif rest:
            try:
                frames[-1][key] = finite_numbers(rest)
            except ValueError:
                raise refuse(f"a value of {key} is not a finite number") from None
    check_frame()
    if len(frames) < 2:
        raise refuse("the file ends before its second frame", "Give an AMC file.")
    poses = {name: np.array([frame[name] for frame in frames]) for name in frames[0]}
    if radians:
        for name, values in poses.items():
            values[:, skeleton.bones[name].is_angle] *= 180 / np.pi
    return poses


def format_motion(poses: Mapping[str, np.ndarray]) -> str:
    lines = [":FULLY-SPECIFIED", ":DEGREES"]
    for number, frame in enumerate(zip(*poses.values(), strict=True), 1):
        lines.append(str(number))
        for name, values in zip(poses, frame, strict=True):
            lines.append(" ".join([name, *(f"{value:.6g}" for value in values)]))
    return "\n".join(lines) + "\n"


def without_jumps(poses: Poses, skeleton: Skeleton) -> Poses:
    """Returns the same poses, in the angles that change least from frame to frame.

    Files wrap angles at 180 degrees, and may switch between the two triples (a, b, c) and
    (a + 180, 180 - b, c + 180) that give one rotation. A joint with fewer angles may wrap at 90
    degrees, as the CMU database's thumbs do; no body turns half way round in one frame.
    """
    smooth = {}
    for name, values in poses.items():
        which = skeleton.bones[name].is_angle
        angles = values[:, which]
        if which.sum() == 3:
            other = angles * [1, -1, 1] + 180
            kept, switched = (
                np.abs((a[1:] - angles[:-1] + 180) % 360 - 180).sum(1) for a in (angles, other)
            )
            use_other = np.cumsum([False, *(switched < kept)]) % 2 == 1
            angles = np.where(use_other[:, None], other, angles)
        smooth[name] = values.copy()
        period = 360 if which.sum() == 3 else 180
        smooth[name][:, which] = np.unwrap(angles, 135, axis=0, period=period)
    return smooth

"""Skeletons in Acclaim's ASF format, and their forward kinematics."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import MEGABYTE, read_text

_CHANNELS = ("tx", "ty", "tz", "rx", "ry", "rz", "l")


@dataclass
class Bone:
    parent: str | None = None
    channels: list[str] = field(default_factory=list)  # as a motion lists them
    direction: np.ndarray = field(default_factory=lambda: np.zeros(3))
    length: float = 0.0
    axis: np.ndarray = field(default_factory=lambda: np.zeros(3))  # degrees about x, y and z
    axis_order: str = "xyz"

    @property
    def is_angle(self) -> np.ndarray:
        return np.array([channel[0] == "r" for channel in self.channels])


@dataclass
class Skeleton:
    bones: dict[str, Bone]  # by name in lower case, parents first
    radians: bool  # whether its files give angles in radians

    def joints(self, poses: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Returns the position of each bone's far end, of shape (frames, 3).

        `poses` has each bone's channels, of shape (frames, channels), with angles in degrees.
        """
        frames = len(next(iter(poses.values())))
        ends: dict[str, np.ndarray] = {}
        turns: dict[str, Rotation] = {}
        for name, bone in self.bones.items():
            values = dict(zip(bone.channels, poses[name].T, strict=True)) if name in poses else {}
            tx, ty, tz, stretch = (values.get(c, np.zeros(frames)) for c in ("tx", "ty", "tz", "l"))
            axes = _turned([(a, bone.axis["xyz".index(a)]) for a in bone.axis_order], frames)
            moved = _turned([(c[1], angle) for c, angle in values.items() if c[0] == "r"], frames)
            turn, shift = axes * moved * axes.inv(), np.stack([tx, ty, tz], 1)
            if bone.parent is None:
                turns[name], ends[name] = turn, shift + bone.direction
            else:
                turns[name] = turns[bone.parent] * turn
                reach = turns[name].apply(np.outer(bone.length + stretch, bone.direction))
                ends[name] = ends[bone.parent] + turns[bone.parent].apply(shift) + reach
        return ends


def _turned(angles: Sequence[tuple[str, np.ndarray]], frames: int) -> Rotation:
    """Returns the result of these rotations about fixed axes, applied in their order."""
    total = Rotation.identity(frames)
    for axis, angle in angles:
        total = Rotation.from_euler(axis, np.reshape(angle, (-1, 1)), degrees=True) * total
    return total


def words_by_line(path: Path, limit: int) -> Iterator[tuple[int, list[str]]]:
    """Yields the number and lower-case words of each line that holds more than a comment."""
    for number, line in enumerate(read_text(path, limit).split("\n"), 1):
        if words := line.partition("#")[0].lower().split():
            yield number, words


def finite_numbers(words: Sequence[str]) -> list[float]:
    values = [float(word.replace(",", ".")) for word in words]
    if not all(abs(value) < 1e30 for value in values):
        raise ValueError
    return values


def read_skeleton(path: Path) -> Skeleton:
    bones = {"root": Bone(channels=list(_CHANNELS[:6]))}
    bone, section, radians, number = bones["root"], "", False, 1
    for number, (key, *rest) in words_by_line(path, MEGABYTE):
        place = f"{path}, line {number}"
        try:
            if key.startswith(":"):
                section, bone = key, bones["root"]
            elif section == ":units" and key == "angle":
                radians = rest[0].startswith("rad")
            elif section == ":bonedata" and key == "begin":
                bone = Bone()
            elif section == ":bonedata" and key == "name":
                if bones.setdefault(rest[0], bone) is not bone:
                    raise InputError(f"{place}: two bones are named {rest[0]}. Rename one.")
            elif section in (":root", ":bonedata"):
                _describe(bone, key, rest)
            elif section == ":hierarchy" and key not in ("begin", "end"):
                for name in (key, *rest):
                    if name not in bones:
                        raise InputError(f"{place}: there is no bone {name}. Add it.")
                for name in rest:
                    bones[name].parent = key
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError(f"{place}: cannot read this {key}. Correct it.") from None

    ordered = ["root"]
    for parent in ordered:
        ordered += [name for name in bones if bones[name].parent == parent and name != "root"]
    if len(bones) == 1 or len(ordered) < len(bones) or bones["root"].parent:
        raise InputError(
            f"{path}, line {number}: the file ends without a hierarchy that joins every bone to "
            "the root. Give a whole ASF file."
        )
    for bone in bones.values():
        bone.axis = np.degrees(bone.axis) if radians else bone.axis
    return Skeleton({name: bones[name] for name in ordered}, radians)


def _describe(bone: Bone, key: str, words: list[str]) -> None:
    if key in ("order", "dof"):
        if not set(words) <= set(_CHANNELS) or len(set(words)) < len(words):
            raise ValueError
        bone.channels = words
    elif key in ("direction", "position"):
        bone.direction = np.reshape(finite_numbers(words), 3)
    elif key == "length":
        (bone.length,) = finite_numbers(words)
    elif key in ("axis", "orientation"):
        if sorted(words[-1]) == ["x", "y", "z"]:
            bone.axis_order, words = words[-1], words[:-1]
        if words:
            bone.axis = np.reshape(finite_numbers(words), 3)

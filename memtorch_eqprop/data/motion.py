"""A captured movement for a reservoir to generate."""

from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.data.blocks import OneBlockData
from memtorch_eqprop.data.locations import data_root
from memtorch_eqprop.formats.motion import Poses, read_motion, without_jumps
from memtorch_eqprop.formats.skeleton import Skeleton, read_skeleton

STILL = 1e-4  # a channel whose deviation is smaller, in degrees or units of length, is constant


def moving(poses: Poses) -> np.ndarray:
    return np.concatenate(list(poses.values()), 1).std(0) > STILL


class Movement:
    """A movement's poses, and the `scores` that a network learns from them.

    `scores`, of shape (frames, channels), has the channels that move, each scaled to mean 0 and
    deviation 1.
    """

    def __init__(self, skeleton: Skeleton, poses: Poses, moves: np.ndarray | None = None) -> None:
        """`moves` is a mask of the channels that get a score. By default, those that move do."""
        self.skeleton, self.poses = skeleton, poses
        values = np.concatenate(list(poses.values()), 1)
        self._mean, self._moves = values.mean(0), moving(poses) if moves is None else moves
        self._deviation = values.std(0)[self._moves].clip(STILL)
        self.scores = torch.from_numpy((values - self._mean)[:, self._moves] / self._deviation)
        self._is_angle = np.concatenate([skeleton.bones[n].is_angle for n in poses])[self._moves]

    def poses_from(self, scores: Tensor) -> Poses:
        values = np.tile(self._mean, (len(scores), 1))
        values[:, self._moves] += scores.cpu().numpy() * self._deviation
        ends = np.cumsum([part.shape[1] for part in self.poses.values()])[:-1]
        return dict(zip(self.poses, np.split(values, ends, 1), strict=True))

    def degrees_off(self, scores: Tensor) -> float:
        """Returns the root mean square error, in degrees, of the angles that move."""
        error = ((scores.cpu() - self.scores).numpy() * self._deviation)[:, self._is_angle]
        return float(np.sqrt(np.mean(error**2))) if error.size else 0.0


class MotionData(OneBlockData):
    """Motion capture in AMC and ASF files; by default a jump from the CMU database.

    Args:
        root: Where data sets live; null for MEMTORCH_EQPROP_DATA, or else the user's cache.
        path: Your own AMC file instead.
        skeleton: Its ASF file; null to look for one beside it.
        frames: Use only the first so many; null for all.
        movements: Several AMC files instead, between which an input chooses. A bare name is also
            looked for in cmu_mocap under the root.
    """

    def __init__(
        self,
        root: str | None = None,
        path: str | None = None,
        skeleton: str | None = None,
        frames: int | None = 1100,
        movements: list[str] | None = None,
    ) -> None:
        super().__init__()
        if frames is not None:
            check_number("data.frames", frames, 2, whole=True)
        if movements is not None and (path is not None or not 0 < len(movements) <= 100):
            raise InputError("Give data.movements 1 to 100 files, or set it to null for data.path.")
        self.root, self.path, self.skeleton, self.frames = root, path, skeleton, frames
        self.movements = movements

    @cached_property
    def block(self) -> Movement | list[Movement]:
        """The movement, or a list of them if there are several."""
        paths = self._paths()
        captures = [self._read(path) for path in paths]
        layouts = [[(n, s.bones[n].channels) for n in poses] for s, poses in captures]
        for path, layout in zip(paths, layouts, strict=True):
            if layout != layouts[0]:
                raise InputError(f"{path} has other channels than {paths[0].name}. Leave one out.")
        moves = np.any([moving(poses) for _, poses in captures], 0)
        movements = [Movement(*capture, moves) for capture in captures]
        return movements if len(movements) > 1 else movements[0]

    def _paths(self) -> list[Path]:
        if self.movements is not None:
            return [find_movement(name, self.root) for name in self.movements]
        if self.path is None:
            return [find_jump(self.root, self.skeleton)]
        return [Path(self.path).expanduser()]

    def _read(self, path: Path) -> tuple[Skeleton, Poses]:
        skeleton = read_skeleton(Path(self.skeleton or _skeleton_beside(path)).expanduser())
        whole = read_motion(path, skeleton)
        poses = without_jumps({name: whole[name][: self.frames] for name in whole}, skeleton)
        if not moving(poses).any():
            raise InputError(f"Nothing moves in {path}. Use another file, or raise --data.frames.")
        return skeleton, poses

    @property
    def patterns(self) -> int:
        return len(self._paths())

    @property
    def outputs(self) -> int:
        block = self.block
        return (block[0] if isinstance(block, list) else block).scores.shape[1]


def find_movement(name: str, root: str | None) -> Path:
    folder = data_root(root) / "cmu_mocap"
    for path in (Path(name).expanduser(), folder / name):
        if path.is_file():
            return path
    raise InputError(
        f"There is no file {name}, here or in {folder}. Put it there with its skeleton, from "
        "mocap.cs.cmu.edu, or give your own files as --data.movements."
    )


def find_jump(given: str | None, skeleton: str | None = None) -> Path:
    root = data_root(given)
    for folder in (root / "cmu_mocap", root):
        if (folder / "49_02.amc").is_file() and (skeleton or (folder / "49.asf").is_file()):
            return folder / "49_02.amc"
    raise InputError(
        "The jump is missing. Get 49_02.amc and 49.asf from subject 49 at mocap.cs.cmu.edu and "
        f"put them in {root / 'cmu_mocap'}, or give fit your own motion with --data.path."
    )


def _skeleton_beside(motion: Path) -> Path:
    if not motion.is_file():
        raise InputError(f"There is no file {motion}. Give an AMC file as --data.path.")
    found = {p.stem.lower(): p for p in motion.parent.iterdir() if p.suffix.lower() == ".asf"}
    stem = motion.stem.lower()
    for name in (stem, stem.partition("_")[0], *(found if len(found) == 1 else ())):
        if name in found:
            return found[name]
    raise InputError(f"No ASF file beside {motion} goes by its name. Give --data.skeleton.")

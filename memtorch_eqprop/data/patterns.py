"""Patterns to store in an associative memory, and corrupted cues for them."""

from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from memtorch_eqprop._errors import check_choice, check_number
from memtorch_eqprop.data.blocks import BlockData, Blocks, in_parts
from memtorch_eqprop.formats.patterns import read_patterns
from memtorch_eqprop.ops.random import fork, generator

BLOCK = 1 << 18  # pixels per Lightning step
VALIDATION = 1000  # cues, at least
_BUILT_IN = {
    "glyphs": ("glyphs", 16),
    "four-glyphs": ("glyphs", 4),
    "ten-cell": ("ten-cell", 5),
    "random": (None, 16),
    "four-random": (None, 4),
}
_TRAIN, _VAL, _TEST = range(3)


class Trials(NamedTuple):
    """A block of patterns to recall. `key` seeds the random flips that corrupt them."""

    patterns: Tensor  # all that are stored, (count, pixels)
    targets: Tensor  # (trials, pixels)
    flips: float
    key: int
    batch_size: int

    def cues(self, flips: float | None = None) -> Tensor:
        """Returns the targets with each pixel flipped with probability `flips`, or the block's."""
        draw = torch.rand(self.targets.shape, generator=generator(self.key, 0)).to(self.targets)
        flipped = draw < (self.flips if flips is None else flips)
        return torch.where(flipped, -self.targets, self.targets)

    def noise(self) -> Tensor:
        """Returns a unit normal number for each pixel."""
        return torch.randn(self.targets.shape, generator=generator(self.key, 1)).to(self.targets)


class PatternData(BlockData):
    """Binary patterns. Training, validation and test each corrupt them with their own draws.

    Args:
        dataset: The built-in patterns: glyphs, four-glyphs, ten-cell, random or four-random.
        path: Your own instead: a text, CSV or NumPy file, or a folder of images. For predict, the
            corrupted patterns to restore.
        shape: The height and width of a pattern, where the file leaves them open.
        flips: The probability that a pixel of a validation or test cue is flipped.
        train_flips: The same in training.
        corruptions: Test cues for each pattern.
        passes: How often an epoch shows each pattern.
        batch_size: Patterns per weight update.
    """

    def __init__(
        self,
        dataset: Literal["glyphs", "four-glyphs", "ten-cell", "random", "four-random"] = "glyphs",
        path: str | None = None,
        shape: tuple[int, int] | None = None,
        flips: float = 0.1,
        train_flips: float = 0.1,
        corruptions: int = 1000,
        passes: int = 50,
        batch_size: int = 16,
    ) -> None:
        super().__init__()
        check_choice("data.dataset", dataset, _BUILT_IN)
        for side in shape or ():
            check_number("data.shape", side, 1, whole=True)
        check_number("data.flips", flips, 0, 1)
        check_number("data.train_flips", train_flips, 0, 1)
        check_number("data.corruptions", corruptions, 1, 10**9, whole=True)
        check_number("data.passes", passes, 1, 10**9, whole=True)
        check_number("data.batch_size", batch_size, 1, whole=True)
        self.dataset, self.path, self.given_shape = dataset, path, shape
        self.flips, self.train_flips, self.corruptions = flips, train_flips, corruptions
        self.passes, self.batch_size = passes, batch_size

    @cached_property
    def patterns(self) -> Tensor:
        """The patterns, of shape (count, height, width)."""
        if self.path is not None:
            return read_patterns(Path(self.path).expanduser(), self.given_shape)
        name, count = _BUILT_IN[self.dataset]
        if name is None:  # the same for every seed
            return 2.0 * torch.randint(2, (16, 8, 8), generator=generator(0))[:count] - 1
        path = Path(__file__).parent / "builtin" / f"{name}.txt"
        return read_patterns(path, self.given_shape)[:count]

    @property
    def shape(self) -> tuple[int, int]:
        return self.patterns.shape[1], self.patterns.shape[2]

    @property
    def count(self) -> int:
        return len(self.patterns)

    def train_dataloader(self) -> Blocks:
        def epoch(number: int) -> Blocks:
            return self._blocks(self.passes, self.train_flips, _TRAIN, number)

        return self.by_step(len(epoch(0)), lambda number, position: epoch(number).make(position))

    def in_order(self, split: str) -> Blocks:
        if split == "test":
            return self._blocks(self.corruptions, self.flips, _TEST)
        return self._blocks(min(-(-VALIDATION // self.count), self.corruptions), self.flips, _VAL)

    def predict_dataloader(self) -> Blocks:
        """Returns the cues to restore. Those from a user's file are taken as corrupted already."""
        return self._blocks(1, self.flips if self.path is None else 0, _TEST)

    def _blocks(self, repeats: int, flips: float, *stream: int) -> Blocks:
        patterns = self.patterns.flatten(1)
        size = max(BLOCK // (patterns.shape[1] * self.batch_size), 1) * self.batch_size

        def block(part: slice, position: int) -> Trials:
            index = torch.arange(part.start, part.stop) % self.count
            key = fork(self.seed, *stream, position)
            return Trials(patterns, patterns[index], flips, key, self.batch_size)

        return in_parts(repeats * self.count, size, block)

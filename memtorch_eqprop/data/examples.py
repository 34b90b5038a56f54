"""What a user's table and a user's images share: the split, the epochs and the stored state."""

import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop.data.blocks import BlockData, Blocks, in_parts
from memtorch_eqprop.data.splitting import divide, keys_of
from memtorch_eqprop.ops.random import generator

BLOCK = 6000  # examples per Lightning step, rounded to whole minibatches
EPOCH = 3000  # a smaller training split is gone through several times in an epoch
_TITLES = {"train": "training", "val": "validation", "test": "test"}


class Examples(NamedTuple):
    inputs: Tensor  # scaled, with a row for each example
    targets: Tensor  # the number of a class, or a standard score
    batch_size: int


class ExampleData(BlockData):
    """The base of the data modules that read a user's own examples.

    A subclass defines `read`, which calls `assign` unless it reads for a prediction.

    Attributes:
        encoding: How examples become inputs and targets, as plain data. It is fitted on the first
            training split, and a checkpoint keeps it.
        names: The columns that identify each example in a file of predictions.
    """

    noun: ClassVar[str]

    def __init__(
        self, path: str | None, validation_share: float, test_share: float, batch_size: int
    ) -> None:
        super().__init__()
        check_number("data.validation_share", validation_share, 0, 0.9)
        check_number("data.test_share", test_share, high=0.9, positive=True)
        check_number("data.batch_size", batch_size, 1, whole=True)
        if validation_share + test_share >= 1:
            raise InputError(
                "data.validation_share and data.test_share leave nothing to train on. Lower them."
            )
        self.path, self.batch_size = path, batch_size
        self.validation_share, self.test_share = validation_share, test_share
        self.encoding: dict[str, Any] = {}
        self.names: dict[str, Sequence[Any]] = {}
        self._origin: int | None = None  # a hash of the splits of the last training
        self._restored: int | None = None
        self._used = {"train": np.zeros(0, np.int64), "val": np.zeros(0, np.int64)}
        self._splits: dict[str, np.ndarray] = {}
        self._stage: str | None = None
        self._said: set[str] = set()

    def read(self, path: Path, stage: str) -> tuple[Tensor, Tensor]:
        """Returns the inputs and targets of all examples."""
        raise NotImplementedError

    def varied(self, block: Examples, random: torch.Generator) -> Examples:
        """Returns the block as training should see it. A subclass may add noise here."""
        return block

    def decode(self, answer: float) -> str:
        """Returns an answer as text: the class's name, or the number in the target's units."""
        if "labels" in self.encoding:
            return str(self.encoding["labels"][int(answer)])
        value, deviation = self.encoding["mean"], self.encoding["deviation"]
        value += answer * deviation
        # A target that varies little about a large mean needs more digits.
        digits = 6 + int(math.log10(max(abs(value) / (deviation or 1), 1)))
        return f"{value:.{digits}g}"

    def say(self, *lines: str) -> None:
        tell(lines, self._said)

    def fitted(self) -> dict[str, Any]:
        if not self.encoding:
            self.setup("fit")
        return self.encoding

    def setup(self, stage: str) -> None:
        if self.path is None:
            raise InputError(f"This recipe learns from your own {self.noun}. Add --data.path.")
        # One reading serves training and its scores. A prediction also takes unlabelled examples.
        if self._stage != stage and not (self._stage == "fit" and stage in ("validate", "test")):
            self._inputs, self._targets = self.read(Path(self.path).expanduser(), stage)
            self._stage = stage
        if stage in ("fit", "validate"):
            self.expect_validation(len(self._splits["val"]), stage)

    def assign(
        self, keys: np.ndarray, strata: np.ndarray, stage: str, given: np.ndarray | None = None
    ) -> np.ndarray:
        """Splits the examples, and returns the places of those to train on.

        Args:
            keys: A hash of each example, from `keys_of`.
            strata: Each split gets its share of the examples that have the same value here.
            given: The split of each example, where the user has made one.
        """
        names = np.full(len(keys), "train") if given is None else given.astype("U5")
        shares = [
            0 if (names == name).any() else share
            for name, share in (("val", self.validation_share), ("test", self.test_share))
        ]
        pool = names == "train"
        names[pool] = divide(keys[pool], strata[pool], *shares)
        self._splits = {name: np.flatnonzero(names == name) for name in _TITLES}
        summary = b"|".join(np.sort(keys[places]).tobytes() for places in self._splits.values())
        origin, trains = int(keys_of([summary])[0]), stage == "fit" or self._origin is None
        scored = "val" if stage == "validate" else "test"
        if origin != self._origin:
            if not trains:
                own = given is not None and (given == scored).any()
                whole = self._splits[scored] if own else np.arange(len(keys))
                self._splits = {name: whole[: None if name == scored else 0] for name in _TITLES}
            self._leave_out_used(keys)
        if not len(self._splits[scored]) and (scored == "test" or origin != self._origin):
            raise InputError(
                f"{self.path} has too few {self.noun} to hold any out. Add more of them."
                if self._origin is None
                else f"All {self.noun} in {self.path} were used in training, so a score would "
                "mislead. Give others, or use predict."
            )
        if trains:
            self._origin = origin
            self._used = {n: np.union1d(k, keys[self._splits[n]]) for n, k in self._used.items()}
        shown = [n for n in _TITLES if len(self._splits[n])] if trains else [scored]
        counts = ", ".join(f"{len(self._splits[name]):,} for {_TITLES[name]}" for name in shown)
        self.say(f"{self.noun.capitalize()}: {counts}.")
        if copies := np.isin(keys[self._splits["test"]], self._used["train"]).sum():
            self.say(f"{copies:,} of the test {self.noun} are copies of training {self.noun}.")
        return self._splits["train"]

    def _leave_out_used(self, keys: np.ndarray) -> None:
        for name, earlier in (("val", ["train"]), ("test", ["train", "val"])):
            places = self._splits[name]
            used = np.isin(keys[places], np.concatenate([self._used[n] for n in earlier]))
            self._splits[name] = places[~used]
            if used.any():
                self.say(
                    f"Left out of the {_TITLES[name]}: {used.sum():,} {self.noun} that the "
                    "checkpoint was trained or validated on."
                )

    def train_dataloader(self) -> Blocks:
        places = torch.from_numpy(self._splits["train"])
        size = max(BLOCK // self.batch_size, 1) * self.batch_size

        def block(index: Tensor, epoch: int, position: int) -> Examples:
            return self.varied(self._block(places[index]), generator(self.seed, epoch, position))

        return self.shuffled(len(places), size, block, passes=-(-EPOCH // len(places)))

    def in_order(self, split: str) -> Blocks:
        places = torch.from_numpy(self._splits[split])
        return in_parts(len(places), BLOCK, lambda part, _: self._block(places[part]))

    def predict_dataloader(self) -> Blocks:
        places = torch.arange(len(self._inputs))
        return in_parts(len(places), BLOCK, lambda part, _: self._block(places[part]))

    def _block(self, places: Tensor) -> Examples:
        return Examples(self._inputs[places], self._targets[places], self.batch_size)

    def state_dict(self) -> dict[str, Any]:
        used = {name: torch.from_numpy(keys) for name, keys in self._used.items()}
        own = {"encoding": self.encoding, "origin": self._origin, "used": used}
        return super().state_dict() | own

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if self._restored == state_dict["origin"] and self.encoding == state_dict["encoding"]:
            return
        self.encoding = state_dict["encoding"]
        self._origin = self._restored = state_dict["origin"]
        self._used = {name: keys.cpu().numpy() for name, keys in state_dict["used"].items()}
        if stage := self._stage:  # Lightning sets the data up before it loads a checkpoint
            self._stage = None
            self.setup(stage)


def tell(lines: Iterable[str], said: set[str]) -> None:
    """Prints the lines that are not among those `said`, and adds them."""
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        if line not in said:
            rank_zero_only(print)(line.encode(encoding, "backslashreplace").decode(encoding))
        said.add(line)

"""How long the trials of each round train, and the settings that shorten a recipe to that."""

import math
from typing import NamedTuple

_MOST_EPOCHS = 12  # in a shortened run, since each epoch has some overhead


class Length(NamedTuple):
    """How long a recipe trains.

    Attributes:
        epochs: The number of epochs.
        blocks: The number of Lightning's batches in an epoch.
        decay: What the rates are multiplied by after each epoch, if the task has that setting.
    """

    epochs: int
    blocks: int
    decay: float | None

    @property
    def total(self) -> int:
        return self.epochs * self.blocks

    def rounds(self, effort: float) -> list[int]:
        """Returns the blocks of each round, which trains three times as long as the one before."""
        first = effort * max(min(4, self.total / 3), self.total / 60)
        lengths = (math.ceil(first * 3**number) for number in range(3))
        return sorted({self.total if 2 * blocks > self.total else blocks for blocks in lengths})

    def shortened(self, blocks: int) -> dict[str, int | str]:
        """Returns the settings that shorten the run to this many blocks.

        The learning rates fall as far as in the whole run, but sooner.
        """
        epochs = self.epochs
        if blocks < self.total:
            epochs = min(epochs, max(min(blocks, _MOST_EPOCHS), math.ceil(blocks / self.blocks)))
        changes: dict[str, int | str] = {
            "trainer.max_epochs": epochs,
            "trainer.max_steps": -1,
            "trainer.limit_train_batches": min(math.ceil(blocks / epochs), self.blocks),
        }
        if self.decay is not None and 1 < epochs < self.epochs:
            changes["model.decay"] = f"{self.decay ** ((self.epochs - 1) / (epochs - 1)):.6g}"
        return changes

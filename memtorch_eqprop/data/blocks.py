"""Serves data in blocks of many minibatches.

Lightning's overhead for a step exceeds the work of one minibatch, so each step carries a block.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.ops.precision import moved
from memtorch_eqprop.ops.random import generator, new_seed


class Blocks:
    """A loader of `length` blocks, each made by `make(position)` when it is asked for."""

    def __init__(
        self, length: int, make: Callable[[int], Any], first: Callable[[], Any] | None = None
    ) -> None:
        """`first` makes the first block of a loader that otherwise needs a trainer."""
        self.length, self.make, self.first = length, make, first or (lambda: make(0))

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return map(self.make, range(self.length))


def in_parts(count: int, size: int, make: Callable[[slice, int], Any]) -> Blocks:
    """Returns a loader of `count` examples, `size` at a time, from `make(slice, position)`."""
    return Blocks(-(-count // size), lambda n: make(slice(n * size, min((n + 1) * size, count)), n))


class BlockData(LightningDataModule):
    """Data whose every training block follows from a seed and the trainer's step alone.

    A resumed run therefore sees exactly what an unbroken one would, even in mid epoch.
    """

    def __init__(self) -> None:
        super().__init__()
        self.seed = int(new_seed())

    def by_step(self, per_epoch: int, make: Callable[[int, int], Any]) -> Blocks:
        """Returns a training loader whose blocks come from `make(epoch, position in epoch)`."""
        repeats = getattr(self.trainer, "overfit_batches", 0)  # the same blocks in every epoch

        def block(_: int) -> Any:
            assert self.trainer is not None
            if repeats:
                return make(0, self.trainer.global_step % int(self.trainer.num_training_batches))
            return make(*divmod(self.trainer.global_step, per_epoch))

        return Blocks(per_epoch, block, lambda: make(0, 0))

    def shuffled(
        self, count: int, size: int, make: Callable[[Tensor, int, int], Any], passes: int = 1
    ) -> Blocks:
        """Returns a training loader of `count` examples, in a new order for each pass of an epoch.

        Its blocks come from `make(the indices of up to size examples, epoch, position in epoch)`.
        """

        @lru_cache(maxsize=1)
        def indices(seed: int, epoch: int) -> tuple[Tensor, ...]:
            random = generator(seed, epoch)
            orders = [torch.randperm(count, generator=random) for _ in range(passes)]
            return torch.cat(orders).split(size)

        def block(epoch: int, position: int) -> Any:
            return make(indices(self.seed, epoch)[position], epoch, position)

        return self.by_step(-(-passes * count // size), block)

    def in_order(self, split: str) -> Blocks:
        """Returns the loader of val or test."""
        raise NotImplementedError

    def val_dataloader(self) -> Blocks:
        return self.in_order("val")

    def test_dataloader(self) -> Blocks:
        return self.in_order("test")

    def predict_dataloader(self) -> Blocks:
        return self.test_dataloader()

    def expect_validation(self, examples: int, stage: str) -> None:
        if examples == 0 and stage == "validate":
            raise InputError("This run holds out no examples for validation. Use test.")
        if examples == 0 and self.trainer is not None:
            self.trainer.limit_val_batches = 0

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]


class OneBlockData(LightningDataModule):
    """Data that is a single sequence, served whole once an epoch."""

    @property
    def block(self) -> Any:
        raise NotImplementedError

    def train_dataloader(self) -> Blocks:
        return Blocks(1, lambda _: self.block)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if not hasattr(batch, "_make"):  # no named tuple
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        return batch._make(moved(x, device) if isinstance(x, Tensor) else x for x in batch)

    val_dataloader = test_dataloader = predict_dataloader = train_dataloader

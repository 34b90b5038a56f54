"""A task of your own, with its data, score and search space: EqProp tells two spirals apart.

memtorch-eqprop fit --model examples.spirals_task.Spirals --trainer.max_epochs 20
"""

from typing import Any

import torch
from torch.utils.data import DataLoader, TensorDataset

from memtorch_eqprop import EqProp, HopfieldNetwork
from memtorch_eqprop.tasks import Score, Search, Task


def spirals(seed: int, count: int = 1000) -> DataLoader:
    random, labels = torch.Generator().manual_seed(seed), torch.arange(count) % 2
    radius = 0.5 + 3 * torch.rand(count, generator=random)
    angle = 1.3 * radius + torch.pi * labels
    points = radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1)
    return DataLoader(TensorDataset(points, labels), batch_size=20)


class Spirals(Task):
    """Each argument becomes a flag, such as --model.hidden. `assess` varies the last two."""

    scored_by = (Score("miss", "lower", chance=0.5, unit="%"),)

    def __init__(
        self, hidden: int = 128, rate: float = 0.1, memristor: Any = "tbfe", programming: Any = None
    ) -> None:
        super().__init__()
        programming = programming or "accumulate"
        network = HopfieldNetwork([2, hidden, 2], memristor=memristor, programming=programming)
        self.rule, self.rate = EqProp(network), rate

    def configure_search(self, search: Search) -> None:
        search.between("model.rate", 0.01, 0.3)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), self.rate)

    def training_step(self, batch: list[torch.Tensor]) -> None:
        self.descend(self.rule, batch[0], torch.eye(2)[batch[1]].to(batch[0]))

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        name = "test/miss" if self.trainer.testing else "val/miss"
        self.log_mean(name, self.rule.network(batch[0]).argmax(1) != batch[1])

    test_step = validation_step

    def train_dataloader(self) -> DataLoader:
        return spirals(seed=0)

    def val_dataloader(self) -> DataLoader:
        return spirals(seed=2, count=200)

    def test_dataloader(self) -> DataLoader:
        return spirals(seed=1)

"""What the three associative memories share: training on cues, and scoring exact recall."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._files import replacing, write_text
from memtorch_eqprop.crossbar import Reading
from memtorch_eqprop.data.patterns import Trials
from memtorch_eqprop.drawing import figures
from memtorch_eqprop.formats.pattern_text import format_grids
from memtorch_eqprop.learning.training import train
from memtorch_eqprop.networks import Relaxation
from memtorch_eqprop.networks.recurrent import RecurrentNetwork
from memtorch_eqprop.ops.random import fork
from memtorch_eqprop.tasks import batches
from memtorch_eqprop.tasks.annotations import Device
from memtorch_eqprop.tasks.checkpoint import arguments_in
from memtorch_eqprop.tasks.rates import Schedule
from memtorch_eqprop.tasks.scores import ACCURACY, COST, RESIDUAL, Score
from memtorch_eqprop.tasks.search import Search
from memtorch_eqprop.tasks.task import SPLITS, Task, each
from memtorch_eqprop.tasks.twin import TwinTask

SHOWN = 16  # patterns in a picture
FLIPS = 0.1  # the probability of flipping each pixel of a pattern from a DataLoader


class Prescribed(nn.Module):
    """Stands in for a learning rule where a formula gives the weights from the patterns."""

    def __init__(self, network: RecurrentNetwork, formula: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.network, self.formula = network, formula


class MemoryTask(TwinTask[RecurrentNetwork]):
    """The base of the associative memories, which restore a pattern from a corrupted cue.

    A subclass calls `assemble`, and says in `encode` how a cue enters its network.

    It takes batches of patterns of -1 and +1, and corrupts them itself, except to predict.
    """

    from_data: ClassVar[tuple[str, ...]] = ("shape", "count")
    scored_by: tuple[Score, ...] = (ACCURACY, COST, RESIDUAL, Score("unsettled", "lower"))
    acts_only_in: ClassVar = {
        "fit": ("learning_rate", "decay", "nudge", "start_scale"),
        "test": ("mu", "coupling"),
        "start": ("init_scale", "gain"),
    }
    reported = (
        *Task.reported,
        *each(SPLITS, "accuracy", "cost", "residual", "unsettled"),
        "test/bound",
    )

    def assemble(
        self,
        build: Callable[..., RecurrentNetwork],
        make_rule: Callable[[Any], nn.Module],
        memristor: Device,
        reading: Reading,
    ) -> None:
        """Makes the network with `build(memristor=, reading=)`, and its rule with `make_rule`."""
        given = self.hparams
        check_number("learning_rate", given["learning_rate"], 0)
        check_number("decay", given["decay"], 0, 1)
        self.shape = tuple(given["shape"])
        devices = {"memristor": memristor, "reading": reading}
        self.rule = make_rule(build(**devices if given["in_situ"] else {"memristor": "ideal"}))
        self.written = None if given["in_situ"] else build(**devices)
        self.pictures: dict[str, Tensor] = {}
        self.one_epoch = isinstance(self.rule, Prescribed)

    def learners(self) -> list[Any]:
        return [self.rule]

    def schedule(self) -> Schedule | None:
        if isinstance(self.rule, Prescribed):
            return None
        layers = [rule.network.layer for rule in self.learners()]
        rates = [self.hparams["learning_rate"]] * len(layers)
        return Schedule(layers, rates, self.hparams["decay"])

    def configure_search(self, search: Search) -> None:
        if self.one_epoch:
            search.near(gain=4, input_scale=3)
        else:
            search.near(learning_rate=8, input_scale=2)
        if self.hparams["rule"] == "eqprop":
            search.near(nudge=3)
        self.search_max_weight(search)

    def encode(self, cues: Tensor, noise: Tensor) -> Tensor:
        """Returns the network's input for these cues. `noise` is unit normal, one per pixel."""
        return cues

    def goal(self, targets: Tensor) -> Tensor:
        """Returns the output that stands for these patterns."""
        return targets

    def lesson(self, block: Trials) -> tuple[Tensor, Tensor]:
        """Returns the inputs to train on, and the states to start from."""
        inputs = self.encode(block.cues(), block.noise())
        return inputs, self.network.initial(inputs)

    def decode(self, output: Tensor) -> Tensor:
        return torch.where(output[:, : self.network.units] > 0, 1, -1).to(output)

    def forward(self, cues: Tensor) -> Tensor:
        """Returns the patterns that these cues recall, as -1 and +1 in the same shape."""
        flat = cues.flatten(1).to(self.dtype)
        noise = torch.randn(flat.shape, generator=torch.Generator().manual_seed(0)).to(flat)
        return self.decode(self.network(self.encode(flat, noise))).view_as(cues)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Trials:
        if isinstance(batch, Trials):
            return batch
        trainer, wanted = self.trainer, f"patterns of {self.network.units} pixels, each -1 or +1"
        (patterns,) = batches.tensors(self, batch, wanted, 1)
        patterns = patterns.reshape(len(patterns), -1).to(self.dtype)
        if patterns.shape[1] != self.network.units:
            raise batches.refusal(self, wanted, batch)
        if (patterns.abs() != 1).any():
            raise InputError("Each pixel must be -1 or +1. From 0 and 1, take 2 * patterns - 1.")
        if trainer.world_size > 1:
            raise InputError("Several processes can share a PatternData, but not a DataLoader.")
        if trainer.testing or isinstance(self.rule, Prescribed):
            batches.require_one_batch(self, "all patterns")
        key = fork(0, 1, self.global_step) if trainer.training else fork(0, 0)
        return Trials(patterns, patterns, 0 if trainer.predicting else FLIPS, key, len(patterns))

    def training_step(self, block: Trials) -> None:
        if isinstance(self.rule, Prescribed):
            layer = self.rule.network.layer
            if self.global_step == 0:
                layer.crossbar.program(self.rule.formula(block.patterns) - layer.crossbar.weight())
                layer.refresh()
            self.trainer.should_stop |= self.trainer.is_last_batch
        else:
            for rule, rate in zip(self.learners(), self.rates_in_use(), strict=True):
                free = self.teach(rule, block, self.trainer.world_size > 1, rate)
                if rule is self.rule:
                    self.score("train", block.targets, free)
        self.write_twin()
        self.count_step()

    def teach(
        self, rule: Any, block: Trials, shared: bool = False, rate: float | None = None
    ) -> Relaxation:
        """Trains on one block, and returns its free relaxation.

        Without `rate`, it uses the learning rate of the first epoch.
        """
        rate = self.hparams["learning_rate"] if rate is None else rate
        inputs, start = self.lesson(block)
        goal, rate = self.goal(block.targets), rate / rule.network.units
        output, steps, residual = train(
            rule,
            inputs,
            goal,
            batch_size=block.batch_size,
            optimizer=dict.fromkeys(rule.parameters(), rate),
            start=start,
            shared=shared,
        )
        settled = rule.network.coarsened(rule.network.solver).settled(residual)
        return Relaxation((output,), steps, residual, settled)

    def validation_step(self, block: Trials) -> None:
        free = self.network.relax(self.encode(block.cues(), block.noise()))
        self.score("val", block.targets, free)

    def test_step(self, block: Trials, position: int) -> None:
        cues = block.cues()
        free = self.network.relax(self.encode(cues, block.noise()))
        self.score("test", block.targets, free)
        self.log_mean("test/bound", nearest_recall(block, cues))
        if position == 0:
            recalled = self.decode(free.output)
            shown = {"Corrupted": cues, "Recalled": recalled, "Stored": block.targets}
            self.pictures = {name: rows[:SHOWN] for name, rows in shown.items()}

    def recalled(self, targets: Tensor, output: Tensor) -> Tensor:
        return (self.decode(output) == targets).all(1)

    def score(self, split: str, targets: Tensor, free: Relaxation) -> None:
        self.log_mean(f"{split}/accuracy", self.recalled(targets, free.output), shown=True)
        self.log_mean(f"{split}/cost", (free.output - self.goal(targets)).square().sum(1) / 2)
        self.log_mean(f"{split}/residual", free.residual)
        self.log_mean(f"{split}/unsettled", ~free.settled)

    def predict_step(self, block: Trials) -> Tensor:
        cues = block.cues()
        return torch.stack([cues, self(cues)])

    def write_predictions(self, blocks: list[Tensor], folder: Path) -> Path:
        cues, restored = torch.cat(blocks, 1).cpu().int()
        shown = {"Corrupted": cues[:SHOWN], "Restored": restored[:SHOWN]}
        with replacing(folder / "restored.png") as file:
            figures.patterns(shown, self.shape).savefig(file, format="png", dpi=120)
        rows = (",".join(map(str, row)) + "\n" for row in restored.tolist())
        write_text(folder / "restored.csv", "".join(rows))
        write_text(folder / "restored.txt", format_grids(restored.view(-1, *self.shape).numpy()))
        return folder / "restored.txt"

    def figures(self) -> dict[str, Figure]:
        drawn = {
            "recall": figures.patterns(self.pictures, self.shape),
            "conductances": figures.conductances(self.network),
        }
        if curves := self.curves("accuracy"):
            drawn["accuracy"] = figures.by_epoch(curves, "Exact recall (%)", 100)
        return drawn

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = arguments_in(checkpoint)
        height, width = stored["shape"]
        if height * width != self.network.units:
            raise InputError(
                f"The checkpoint holds patterns of {height}x{width} pixels, but those of data.path "
                f"are {self.shape[0]}x{self.shape[1]}. Use another file, or set --data.shape."
            )
        self.shape = height, width
        super().on_load_checkpoint(checkpoint)


def nearest_recall(block: Trials, cues: Tensor) -> Tensor:
    """Returns, for each cue, the chance that the nearest stored pattern is its target.

    Ties count as a random choice. No memory can do better than this.
    """
    overlap, own = cues @ block.patterns.unique(dim=0).T, (cues * block.targets).sum(1, True)
    return (overlap <= own).all(1) / (overlap == own).sum(1)

"""Classifying sequences with an extreme learning machine (Bennett, Querlioz and Klein 2017)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from memtorch_eqprop._errors import check_choice, check_number
from memtorch_eqprop._files import write_csv
from memtorch_eqprop.crossbar import Programming, usage
from memtorch_eqprop.crossbar.programming.factory import as_programming
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.idle import warn_if_set
from memtorch_eqprop.data.sequences import Sequences
from memtorch_eqprop.drawing import figures
from memtorch_eqprop.learning import Ridge, SignDelta
from memtorch_eqprop.networks import EchoStateNetwork, TemporalProjection
from memtorch_eqprop.nn import MemristiveLinear
from memtorch_eqprop.tasks import batches
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.scores import ACCURACY, TOO_COARSE, Score, dead_classes
from memtorch_eqprop.tasks.search import Search
from memtorch_eqprop.tasks.task import SPLITS, Task, each

PULSES = Programming("threshold", by_sign=True, pair="both", recover=False)
JOULES = {"TBFe": 0.077e-6, "ENODe": 0.325e-9}  # for one write, from the paper's section IV-F
# Each row: an argument, some of its values, and the arguments that have no effect under those.
_IDLE_UNDER = (
    ("network", ("none",), ("hidden",)),
    ("network", ("none", "esn"), ("integration", "share", "count_signs", "projection")),
    ("integration", ("uniform",), ("share",)),
    ("rule", ("sign-delta", "ridge"), ("margin",)),
    ("rule", ("sign-delta", "margin", "rival"), ("penalty",)),
    ("rule", ("ridge",), ("half_life",)),
)


def estimated_writes(presentations: int, hidden: int) -> int:
    """Returns the writes that the paper's Table I counts: a column of pairs for each example."""
    return presentations * hidden * 2


class SequenceClassifier(Task):
    """Fixed hidden neurons that integrate over frames, and a readout that learns by pulses.

    It takes batches of (frames, labels) or (frames, lengths, labels). The frames have the shape
    (batch, frames, channels), and a label is the number of a class, from 0.

    Args:
        shape: The usual number of frames, and the channels.
        labels: The classes' names.
        network: elm; none for the readout alone; or esn for a software echo state network.
        hidden: The number of hidden neurons.
        integration: Each takes in all frames (uniform), a random subset, or a window.
        share: The share of the frames in that subset or window.
        count_signs: Whether a neuron counts each frame's sign, or sums currents.
        projection: binary puts each device on or off at random; balanced does so with as many
            positive as negative pairs for each neuron; spread leaves all on.
        rule: sign-delta, the paper's; margin, which also pulses a class that is barely right;
            rival, which pulses only the true class and its best rival; or ridge, in software.
        margin: For the margin and rival rules, in units of what one write changes an output by.
        penalty: For ridge, relative to the features' mean sum of squares.
        half_life: The examples after which the chance of a pulse has halved; null keeps it at 1.
            The threshold policy keeps it there too.
    """

    from_data = ("shape", "labels")
    from_checkpoint = ("shape", "labels")
    fixed = ("network", "rule", "integration", "share", "projection", "labels")
    sequential = (
        "The readout learns from one example at a time, on the weights that the last one left"
    )
    scored_by = (ACCURACY,)
    acts_only_in: ClassVar = {"fit": ("margin", "penalty")}
    reported = (
        Task.reported
        + each(SPLITS, "accuracy")
        + each(("energy_sent", "energy_estimated"), *map(str.lower, JOULES))
    )
    seen: Tensor

    def __init__(
        self,
        shape: tuple[int, int] = (28, 28),
        labels: tuple[str, ...] = tuple("0123456789"),
        network: Literal["elm", "none", "esn"] = "elm",
        hidden: int = 1200,
        integration: Literal["uniform", "random", "window"] = "window",
        share: float = 0.25,
        count_signs: bool = True,
        projection: Literal["balanced", "binary", "spread"] = "balanced",
        rule: Literal["sign-delta", "margin", "rival", "ridge"] = "rival",
        margin: float = 2.0,
        penalty: float = 0.01,
        memristor: Device = "tbfe",
        programming: Scheme = PULSES,
        reading: Reading | Mapping[str, Any] = EXACT,
        half_life: float | None = None,
    ) -> None:
        super().__init__()
        check_choice("network", network, ("elm", "none", "esn"))
        check_choice("rule", rule, ("sign-delta", "margin", "rival", "ridge"))
        self.labels, (self.frames, channels) = labels, shape
        self.hidden: nn.Module | None = None
        if network == "elm":
            self.hidden = TemporalProjection(
                channels,
                hidden,
                frames=self.frames,
                integration=integration,
                share=share,
                count_signs=count_signs,
                projection=projection,
                memristor=memristor,
                reading=as_reading(reading),
            )
        elif network == "esn":
            self.hidden = EchoStateNetwork(channels, hidden)
        inputs = self.frames * channels + 1 if self.hidden is None else hidden
        readout = MemristiveLinear(
            inputs,
            len(labels),
            False,
            memristor=memristor,
            programming=as_programming(programming),
            reading=as_reading(reading),
            init_scale=0,
        )
        self.rule = (
            Ridge(readout, penalty=penalty)
            if rule == "ridge"
            else SignDelta(readout, margin=margin * (rule != "sign-delta"), rival=rule == "rival")
        )
        if half_life is not None:
            check_number("half_life", half_life, 1)
        whole = getattr(readout.crossbar.programming, "policy", None) == "threshold"
        self.half_life = None if whole else half_life
        if whole:
            reason = "under the threshold policy. Remove it, or use the stochastic one."
            warn_if_set(SequenceClassifier, "model", reason, half_life=half_life)
        self.register_buffer("seen", torch.tensor(0))
        self.one_epoch, self._unsolved = rule == "ridge", False
        for choice, values, names in _IDLE_UNDER:
            if (value := self.hparams[choice]) in values:
                reason = f"when model.{choice} is {value}. Remove it, or change that."
                idle = {name: self.hparams[name] for name in names}
                warn_if_set(SequenceClassifier, "model", reason, **idle)

    def configure_search(self, search: Search) -> None:
        given = self.hparams
        if given["rule"] == "ridge":
            search.near(penalty=100)
        elif given["rule"] != "sign-delta":
            search.near(margin=8)
        if given["network"] == "elm" and given["integration"] != "uniform":
            search.between("model.share", min(given["share"], 0.05), 1)
        if given["rule"] != "ridge" and search.value_of("model.programming.pair"):
            search.among("model.programming.pair", ["one", "both"])

    def chance_of(self, score: Score) -> float | None:
        return 1 / len(self.labels) if score == ACCURACY else score.chance

    def find_symptoms(self, metrics: Mapping[str, float]) -> dict[str, str]:
        if not hasattr(self, "confusion"):
            return {}
        cause = f"the updates are too large, or {TOO_COARSE}"
        return dead_classes(self.confusion.sum(0), self.confusion.sum(1), cause)

    def features(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        if self.hidden is not None:
            return self.hidden(frames, lengths).to(self.dtype)
        frames = nn.functional.pad(frames, (0, 0, 0, self.frames - frames.shape[1]))
        return nn.functional.pad(frames.flatten(1), (0, 1), value=1).to(self.dtype)

    def forward(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Returns a score for each class, from frames of shape (batch, frames, channels)."""
        return self.rule.readout(self.features(frames, lengths))

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Sequences:
        if isinstance(batch, Sequences):
            return batch
        channels, predicts = self.hparams["shape"][1], self.trainer.predicting
        wanted = f"frames of shape (batch, frames, {channels}), perhaps their lengths, and labels"
        frames, *rest = batches.tensors(self, batch, wanted, 1 if predicts else 2, 2, 3)
        frames = frames.squeeze(1) if frames.dim() == 4 else frames  # an image of one channel
        if frames.dim() != 3 or frames.shape[2] != channels:
            raise batches.refusal(self, wanted, batch)
        places = torch.arange(len(frames), device=frames.device)
        lengths = rest[0] if len(rest) == 2 else torch.full_like(places, frames.shape[1])
        labels = places if predicts else batches.class_numbers(rest[-1], len(self.labels))
        return Sequences(frames.to(self.dtype), lengths, labels, places)

    def training_step(self, block: Sequences) -> None:
        if self.half_life and isinstance(self.rule, SignDelta):
            self.rule.rate = 0.5 ** (int(self.seen) / self.half_life)
        output = self.rule.learn(self.features(block.frames, block.lengths), block.labels)
        self.seen += len(block.labels)
        self.count_step()
        if isinstance(self.rule, Ridge):
            self._unsolved = True
            self.trainer.should_stop |= self.trainer.is_last_batch  # a second pass adds nothing
            if self.trainer.should_stop or self.global_step == self.trainer.max_steps:
                self.conclude()
        elif output is not None and len(output):
            self.log_mean("train/accuracy", output.argmax(1) == block.labels, shown=True)

    def conclude(self) -> None:
        if isinstance(self.rule, Ridge) and self._unsolved:
            self.rule.solve()
            self._unsolved = False

    def validation_step(self, block: Sequences) -> None:
        self.log_mean("val/accuracy", self.predict_step(block)[0] == block.labels, shown=True)

    def on_test_start(self) -> None:
        self.confusion = torch.zeros(len(self.labels), len(self.labels), dtype=torch.int64)

    def test_step(self, block: Sequences) -> None:
        answers = self.predict_step(block)[0]
        self.log_mean("test/accuracy", answers == block.labels)
        self.confusion.index_put_((block.labels.cpu(), answers.cpu()), torch.tensor(1), True)

    def on_test_epoch_end(self) -> None:
        estimate = estimated_writes(int(self.seen), self.rule.readout.in_features)
        self.writes = {"sent": usage(self).pulses, "estimated": estimate}
        for kind, count in self.writes.items():
            for name, joules in JOULES.items():
                self.log(f"energy_{kind}/{name.lower()}", count * joules)

    def predict_step(self, block: Sequences) -> Tensor:
        return torch.stack([self(block.frames, block.lengths).argmax(1), block.names])

    def write_predictions(self, blocks: list[Tensor], folder: Path) -> Path:
        recordings = getattr(self.trainer.datamodule, "recordings", None)  # type: ignore[attr-defined]
        rows = [["image" if recordings is None else "file", "predicted"]]
        for answer, number in torch.cat(blocks, 1).T.tolist():
            name = str(number if recordings is None else recordings[number].path)
            rows.append([name, self.labels[answer]])
        write_csv(folder / "predictions.csv", rows)
        return folder / "predictions.csv"

    def tables(self) -> str:
        lines = ["", f"{'':18}{'Writes':>15}" + "".join(f"{f'{name} (J)':>12}" for name in JOULES)]
        for title, count in zip(("Sent", "Paper's estimate"), self.writes.values(), strict=True):
            energies = "".join(f"{count * joules:12.3g}" for joules in JOULES.values())
            lines.append(f"{title:18}{count:15,}{energies}")
        return "\n".join([*lines, ""])

    def figures(self) -> dict[str, Figure]:
        drawn = {
            "confusion": figures.confusion(self.confusion, self.labels),
            "conductances": figures.conductances(self),
        }
        if curves := self.curves("accuracy"):
            drawn["accuracy"] = figures.by_epoch(curves, "Accuracy (%)", 100)
        return drawn

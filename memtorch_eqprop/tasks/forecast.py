"""Forecasting a series with a reservoir that it drives."""

import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import write_csv
from memtorch_eqprop.crossbar.reading.settings import EXACT, Reading, as_reading
from memtorch_eqprop.data.series import Series
from memtorch_eqprop.drawing.generators import forecasts
from memtorch_eqprop.networks import Reservoir
from memtorch_eqprop.ops.precision import moved
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.generator import GeneratorTask
from memtorch_eqprop.tasks.later_files import ReadsAlike
from memtorch_eqprop.tasks.scores import NRMSE, Score
from memtorch_eqprop.tasks.search import Search

SETTLING = 100  # steps that only drive the network, or a tenth of a short series
TRENDING = 0.25  # the rise over the training part, in deviations, from which a channel has a trend
RECENT = 4  # the steps whose mean is the level of such a channel


class Forecaster(ReadsAlike, GeneratorTask):
    """A reservoir that reads a series step by step, and gives its value some steps ahead.

    It learns on the first part of a `SeriesData`. The later parts only drive it. Where the last
    value is a better guess than the mean, it forecasts the change from that value. A channel with a
    trend leaves the range that training saw, so the reservoir reads its distance from its recent
    level, and the slope is added to the forecast.

    Args:
        outputs: The channels of the series.
        horizon: How many steps ahead it forecasts.
        units: The number of neurons.
        rule: readout trains only that layer; force gives each neuron the same request too.
        in_situ: Whether each update programs the devices (online), or they are written afterwards.
        max_weight: The largest weight that a pair holds in situ; null for 6 / sqrt(density units).
        gain: The strength of the recurrent weights.
        input_scale: The strength of the weights from the series, and from a constant input.
        density: The share of the recurrent synapses that exist.
        step_size: The length of a step, in time constants.
        alpha: Least squares starts from P = I / alpha. Smaller values learn faster.
        every: Steps from one write to the next.
        noise: The deviation of what is added to each state in each step of learning.
        amplitude: The deviation that each channel is scaled to at the readout.
        dispersion_seeds: How many dispersed copies of the weights the test tries at each level.
    """

    from_data = ("outputs", "horizon")
    fixed = ("in_situ", "units", "density", "rule", "horizon", "amplitude", "input_scale")
    rules = ("readout", "force")
    scored_by = (NRMSE, Score("persistence", "lower"))
    reported = (*GeneratorTask.reported, "val/persistence", "test/persistence")
    # Four rows, with a column for each channel: the mean, the deviation, 1 if the last value is
    # added to the forecast, and the target's deviation. They are float64 numbers that are stored
    # as int64, so that casting the module to another dtype cannot round them.
    scaling: Tensor
    # Two more such rows: the slope per step, and the deviation about the level. Both are 0 for a
    # channel without a trend.
    trend: Tensor

    def __init__(
        self,
        outputs: int = 1,
        horizon: int = 1,
        units: int = 500,
        rule: Literal["readout", "force"] = "readout",
        in_situ: bool = True,
        memristor: Device = "feox-fine",
        programming: Scheme = "accumulate",
        reading: Reading | Mapping[str, Any] = EXACT,
        max_weight: float | None = None,
        gain: float = 0.9,
        input_scale: float = 0.3,
        density: float = 1.0,
        step_size: float = 0.5,
        alpha: float = 10.0,
        every: int = 1,
        noise: float = 0.0,
        amplitude: float = 0.3,
        dispersion_seeds: int = 0,
    ) -> None:
        super().__init__()
        self.horizon, reading = horizon, as_reading(reading)
        self.assemble(outputs + 1, memristor, programming, reading, input_scale=input_scale)
        self.report_idle(Forecaster)
        self.register_buffer("scaling", torch.zeros(4, outputs, dtype=torch.int64))
        self.register_buffer("trend", torch.zeros(2, outputs, dtype=torch.int64))
        self.register_state_dict_post_hook(_drop_trend)
        self.register_load_state_dict_pre_hook(_supply_trend)
        self.register_buffer("start", self.rule.network.state.clone())

    def forward(self, values: Tensor, network: Reservoir | None = None) -> Tensor:
        """Returns the forecasts for `values`, of shape (steps, channels).

        Row t forecasts step t + horizon from the rows up to t.
        """
        values = values.cpu().double()
        output = (network or self.network)(self._inputs(values), start=self.start).output[1:]
        return self._guess(values) + output.cpu() / self.hparams["amplitude"] * self._scaling()[3]

    def search_rule(self, search: Search) -> None:
        """Also starts from the calm defaults, which a noisy series needs."""
        super().search_rule(search)
        defaults, calm = inspect.signature(Forecaster).parameters, {}
        for name in ("alpha", "gain", "input_scale", "step_size"):
            key, most = f"model.{name}", 1 if name == "step_size" else math.inf
            calm[key] = defaults[name].default
            search.around(key, self.hparams[name] or calm[key], calm[key], down=2, up=2, most=most)
        search.starts.append(search.starts[0] | calm)

    def find_symptoms(self, metrics: Mapping[str, float]) -> dict[str, str]:
        split = "test" if "test/nrmse" in metrics else "val"
        own, last = metrics.get(f"{split}/nrmse", 0), metrics.get(f"{split}/persistence", math.inf)
        sign = f"{split}/nrmse is {own:.3g}, where repeating the last value scores {last:.3g}"
        return {sign: ""} if own > last else {}

    def _scaling(self) -> Tensor:
        return self.scaling.cpu().view(torch.float64)

    def _trend(self) -> Tensor:
        return self.trend.cpu().view(torch.float64)

    def _level(self, values: Tensor) -> Tensor:
        slope, spread = self._trend()
        return torch.where(spread > 0, _recent_level(values, slope), self._scaling()[0])

    def _guess(self, values: Tensor) -> Tensor:
        carries, slope = self._scaling()[2], self._trend()[0]
        return torch.where(carries > 0, values, self._level(values)) + slope * self.horizon

    def _inputs(self, values: Tensor) -> Tensor:
        """Returns the scaled inputs, with an extra row: an output is read before its input acts."""
        spread = self._trend()[1]
        scores = (values - self._level(values)) / spread.where(spread > 0, self._scaling()[1])
        return moved(nn.functional.pad(scores, (0, 1, 0, 1), value=1), self.device)

    def _fit_scaling(self, values: Tensor) -> None:
        """Sets `scaling` and `trend` from the training part, of shape (steps, channels)."""
        mean, deviation, horizon = values.mean(0), values.std(0), self.horizon
        steps = torch.arange(len(values), dtype=values.dtype) - (len(values) - 1) / 2
        slope = steps @ (values - mean) / steps.square().sum()  # by least squares
        trending = slope.abs() * len(values) > TRENDING * deviation
        slope, least = slope * trending, 1e-6 * deviation
        level, ahead = _recent_level(values, slope), values[horizon:] - slope * horizon
        spread = _rms(values - level).maximum(least) * trending
        from_last = _rms(ahead - values[:-horizon])
        from_level = torch.where(trending, _rms(ahead - level[:-horizon]), deviation)
        unit = from_last.minimum(from_level).maximum(least)
        scaling = torch.stack([mean, deviation, from_last < from_level, unit])
        self.scaling.copy_(scaling.double().view(torch.int64))
        self.trend.copy_(torch.stack([slope, spread]).double().view(torch.int64))

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Series:
        if not isinstance(batch, Series):
            raise InputError("A Forecaster splits its series in time. Give it a SeriesData.")
        if (found := batch.values.shape[1]) != (outputs := self.hparams["outputs"]):
            raise InputError(
                f"The series has {found} channels, not {outputs}. Choose them with data.channels."
            )
        return batch

    def training_step(self, block: Series) -> None:
        self.finish_step(self.teach(block))

    def teach(self, block: Series) -> Tensor:
        """Learns the training part once, and returns the errors in standard scores."""
        values = block.values[: block.validation]
        known, ahead = values[: -self.horizon], values[self.horizon :]
        if not self.scaling.any():
            self._fit_scaling(values)
        inputs, skipped = self._inputs(known), min(SETTLING, len(known) // 10)
        start = self.rule.network(inputs[: skipped + 1], start=self.start).state
        _, deviation, _, unit = self._scaling()
        target = moved((ahead - self._guess(known)) / unit, self.device)[skipped:]
        errors = self.learn(target, inputs[skipped + 1 :], start)
        return errors.cpu() * unit / deviation

    def validation_step(self, block: Series) -> None:
        self._score("val", block.values[: block.test], block.validation)

    def test_step(self, block: Series) -> None:
        values, first = block.values, block.test
        self.shown = values[first:], self._score("test", values, first)[first - self.horizon :]
        self.disperse(lambda network: self._nrmse(self(values, network), values, first))

    def _score(self, split: str, values: Tensor, first: int) -> Tensor:
        forecast = self(values)
        self.log_mean(f"{split}/nrmse", self._nrmse(forecast, values, first), shown=True)
        self.log_mean(f"{split}/persistence", self._nrmse(values, values, first))
        return forecast[: -self.horizon]

    def _nrmse(self, forecast: Tensor, values: Tensor, first: int) -> Tensor:
        """Returns the RMS error from step `first` on, in each channel's training deviations."""
        errors = forecast[first - self.horizon : -self.horizon] - values[first:]
        return (errors / self._scaling()[1]).square().mean().sqrt()[None]

    def predict_step(self, block: Series) -> Tensor:
        return self(block.values)

    def write_predictions(self, blocks: list[Tensor], folder: Path) -> Path:
        rows = [["step", *(f"forecast_{n + 1}" for n in range(blocks[0].shape[1]))]]
        for step, row in enumerate(blocks[0].tolist(), self.horizon):
            rows.append([str(step), *map(repr, row)])
        write_csv(folder / "forecast.csv", rows)
        return folder / "forecast.csv"

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The sizes are checked against the task's own state, which may not hold `trend` yet.
        state = checkpoint["state_dict"]
        trend = state.pop("trend", None)
        super().on_load_checkpoint(checkpoint)
        if trend is not None:
            state["trend"] = trend

    def figures(self) -> dict[str, Figure]:
        return super().figures() | {"forecast": forecasts(*self.shown, self.horizon)}


def _rms(errors: Tensor) -> Tensor:
    return errors.square().mean(0).sqrt()


def _recent_level(values: Tensor, slope: Tensor) -> Tensor:
    """Returns, for each step, the mean of the steps before it, carried forward along the slope."""
    line = slope * torch.arange(len(values))[:, None]
    flat = values - line
    earlier = torch.cat([flat[:1].expand(RECENT, -1), flat[:-1]])
    return earlier.unfold(0, RECENT, 1).mean(2) + line


def _drop_trend(task: Forecaster, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Leaves `trend` out of a state in which no channel has one."""
    if not task.trend.any():
        del state[f"{prefix}trend"]


def _supply_trend(task: Forecaster, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if f"{prefix}scaling" in state:
        state.setdefault(f"{prefix}trend", torch.zeros_like(task.trend))

"""What weights become on a chip that is drawn for one read, and then thrown away."""

import dataclasses
import functools

import torch
from torch import Tensor

from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.placement import written
from memtorch_eqprop.crossbar.programming.factory import Programming
from memtorch_eqprop.crossbar.reading.drift import compensation
from memtorch_eqprop.crossbar.reading.noise import read_variance
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.devices import DeviceModel, Devices, Draws, Memristor
from memtorch_eqprop.ops.torch_internals import transforming, untransformed
from memtorch_eqprop.ops.transforms import plain

AT_REST = Programming(rest="low")
_SAMPLE = 16_384  # pairs, at least, of an array whose pulses are simulated
# The fields with which program-and-verify still ends on the nearest level, if each pulse acts.
_HARMLESS = {
    *("g_min", "g_max", "levels", "polarity", "set_threshold", "reset_threshold"),
    *("set_voltage", "reset_voltage", "pulse_width", "pulse_energy", *Memristor.fields_for("read")),
}


def tight_headroom(model: DeviceModel) -> float:
    """Returns the headroom for weights that will not grow.

    It leaves room only for devices whose `g_max` is below the nominal one.
    """
    return 1 + 2 * (model.spread_of("g_max") if hasattr(model, "spread_of") else 0)


def on_new_chip(weight: Tensor, model: DeviceModel, reading: Reading) -> Tensor:
    """Returns weights of at most 1 as one read of a newly deployed chip finds them.

    It draws from torch's generator, so seeds and checkpointing work as they do for dropout. Of the
    reading, only the age, the compensation of drift and the stages on conductances count.
    """
    stages = [stage for stage in reading.stages if stage.defines("conductances")]
    reading = Reading(age=reading.age, compensate_drift=reading.compensate_drift, stages=stages)
    if weight.is_meta or (_needs_no_pulses(model) and not stages):
        return _placed(weight, model, reading)
    if transforming():
        with untransformed():
            return _sampled(plain(weight), model, reading)
    return _sampled(weight, model, reading)


def _needs_no_pulses(model: DeviceModel) -> bool:
    """Returns whether the result of a write is known without simulating its pulses."""
    if model.defines("write_error"):
        return model.parallel == 1
    return type(model) is Memristor and _is_regular(model)


@functools.lru_cache(64)
def _is_regular(m: Memristor) -> bool:
    changed = {f.name for f in dataclasses.fields(m) if getattr(m, f.name) != f.default}
    volts = m.set_voltage, m.reset_voltage
    steps = [float(m.response(v, m.set_threshold, m.reset_threshold)) for v in volts]
    return changed <= _HARMLESS and m.levels is not None and steps == [1, -1]


def _sampled(weight: Tensor, model: DeviceModel, reading: Reading) -> Tensor:
    """Programs a sample of a large array. Weights of nearly the same value then share an error.

    They are few beside the outputs, so that those of one output seldom do.
    """
    sharing = min(weight.numel() // _SAMPLE, len(weight) // 10)
    if sharing < 2 or model.half_select or reading.stages:  # whose errors depend on the place
        return _programmed(weight, model, reading)
    flat = weight.flatten()
    shuffled = torch.randperm(len(flat), device=flat.device)  # or equal weights would stay in rows
    order = shuffled[flat[shuffled].argsort()]
    sample = flat[order[::sharing], None]
    errors = (_programmed(sample, model, reading) - sample).repeat_interleave(sharing)
    return flat.index_add(0, order, errors[: len(flat)]).view(weight.shape)


def _programmed(weight: Tensor, model: DeviceModel, reading: Reading) -> Tensor:
    """Writes a crossbar as `deploy` does, and reads it."""
    blank = torch.zeros_like(weight, dtype=torch.float32, memory_format=torch.contiguous_format)
    crossbar = Crossbar(blank, model, AT_REST, reading, max_weight=tight_headroom(model))
    crossbar.set_weight(weight)
    g_pos, g_neg, gain = crossbar.read_path.sensed(crossbar)
    seen = gain * (g_pos - g_neg)
    if model.reads_noisily:
        variance = read_variance(crossbar, gain * torch.stack([g_pos, g_neg]))
        seen += variance.sqrt() * torch.randn_like(seen)
    return seen.view(weight.shape).to(weight)


def _placed(weight: Tensor, model: DeviceModel, reading: Reading) -> Tensor:
    """Puts each pair on its nearest levels, with any measured error of the write, and reads it."""
    siemens, age = (model.g_max - model.g_min) / tight_headroom(model), reading.age
    wanted = siemens * weight.flatten().float()
    random = _Anew(0, like := wanted.expand(2, -1))
    traits = {
        name: torch.as_tensor(t).to(like).expand_as(like)
        for name, t in vars(model.draw(random)).items()
    }
    g = written(model, Devices(**traits), wanted, "low", random)
    aged = model.aged(g, age, random) if age else g
    factor = compensation(torch.sub(*g), torch.sub(*aged)) if reading.compensate_drift else 1
    if model.reads_noisily:
        aged = aged * (1 + model.read_deviation(g, age) * random.normal())
    return (factor / siemens * torch.sub(*aged)).view(weight.shape).to(weight)


class _Anew(Draws):
    """Draws from torch's generator."""

    def normal(self, name: str | int | None = None) -> Tensor:
        return torch.randn_like(self._index)

    def uniform(self, name: str | int | None = None) -> Tensor:
        return torch.rand_like(self._index)

    def factor(self, spread: float, name: str | int | None = None) -> Tensor:
        return super().factor(spread, name) if spread else self._index.new_ones(())

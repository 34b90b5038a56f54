"""Warnings about settings that cannot act, and about weights that the devices do not take."""

from collections.abc import Iterator

import torch
from torch import Tensor

from memtorch_eqprop._errors import NoEffectWarning, warn
from memtorch_eqprop.crossbar.programming.base import UpdateScheme
from memtorch_eqprop.crossbar.programming.factory import Programming
from memtorch_eqprop.crossbar.reading.settings import Reading
from memtorch_eqprop.devices import DeviceModel, Memristor


def report_idle_settings(m: DeviceModel, p: Programming | UpdateScheme, r: Reading) -> None:
    """Warns of each setting that the others leave without effect."""
    for warning in (*_idle_in_reads(m, r), *_idle_in_device(m), *p.idle_settings(m)):
        warn(warning)


def _idle(setting: str, why: str) -> NoEffectWarning:
    part, name = setting.split(".")
    return NoEffectWarning(f"The {part}'s {name} has no effect{why}", setting)


def _idle_in_reads(m: DeviceModel, r: Reading) -> Iterator[NoEffectWarning]:
    steady = ", since the memristor does not drift."
    if r.age and not m.drifts:
        yield _idle("reading.age", f"{steady} Set its drift, such as to 0.05.")
    if r.compensate_drift and not m.drifts:
        yield _idle("reading.compensate_drift", steady)
    if r.tile and not (r.split or r.wire_resistance):
        why = " on perfect wires without output converters. Set wire_resistance or output_bits."
        yield _idle("reading.tile", why)
    if r.duration != Reading.duration and not r.voltage:
        why = " beyond the chip's estimated cost. To measure the energy of reads, set its voltage."
        yield _idle("reading.duration", why)
    if m.drift_spread and not m.drift:
        yield _idle("memristor.drift_spread", " without drift. Set that.")


def _idle_in_device(m: DeviceModel) -> Iterator[NoEffectWarning]:
    if m.endurance_spread and not m.endurance:
        yield _idle("memristor.endurance_spread", " without an endurance. Set that.")
    if m.ideal and type(m) is not Memristor:
        text = "has no effect, since an ideal device takes no pulses. Use a real one."
        yield NoEffectWarning(f"{type(m).__name__} {text}", "memristor")
    if not isinstance(m, Memristor) or m.ideal:
        return
    if m.overdrive_exponent != 1 and not (m.set_overdrive or m.reset_overdrive):
        why = " without set_overdrive or reset_overdrive. Set those."
        yield _idle("memristor.overdrive_exponent", why)
    ends_are_set = m.g_min_spread is not None and m.g_max_spread is not None
    remedy = "Change those, or set them to null."
    if m.spread and (ends_are_set or m.range_spread is not None) and m.step_spread is not None:
        yield _idle("memristor.spread", f" beside the spreads of its range and its step. {remedy}")
    if m.range_spread and ends_are_set:
        yield _idle("memristor.range_spread", f" beside g_min_spread and g_max_spread. {remedy}")
    for name, way in (("set_voltage", 1), ("reset_voltage", -1)):
        volts = getattr(m, name)
        with torch.device("cpu"):
            found = m.response(volts, m.set_threshold, m.reset_threshold).sign()
        if found != way:
            effect = "a nominal device the wrong way" if found else "no nominal device"
            yield NoEffectWarning(
                f"The memristor's {name} of {volts:g} V moves {effect}, since its set_threshold is "
                f"{m.set_threshold:g} V and its reset_threshold {m.reset_threshold:g} V. Change "
                "that voltage, or the thresholds.",
                f"memristor.{name}",
            )


def report_inference_model(m: DeviceModel) -> None:
    warn(
        f"{type(m).__name__} describes finished writes, and its single pulses are only assumed. "
        "Training on it says nothing of real devices. Train with noise_aware, and then deploy."
    )


def report_clipping(weight: Tensor, max_weight: float, tolerated: float = 0) -> None:
    """Warns if the devices will clip more than the share `tolerated` of these weights.

    A margin of 5% spares weights that were read from pairs with a wider range than nominal.
    """
    largest = float(weight.abs().max())
    if (
        largest > 1.05 * max_weight
        and (weight.abs() > max_weight).sum() > tolerated * weight.numel()
    ):
        warn(
            f"{int((weight.abs() > max_weight).sum()):,} of {weight.numel():,} weights exceed "
            f"max_weight {max_weight:.3g}, so the devices clip them. The largest is {largest:.3g}. "
            "Give the layer a larger max_weight, or convert a larger headroom."
        )


def report_out_of_range(g: Tensor, low: float, high: float) -> None:
    """Warns of conductances far outside the range from `low` to `high`, in siemens.

    The margins allow for the spread from device to device.
    """
    if outside := int(((g < low / 2) | (g > 2 * high)).sum()):
        warn(
            f"{outside:,} of {g.numel():,} conductances lie far outside the device's range of "
            f"{low:.3g} to {high:.3g} S, so the devices clip them. Train on this device instead."
        )


def report_shortfall(asked: Tensor, missing: Tensor, reach: float) -> None:
    """Warns if most pairs that had further to go than `reach` are still over half way off."""
    far = asked.abs() > reach
    failed = int((far & (missing.abs() > (asked.abs() / 2).clamp(min=reach))).sum())
    if 2 * failed > int(far.sum()):
        warn(
            f"Program-and-verify left {failed:,} of {asked.numel():,} weights far from their "
            "values. Check that the memristor's pulses pass its thresholds and that few devices "
            "are stuck, or allow the programming more tries."
        )

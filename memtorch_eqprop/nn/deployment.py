"""Writes a finished model to a chip that it has never seen."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, NoEffectWarning, check_number, warn
from memtorch_eqprop.crossbar import Crossbar, Programming, Reading
from memtorch_eqprop.crossbar.array import LEAST_RANGE
from memtorch_eqprop.crossbar.cost.usage import weight_arrays
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.devices.sources import as_memristor
from memtorch_eqprop.nn.calibration import calibrate
from memtorch_eqprop.nn.chip_errors import AT_REST, tight_headroom
from memtorch_eqprop.nn.conversion import Converter, converted, untie_digital
from memtorch_eqprop.nn.eligibility import KNOWN
from memtorch_eqprop.nn.module import MemristiveModule
from memtorch_eqprop.nn.noise import remembered_filter, trained_against, without_errors
from memtorch_eqprop.ops import streams
from memtorch_eqprop.ops.random import fork

_OUTLYING = 20  # times the RMS of a layer's weights


def deploy(
    model: nn.Module,
    memristor: DeviceModel | str | None = None,
    *,
    seed: int | None = None,
    reading: Reading | None = None,
    calibration: Tensor | Iterable[Any] | None = None,
    programming: Programming = AT_REST,
    filter: Callable[[str, nn.Module], bool] | None = None,
    headroom: float | None = None,
) -> nn.Module:
    """Returns a copy in eval mode, whose weights are written to newly drawn devices.

    Only the weights move. Loading a state dict would also bring back the old chip's faults. A
    module that stays digital keeps its values, even where it was tied to a layer on the chip.

    Args:
        model: A digital, noise-aware, converted or trained one. It is left as it is.
        memristor: A device model, a preset's name or a device file. By default, the one that the
            model is on or was trained against, or else tbfe.
        seed: The same one gives the same chip, at any age. By default each call gives another.
        reading: Its age, converters and the like. By default, the model's own or exact reads.
        calibration: Data from which the converters get their ranges: a tensor, a tuple of the
            model's arguments or a dict of keyword arguments, with or without labels, or a list,
            loader or generator of those.
        programming: By default, idle devices rest at their lowest conductance.
        filter: As for `convert`, if the model is digital. By default, that of `noise_aware`.
        headroom: Each layer's `max_weight` is this times its largest weight. By default it is 1,
            plus twice the spread of g_max.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"deploy takes an nn.Module, not a {type(model).__name__}.")
    with chip_number(seed):
        if not weight_arrays(model):
            device = as_memristor(memristor or trained_against(model) or "tbfe")
            chosen = remembered_filter(model) if filter is None else filter
            converter = Converter(device, programming, reading, chosen, headroom, final=True)
            chip = converted(model, converter)
        elif filter:
            raise InputError(
                "The model is on devices already, so a filter cannot act. Leave it out."
            )
        else:
            for layer in (m for m in model.modules() if isinstance(m, MemristiveModule)):
                layer.report_unsent()
            _report_digital(model)
            untie_digital(chip := without_errors(copy.deepcopy(model)))
            given = {"memristor": memristor, "reading": reading, "programming": programming}
            weights = {crossbar: crossbar.weight() for crossbar in weight_arrays(chip).values()}
            rewrite(chip, weights, headroom, **{k: v for k, v in given.items() if v is not None})
    _report_outliers(chip)
    chip.eval()
    if calibration is not None:
        calibrate(chip, calibration)
    return chip


def _report_digital(model: nn.Module) -> None:
    """Warns of digital layers in a hand-built model. `convert` has warned of those that it left."""
    converted = [m for m in model.modules() if hasattr(m, "digital_layers")]
    known = {inner for outer in converted for inner in outer.modules()}
    if names := [n for n, m in model.named_modules() if isinstance(m, KNOWN) and m not in known]:
        warn(
            f"Digital layers beside memristive ones, such as '{names[0]}', stay digital. To put "
            "them on the chip too, convert the model first.",
            stacklevel=3,
        )


def _report_outliers(chip: nn.Module) -> None:
    for name, crossbar in weight_arrays(chip).items():
        typical = float(crossbar.baseline.float().square().mean().sqrt())
        matters = crossbar.max_weight > LEAST_RANGE and crossbar.takes_pulses
        if matters and 0 < _OUTLYING * typical < crossbar.max_weight:
            warn(
                f"The largest weight of '{name}' is {crossbar.max_weight / typical:.0f} times the "
                "usual one, so most of its weights drown in the devices' errors. Keep such layers "
                "digital with a filter, or train with noise_aware.",
                stacklevel=3,
            )
            return


@contextmanager
def chip_number(seed: int | None) -> Iterator[None]:
    """Makes the devices drawn inside the block depend only on `seed`.

    Torch's generator is restored afterwards. A seed of None changes nothing.
    """
    if seed is None:
        yield
        return
    check_number("seed", seed, 0, 2**63, whole=True)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(fork(int(seed), streams.CHIPS))
        yield


def rewrite(
    model: nn.Module,
    weights: Mapping[Crossbar, Tensor],
    headroom: float | None = None,
    **settings: Any,
) -> None:
    """Gives these crossbars of the model new devices that hold the weights."""
    if headroom is not None:
        check_number("headroom", headroom, positive=True)
        if not all(crossbar.paired for crossbar in weights):
            warn(
                NoEffectWarning("headroom has no effect on a resistive network.", "headroom"),
                stacklevel=3,
            )
    for crossbar, weight in weights.items():
        device = as_memristor(settings.get("memristor", crossbar.memristor))
        limit = (headroom or tight_headroom(device)) * float(weight.abs().max())
        crossbar.replace_devices(weight, **settings, max_weight=max(limit, LEAST_RANGE))
    for layer in (m for m in model.modules() if isinstance(m, MemristiveModule)):
        layer.refresh()


def set_age(model: nn.Module, age: float) -> None:
    for crossbar in weight_arrays(model).values():
        if crossbar.memristor.drifts:
            crossbar.reading = dataclasses.replace(crossbar.reading, age=age)

"""Describes a crossbar to the kernels that program it."""

import functools
from typing import Any

from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.ops.reading import refuse_if_averaged
from memtorch_eqprop.ops.settings import CrossbarState, PulseSettings, SchemeState
from memtorch_eqprop.ops.waiting import known


def native_state(
    crossbar: Layout, programming: Any = None, scheme: SchemeState | None = None
) -> CrossbarState:
    """Returns its tensors and settings, with those of a controller's `Programming` if given."""
    refuse_if_averaged(crossbar.seed)
    c = crossbar
    settings = pulse_settings(c.memristor, programming, c.gain, c.paired)
    tensors = c.g_pos, c.g_neg, c.remainder, c.pulses, c.tally
    return CrossbarState(*tensors, settings, known(c.seed), known(c.writes), scheme)


@functools.lru_cache(1024)
def pulse_settings(m: Memristor, programming: Any, gain: float, paired: bool) -> PulseSettings:
    """Returns the built-in device, and any `Programming`, as the kernels take them."""
    fields: Any = {n: getattr(m, n) or 0 for n in PulseSettings._fields if hasattr(m, n)}
    fields |= {f"{trait}_spread": m.spread_of(trait) for trait in ("g_min", "g_max", "step")}
    fields |= {"curve_up": m.curve_up or (), "curve_down": m.curve_down or ()}
    fields |= {"whole_pulses": m.levels is not None, "unipolar": m.polarity == "unipolar"}
    fields |= programming.for_kernels(m, paired) if programming else {}
    return PulseSettings(**fields, gain=gain, single=not paired)

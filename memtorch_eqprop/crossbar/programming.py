"""How a controller turns requested weight changes into pulses."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from memtorch_eqprop._errors import check_choice, check_number
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.ops.settings import PulseSettings

POLICIES = ("accumulate", "stochastic", "threshold", "verify")  # as numbered in ops/settings.py
CONTINUOUS_STEPS = 1024  # a full pulse moves a continuous device by this share of its range


@dataclass(frozen=True)
class Programming:
    """How requests become pulses. A step is the weight change of one pulse on a nominal device.

    Args:
        policy: accumulate sends whole steps and keeps the remainder; stochastic rounds at random;
            threshold drops small requests; verify pulses and reads until it is close.
        pair: Whether a write moves one device of the pair, chosen at random, or both.
        recover: Whether a pair with one device at the end of its range is moved back.
        threshold: The smallest request that the threshold policy serves, in steps.
        by_sign: Whether the threshold policy sends one step however large the request.
        tolerance: How close a verified write must come, in steps.
        tries: The most reads in a verified write, or null for three per level.
    """

    policy: Literal["accumulate", "stochastic", "threshold", "verify"] = "accumulate"
    _: dataclasses.KW_ONLY
    pair: Literal["one", "both"] = "one"
    recover: bool = True
    threshold: float = 0.5
    by_sign: bool = False
    tolerance: float = 0.5
    tries: int | None = None

    def __post_init__(self) -> None:
        check_choice("programming policy", self.policy, POLICIES)
        check_choice("pair", self.pair, ("one", "both"))
        check_number("threshold", self.threshold, 0)
        check_number("tolerance", self.tolerance, 0)
        if self.tries is not None:
            check_number("tries", self.tries, 1, 1_000_000, whole=True)


def as_programming(value: Programming | str | Mapping[str, Any]) -> Programming:
    """From itself, a policy's name or its fields."""
    if isinstance(value, Programming):
        return value
    fields = dict(value) if isinstance(value, Mapping) else {"policy": value}
    for name in fields:
        check_choice("programming field", name, (f.name for f in dataclasses.fields(Programming)))
    return Programming(**fields)


@functools.lru_cache(1024)
def pulse_settings(m: Memristor, p: Programming, gain: float) -> PulseSettings:
    steps = CONTINUOUS_STEPS if m.levels is None else m.levels - 1
    return PulseSettings(
        g_min=m.g_min,
        g_max=m.g_max,
        steps=steps,
        whole_pulses=m.levels is not None,
        unipolar=m.polarity == "unipolar",
        set_threshold=m.set_threshold,
        reset_threshold=m.reset_threshold,
        set_voltage=m.set_voltage,
        reset_voltage=m.reset_voltage,
        nonlinearity_up=m.nonlinearity_up,
        nonlinearity_down=m.nonlinearity_down,
        asymmetry=m.asymmetry,
        range_spread=m.spread if m.range_spread is None else m.range_spread,
        step_spread=m.spread if m.step_spread is None else m.step_spread,
        threshold_spread=m.threshold_spread,
        cycle_noise=m.cycle_noise,
        stuck_low=m.stuck_low,
        stuck_high=m.stuck_high,
        gain=gain,
        policy=POLICIES.index(p.policy),
        both=p.pair == "both",
        recover=p.recover,
        threshold=p.threshold,
        by_sign=p.by_sign,
        tolerance=p.tolerance,
        tries=p.tries or 3 * (steps + 1),
        curve_up=m.curve_up or (),
        curve_down=m.curve_down or (),
    )

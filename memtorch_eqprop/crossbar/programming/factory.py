"""How a controller turns requested weight changes into pulses."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from memtorch_eqprop._classes import find_class, is_reference, unpack
from memtorch_eqprop._errors import InputError, check_choice, check_number
from memtorch_eqprop.crossbar.programming.base import UpdateScheme
from memtorch_eqprop.devices import DeviceModel, Memristor
from memtorch_eqprop.ops.settings import PulseSettings

POLICIES = ("accumulate", "stochastic", "threshold", "verify")  # as cpp_ext numbers them
# The schemes that have classes of their own. Checkpoints and configs hold these paths.
SCHEMES = {
    "pulse-trains": "memtorch_eqprop.crossbar.trains.PulseTrains",
    "potentiate-only": "memtorch_eqprop.crossbar.trains.PotentiateOnly",
    "tiki-taka": "memtorch_eqprop.crossbar.transfer.TikiTaka",
    "tiki-taka-v2": "memtorch_eqprop.crossbar.transfer.TikiTakaV2",
    "agad": "memtorch_eqprop.crossbar.transfer.Agad",
}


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
        rest: Where the pairs of a new array sit: about the middle of the range, which leaves room
            to learn, or with one device low, which is quieter and cheaper to read.
    """

    policy: Literal["accumulate", "stochastic", "threshold", "verify"] = "accumulate"
    _: dataclasses.KW_ONLY
    pair: Literal["one", "both"] = "one"
    recover: bool = True
    threshold: float = 0.5
    by_sign: bool = False
    tolerance: float = 0.5
    tries: int | None = None
    rest: Literal["middle", "low"] = "middle"

    def __post_init__(self) -> None:
        if self.policy in SCHEMES:
            raise InputError(
                f"{self.policy} has settings of its own. Give programming='{self.policy}', or an "
                f"instance of memtorch_eqprop.crossbar.{SCHEMES[self.policy].rpartition('.')[2]}."
            )
        check_choice("programming policy", self.policy, (*POLICIES, *SCHEMES))
        check_choice("pair", self.pair, ("one", "both"))
        check_choice("rest", self.rest, ("middle", "low"))
        check_number("threshold", self.threshold, 0)
        check_number("tolerance", self.tolerance, 0)
        if self.tries is not None:
            check_number("tries", self.tries, 1, 1_000_000, whole=True)

    @property
    def reads(self) -> bool:
        """Whether the controller reads the pairs that it pulses."""
        return self.policy == "verify" or self.recover

    def most_tries(self, model: DeviceModel) -> int:
        """Returns the most reads that a verified write may take on this device."""
        return self.tries or 3 * (model.steps + 1) * model.parallel


def as_programming(
    value: Programming | UpdateScheme | str | Mapping[str, Any],
) -> Programming | UpdateScheme:
    """Returns a `Programming` or a scheme from an instance, a name, fields or a `class_path`."""
    if isinstance(value, Programming | UpdateScheme):
        return value
    if isinstance(value, Mapping) and is_reference(value):
        path, arguments = unpack(value)
        return find_class(path, UpdateScheme)(**arguments)
    fields = dict(value) if isinstance(value, Mapping) else {"policy": value}
    if isinstance(name := fields.get("policy"), str) and name in SCHEMES:
        kind = find_class(SCHEMES[fields.pop("policy")], UpdateScheme)
        for name in fields:
            check_choice("programming field", name, inspect.signature(kind).parameters)
        return kind(**fields)
    for name in fields:
        check_choice("programming field", name, (f.name for f in dataclasses.fields(Programming)))
    return Programming(**fields)


@functools.lru_cache(1024)
def pulse_settings(m: Memristor, p: Programming, gain: float, paired: bool) -> PulseSettings:
    """Returns the built-in device and controller as the kernels take them."""
    return PulseSettings(
        g_min=m.g_min,
        g_max=m.g_max,
        steps=m.steps,
        whole_pulses=m.levels is not None,
        unipolar=m.polarity == "unipolar",
        set_threshold=m.set_threshold,
        reset_threshold=m.reset_threshold,
        set_voltage=m.set_voltage,
        reset_voltage=m.reset_voltage,
        nonlinearity_up=m.nonlinearity_up,
        nonlinearity_down=m.nonlinearity_down,
        asymmetry=m.asymmetry,
        g_min_spread=m.spread_of("g_min"),
        g_max_spread=m.spread_of("g_max"),
        step_spread=m.spread_of("step"),
        threshold_spread=m.threshold_spread,
        cycle_noise=m.cycle_noise,
        range_noise=m.range_noise,
        stuck_low=m.stuck_low,
        stuck_high=m.stuck_high,
        set_overdrive=m.set_overdrive or 0,
        reset_overdrive=m.reset_overdrive or 0,
        overdrive_exponent=m.overdrive_exponent,
        width_factor=m.width_factor,
        abrupt_reset=m.abrupt_reset,
        endurance=m.endurance or 0,
        endurance_spread=m.endurance_spread,
        gain=gain,
        policy=POLICIES.index(p.policy),
        both=p.pair == "both",
        single=not paired,
        recover=p.recover and paired,
        threshold=p.threshold,
        by_sign=p.by_sign,
        tolerance=p.tolerance,
        tries=p.most_tries(m),
        curve_up=m.curve_up or (),
        curve_down=m.curve_down or (),
    )

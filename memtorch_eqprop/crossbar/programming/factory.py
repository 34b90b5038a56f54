"""Makes a scheme from whatever may stand for one: a name, fields, a class or a `Programming`."""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from memtorch_eqprop._classes import find_class, is_reference, path_of, unpack
from memtorch_eqprop._errors import InputError, NoEffectWarning, check_choice
from memtorch_eqprop._settings import CheckedFields, choice, flag, number, setting
from memtorch_eqprop.crossbar.programming.base import NAMED, UpdateScheme, check_unpaired
from memtorch_eqprop.devices import DeviceModel

POLICIES = ("accumulate", "stochastic", "threshold", "verify")  # as cpp_ext numbers them


def scheme_path(name: object) -> str | None:
    """Returns the stored path of the scheme of this name, if it has a class to itself."""
    own = isinstance(name, str) and name in NAMED and name not in POLICIES
    return path_of(NAMED[str(name)]) if own else None


@dataclass(frozen=True)
class Programming(CheckedFields):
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
    pair: Literal["one", "both"] = setting("one", choice("one", "both"))
    recover: bool = setting(True, flag)
    threshold: float = setting(0.5, number(0))
    by_sign: bool = setting(False, flag)
    tolerance: float = setting(0.5, number(0))
    tries: int | None = setting(None, number(1, 1_000_000, whole=True))
    rest: Literal["middle", "low"] = setting("middle", choice("middle", "low"))

    def __post_init__(self) -> None:
        if scheme_path(self.policy):
            raise InputError(
                f"{self.policy} has settings of its own. Give programming='{self.policy}', or an "
                f"instance of memtorch_eqprop.crossbar.{NAMED[self.policy].__name__}."
            )
        check_choice("programming policy", self.policy, (*POLICIES, *filter(scheme_path, NAMED)))
        super().__post_init__()

    def new_scheme(self) -> UpdateScheme:
        """Returns a controller with these settings."""
        return NAMED[self.policy](self)

    def unpaired(self) -> Self:
        """Returns the settings for an array that has no negative devices."""
        check_unpaired(self)
        return dataclasses.replace(self, recover=False)

    def idle_settings(self, model: DeviceModel) -> Iterator[NoEffectWarning]:
        """Yields a warning for each setting that has no effect."""
        if type(self) is not Programming:
            yield NoEffectWarning(
                f"{type(self).__name__} acts as the {self.policy} policy, since a Programming only "
                "holds settings. To choose the pulses yourself, subclass UpdateScheme.",
                "programming",
            )
        for name in ("threshold", "by_sign"):
            if self.policy != "threshold" and getattr(self, name) != getattr(Programming, name):
                yield NoEffectWarning(
                    f"The programming's {name} has no effect under the {self.policy} policy. Leave "
                    "it out, or use the threshold policy.",
                    f"programming.{name}",
                )

    @property
    def reads(self) -> bool:
        """Whether the controller reads the pairs that it pulses."""
        return self.policy == "verify" or self.recover

    def most_tries(self, model: DeviceModel) -> int:
        """Returns the most reads that a verified write may take on this device."""
        return self.tries or 3 * (model.steps + 1) * model.parallel

    def for_kernels(self, model: DeviceModel, paired: bool) -> dict[str, Any]:
        """Returns its fields of `PulseSettings`."""
        return {name: getattr(self, name) for name in ("threshold", "by_sign", "tolerance")} | {
            "policy": POLICIES.index(self.policy),
            "both": self.pair == "both",
            "recover": self.recover and paired,
            "tries": self.most_tries(model),
        }


_USUAL = Programming()


def pairwise(programming: Programming | UpdateScheme) -> Programming:
    """Returns how single pairs are written: as a `Programming` says, or else in the usual way."""
    return programming if isinstance(programming, Programming) else _USUAL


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
    kind = NAMED[fields.pop("policy")] if scheme_path(fields.get("policy")) else Programming
    for name in fields:
        check_choice("programming field", name, inspect.signature(kind).parameters)
    return kind(**fields)

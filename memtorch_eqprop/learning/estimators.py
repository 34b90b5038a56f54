"""EqProp's estimators: at which nudges the network rests, and how much each rest counts."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from memtorch_eqprop._classes import find_class, is_reference, path_of, unpack
from memtorch_eqprop._errors import InputError, check_choice, check_number

EstimatorName = Literal["one-sided", "random-sign", "centred"]


class Estimator:
    """Estimates the gradient as the sum of c dE/dw(n beta) / beta, for each nudge n and its c.

    Args:
        nudges: In multiples of the rule's nudge beta. Each starts from the free rest, which is 0.
        coefficients: One for each nudge. They add up to 0, and their products with the nudges to 1.
        random_sign: Whether beta has a random sign in each minibatch.
    """

    def __init__(
        self, nudges: Sequence[float], coefficients: Sequence[float], random_sign: bool = False
    ) -> None:
        for value in (*nudges, *coefficients):
            check_number("An estimator's nudge or coefficient", value, -1e6, 1e6)
        if not 2 <= len(set(nudges)) == len(nudges) == len(coefficients) <= 64:
            raise InputError("Give an estimator 2 to 64 distinct nudges, each with a coefficient.")
        self.nudges, self.coefficients = [*map(float, nudges)], [*map(float, coefficients)]
        self.random_sign = bool(random_sign)
        slope = math.fsum(n * c for n, c in zip(nudges, coefficients, strict=True))
        if abs(total := math.fsum(coefficients)) > 1e-6 or abs(slope - 1) > 1e-6:
            raise InputError(
                "An estimator's coefficients must add up to 0, and their products with the nudges "
                f"to 1, not to {total:.7g} and {slope:.7g}. Otherwise it estimates no gradient."
            )

    def describe(self) -> dict[str, Any]:
        """Returns the plain data from which `estimator=` makes it again, without any subclass."""
        fields = {name: getattr(self, name) for name in ("nudges", "coefficients", "random_sign")}
        return {"class_path": path_of(Estimator), "init_args": fields}


ESTIMATORS = {
    "one-sided": Estimator([1, 0], [1, -1]),
    "random-sign": Estimator([1, 0], [1, -1], random_sign=True),
    "centred": Estimator([1, -1], [1 / 2, -1 / 2]),
}


def as_estimator(value: Estimator | Mapping[str, Any] | str) -> Estimator:
    """Returns an estimator from an instance, a name or a `class_path`. It imports nothing."""
    if isinstance(value, Mapping) and is_reference(value):
        path, arguments = unpack(value)
        return find_class(path, Estimator)(**arguments)
    if isinstance(value, Estimator):
        return value
    check_choice("estimator", value, ESTIMATORS)
    return ESTIMATORS[str(value)]


def differences(estimator: Estimator) -> list[tuple[float, float, float]]:
    """Returns the estimator's sum as differences between neighbours: (nudge, next nudge, weight).

    Each rest's dE/dw is large, so pulses can carry only such differences.
    """
    weights = itertools.accumulate(estimator.coefficients)
    pairs = zip(itertools.pairwise(estimator.nudges), weights, strict=False)
    return [(*nudges, weight) for nudges, weight in pairs if abs(weight) > 1e-12]

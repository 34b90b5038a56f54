"""Explains why training has sent no pulse to a crossbar's weights."""

from memtorch_eqprop.crossbar.array import Crossbar
from memtorch_eqprop.crossbar.programming.factory import Programming
from memtorch_eqprop.crossbar.programming.tiki_taka import TikiTaka
from memtorch_eqprop.crossbar.programming.write import Write


def steps_asked(crossbar: Crossbar, request: float) -> float:
    """Returns about how many pulses a weight gets for each request of this size, in a long run."""
    steps, scheme = request / Write(crossbar).step, crossbar.programming
    if isinstance(scheme, TikiTaka):
        return steps * scheme.transfer_rate / scheme.usual_rates[1]
    if isinstance(scheme, Programming) and scheme.policy == "threshold":
        return steps * (steps >= scheme.threshold)
    return steps


def why_no_pulse(crossbar: Crossbar, rate: str = "raise the learning rate") -> str:
    """Returns the likely cause and its remedy, as the end of a sentence and another sentence.

    `rate` says how the requests can be made larger.
    """
    scheme, remedy = crossbar.programming, f"Lower max_weight, or {rate}"
    if not crossbar.paired:  # a resistive network's weights are its conductances
        remedy = rate.capitalize()
    step = f"one step of the weights, which is {Write(crossbar).step:.2g}"
    if isinstance(scheme, TikiTaka) and scheme.fast.pulses.any():
        if scheme.transfer_rate < (usual := scheme.usual_rates[1]) / 10:
            remedy = f"Raise the scheme's transfer_rate towards {usual:g}"
        return f"only the fast array is pulsed, and what it passes on stays below {step}. {remedy}."
    if isinstance(scheme, TikiTaka) and scheme.fast_rate < (usual := scheme.usual_rates[0]) / 10:
        return f"not even the fast array is pulsed. Raise the scheme's fast_rate towards {usual:g}."
    if isinstance(scheme, Programming) and scheme.policy == "threshold":
        return (
            f"the threshold policy drops all requests below {scheme.threshold:g} times {step}. "
            f"{remedy}, or use the accumulate policy."
        )
    return f"the requests stay far below {step}. {remedy}."

"""Explains why training has sent no pulse to a crossbar's weights."""

from memtorch_eqprop.crossbar.layout import Layout
from memtorch_eqprop.crossbar.programming.write import Write


def steps_asked(crossbar: Layout, request: float) -> float:
    """Returns about how many pulses a weight gets for each request of this size, in a long run."""
    return crossbar.scheme.steps_served(request / Write(crossbar).step)


def why_no_pulse(crossbar: Layout, rate: str = "raise the learning rate") -> str:
    """Returns the likely cause and its remedy, as the end of a sentence and another sentence.

    `rate` says how the requests can be made larger.
    """
    # A resistive network's weights are its conductances, so it has no max_weight.
    remedy = f"Lower max_weight, or {rate}" if crossbar.paired else rate.capitalize()
    step = f"one step of the weights, which is {Write(crossbar).step:.2g}"
    return crossbar.scheme.why_silent(step, remedy)

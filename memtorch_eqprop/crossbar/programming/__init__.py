"""Update schemes, which turn requested weight changes into pulses."""

from memtorch_eqprop.crossbar.programming.factory import Programming as Programming

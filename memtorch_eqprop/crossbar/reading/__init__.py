"""The read path, from the conductances to what a read of a crossbar gives."""

from memtorch_eqprop.crossbar.reading.settings import Reading as Reading

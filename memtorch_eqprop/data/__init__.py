"""Readers, and the LightningDataModules that cut what they read into blocks."""

from memtorch_eqprop.data.images import ImageData
from memtorch_eqprop.data.patterns import PatternData

__all__ = ["ImageData", "PatternData"]

"""Readers, and the LightningDataModules that cut what they read into blocks."""

from memtorch_eqprop.data.images import ImageData

__all__ = ["ImageData"]

"""Turns the data that `usage` and calibration are given into calls of the model."""

"""Refuses a comparison that cannot fail, because its absolute tolerance swallows the values.

The default tolerances of torch and pytest suit numbers near 1, and not siemens or picojoules.
"""

import functools

import numpy as np
import pytest
import torch

NOISE = 1e-15  # below even a picojoule, so that only a rounded zero is this small


def _check(expected, tolerance):
    if isinstance(expected, dict):
        expected = list(expected.values())
    if isinstance(expected, list | tuple) and not all(isinstance(x, float) for x in expected):
        for part in expected:
            _check(part, tolerance)
    elif isinstance(expected, torch.Tensor):
        if expected.is_floating_point() and expected.numel() and not expected.is_meta:
            _check(float(expected.detach().abs().max()), tolerance)
    elif (
        isinstance(expected, float | list | tuple | np.ndarray)
        and np.size(expected)
        and np.asarray(expected).dtype.kind == "f"
    ):
        size = np.abs(expected).max()
        if NOISE < size < 5 * tolerance:
            pytest.fail(f"A tolerance of {tolerance:g} swallows values of {size:g}. Lower it.")


def install():
    close, approx = torch.testing.assert_close, pytest.approx

    @functools.wraps(close)
    def assert_close(actual, expected, **options):
        close(actual, expected, **options)
        double = getattr(expected, "dtype", None) == torch.float64
        _check(expected, options.get("atol", 1e-7 if double else 1e-5))

    @functools.wraps(approx)
    def approximately(expected, rel=None, abs=None, **options):
        _check(expected, 1e-12 if abs is None else abs)
        return approx(expected, rel, abs, **options)

    torch.testing.assert_close, pytest.approx = assert_close, approximately

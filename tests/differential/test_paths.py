"""Kernels and definitions agree on random set-ups. DIFFERENTIAL_SETUPS=500 runs more of them."""

import os

import pytest
from differential.setups import both_paths, differences
from helpers import needs_kernels

pytestmark = needs_kernels


@pytest.mark.parametrize("seed", range(int(os.environ.get("DIFFERENTIAL_SETUPS", 16))))
def test_kernel_and_definition_agree(seed):
    setup = both_paths(seed)
    assert not setup.defined.kernels
    assert list(differences(setup.native, setup.defined)) == [], setup[:4]

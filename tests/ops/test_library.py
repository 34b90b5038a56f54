"""Loading the extension: other instruction sets, other torch releases, and none at all."""

import importlib.util
import os
import shutil
from pathlib import Path

import pytest
from helpers import needs_kernels, python

import memtorch_eqprop
from memtorch_eqprop.ops.library import KERNELS

FOLDERS = [Path(__file__).parents[1] / name for name in ("ops", "learning", "data")]
TRAIN = """
import sys
sys.meta_path = [f for f in sys.meta_path if "ScikitBuild" not in type(f).__name__]
import torch, memtorch_eqprop as m
from memtorch_eqprop.ops.library import KERNELS
torch.manual_seed(0)
rule, x = m.EqProp(m.HopfieldNetwork([4, 20, 4])), torch.eye(4).repeat(200, 1)
rule.train_sgd(x, x, batch_size=4, rate=0.2)
assert (rule(x) - x).abs().max() < 0.1 and m.usage(rule).pulses > 0
assert not {"lightning", "torchvision", "matplotlib"} & set(sys.modules)
print(KERNELS.name, torch.__version__)
"""


@pytest.fixture
def extension(tmp_path):
    """The place of the extension in a copy of the package, which lacks it."""
    package = Path(memtorch_eqprop.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("*.so"))
    return tmp_path / package.name / "ops" / "_kernels.so"


@pytest.mark.parametrize(("content", "why"), [(None, "was not built"), (b"junk", "does not load")])
def test_without_the_extension_the_reference_runs_and_one_warning_says_why(
    extension, tmp_path, content, why
):
    if content:
        extension.write_bytes(content)
    result = python("-c", TRAIN, cwd=tmp_path, MEMTORCH_EQPROP_KERNELS="")
    assert result.stdout.startswith("reference")
    assert result.stderr.count("Warning") == 1 and why in result.stderr


@needs_kernels
def test_one_binary_serves_two_torch_releases(extension, tmp_path):
    other = os.environ.get("MEMTORCH_EQPROP_OTHER_PYTHON")
    if not other:
        pytest.skip("set MEMTORCH_EQPROP_OTHER_PYTHON to a Python with another torch")
    shutil.copy(importlib.util.find_spec("memtorch_eqprop.ops._kernels").origin, extension)
    here = python("-c", TRAIN, cwd=tmp_path).stdout.split()
    there = python("-c", TRAIN, cwd=tmp_path, executable=other).stdout.split()
    assert here[0] == there[0] == KERNELS.name
    assert here[1].split(".")[:2] != there[1].split(".")[:2]


@needs_kernels
@pytest.mark.parametrize("name", ["avx2", "portable"])
def test_narrower_instruction_sets_match_the_reference(name):
    order = ["portable", "avx2", "avx512"]
    if order.index(name) >= order.index(KERNELS.name):
        pytest.skip(f"the other tests run on {KERNELS.name}")
    script = (
        "import sys, pytest; from memtorch_eqprop.ops.library import KERNELS;"
        f"assert KERNELS.name == '{name}'; sys.exit(pytest.main(sys.argv[1:]))"
    )
    chosen = "(matches_reference or is_linear or vector_functions or thread_count) and not narrower"
    python("-c", script, *FOLDERS, "-k", chosen, MEMTORCH_EQPROP_KERNELS=name)

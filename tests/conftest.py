import os
from pathlib import Path

import matplotlib
import pytest
import tolerances
import torch
from helpers import write_images
from hypothesis import settings

os.environ["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # or each process lists the fonts anew
# Ray reads this when it is first imported, by whichever test. It keeps a cluster on loopback.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
tolerances.install()


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    """Seeds torch, and keeps tests away from the user's cache and the real download hosts."""
    from memtorch_eqprop.data import mnist

    torch.manual_seed(0)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(mnist, "MIRRORS", {name: [] for name in mnist.MIRRORS})


@pytest.fixture
def real_data():
    """`real_data("MNIST")` is the data root, if it holds that folder."""

    def find(folder):
        root = os.environ.get("MEMTORCH_EQPROP_DATA")
        if not root or not (Path(root) / folder).is_dir():
            pytest.skip(f"set MEMTORCH_EQPROP_DATA to a folder that holds {folder}")
        return Path(root)

    return find


@pytest.fixture(scope="session")
def toy_root(tmp_path_factory):
    """Learnable stand-ins for MNIST: two blocks of them, so that an epoch has a middle."""
    root = tmp_path_factory.mktemp("data")
    write_images(root / "MNIST" / "raw", train=6500, test=200)
    return root

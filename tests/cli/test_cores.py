"""How a command starts: the cores that a container allows, and what it loads."""

import os

import pytest
import torch
from helpers import python, with_threads

from memtorch_eqprop.runs import cores


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        (
            "3:cpu,cpuacct:/docker/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "4", "cpu,cpuacct/cpu.cfs_period_us": "1"},
            4,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
    ],
)
def test_quotas_and_affinity(group, files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": f"2:memory:/x\n{group}\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * name.startswith("sys"))
    assert cores.usable_cores(tmp_path) == expected


@pytest.mark.parametrize(("variable", "expected"), [("", 2), ("3", 3)])
def test_threads_follow_the_quota_unless_the_user_has_chosen(variable, expected, monkeypatch):
    monkeypatch.setattr(cores, "usable_cores", lambda: 2)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    with with_threads(3):
        cores.limit_threads()
        assert torch.get_num_threads() == expected


STARTING = """
import os, sys, memtorch_eqprop_launcher
sys.argv[1:] = ["fit", "--config=quickstart", "--print_config"]
try:
    memtorch_eqprop_launcher.main()
except SystemExit:
    print("loaded:", {"lightning", "scipy.signal", "torchvision", "optuna"} & set(sys.modules))
import torch, torchmetrics.regression, torchmetrics.wrappers
from torchmetrics import Accuracy, Metric
assert isinstance(Accuracy("binary"), Metric) and torchmetrics.functional.r2_score
print("spins:", os.environ["GOMP_SPINCOUNT"])
"""


def test_a_command_loads_the_rest_of_torchmetrics_only_on_request():
    printed = python("-c", STARTING, GOMP_SPINCOUNT="7").stdout
    assert "loaded: {'lightning'}" in printed and "spins: 7" in printed

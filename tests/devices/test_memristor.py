import dataclasses

import numpy as np
import pytest
import torch

from memtorch_eqprop import Memristor
from memtorch_eqprop.crossbar import Crossbar
from memtorch_eqprop.devices.presets import PRESETS

FILE = "# 2-70 µS\ng_min: 2e-6\ng_max: 7.0e-5\nlevels: 64\nspread: 0.1\n"
MEANT = Memristor(g_min=2e-6, g_max=7e-5, levels=64, spread=0.1)


@pytest.mark.parametrize("name", PRESETS)
def test_presets_survive_a_file(name, tmp_path):
    Memristor.preset(name).save(tmp_path / "device.yaml")
    assert Memristor.load(tmp_path / "device.yaml") == Memristor.preset(name)


def test_numpy_numbers_can_be_saved(tmp_path):
    Memristor.preset("tbfe", spread=np.float64(0.5), levels=np.int64(9)).save(tmp_path / "d.yaml")
    assert Memristor.load(tmp_path / "d.yaml") == Memristor.preset("tbfe", spread=0.5, levels=9)


def test_feox_has_the_papers_feedback_resistance():
    assert Crossbar(torch.zeros(1), "feox", max_weight=1).gain == pytest.approx(330, rel=0.02)


def test_it_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        MEANT.levels = 3


@pytest.mark.parametrize(
    "data",
    [
        *(FILE.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        FILE.replace("\n", "\r\n\r\n").encode(),
        FILE.upper().encode(),
        FILE.replace(": ", ":\t").encode(),
        FILE.replace("64", "'64.0'").encode(),
    ],
)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "device.yaml").write_bytes(data)
    assert Memristor.load(tmp_path / "device.yaml") == MEANT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no settings"),
        (FILE + "levls: 3", "Did you mean 'levels'"),
        (FILE + "levels: 3", "line 6: 'levels' is given twice"),
        (FILE + "Levels: 3", "given twice"),
        (FILE + "format: 2", "Upgrade"),
        (FILE + "cycle_noise: [", "line 6"),
        (FILE.replace("0.1", "0,1"), "spread must be a number from 0 to 1, not '0,1'"),
        (FILE.replace("0.1", ".nan"), "spread must be"),
        (FILE.replace("7.0e-5", "1e-6"), "must exceed g_min"),
        ("g_min: 0", "lacks g_max, levels"),
        ("preset: tbf", "Did you mean 'tbfe'"),
        ("preset: ideal\nspread: 0.1", "ideal device has no spread"),
        ("preset: feox\npolarity: unipolar", "unipolar reset_threshold"),
        ("#" * 2_000_000, "limit of 1 MB"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_files_are_named_with_their_fault(text, message, tmp_path):
    (tmp_path / "device.yaml").write_text(text)
    with pytest.raises(ValueError, match=f"device.yaml.*{message}"):
        Memristor.load(tmp_path / "device.yaml")

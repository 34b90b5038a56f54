"""The doctor tries what the commands would load only later."""

import sys

import pytest
import torch
from helpers import needs_kernels

from memtorch_eqprop import Memristor
from memtorch_eqprop.cli import doctor, installation, parity
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.formats import audio
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.reference import hopfield, recurrent


@pytest.fixture(autouse=True)
def no_kernel_checks(monkeypatch):
    monkeypatch.setattr(doctor, "CASES", {})


def test_sound_needs_no_torchaudio(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    main(["doctor"])
    printed = capsys.readouterr().out
    assert "gives mel and Lyon features" in printed and "failed" not in printed


def test_a_wrong_resampler_is_noticed(monkeypatch):
    resample = audio.resample
    monkeypatch.setattr(audio, "resample", lambda *arguments: resample(*arguments).roll(1))
    with pytest.raises(SystemExit, match="resampling changed a tone"):
        main(["doctor"])


@pytest.mark.parametrize("found", ["0.28.0", "not installed"])
def test_torchvision_is_listed_only_if_installed(monkeypatch, capsys, found):
    monkeypatch.setattr(doctor, "_version", lambda package: found)
    main(["doctor"])
    assert ("torchvision" in capsys.readouterr().out) == (found != "not installed")


def test_a_broken_torchvision_is_blamed_and_not_what_imports_it(monkeypatch, tmp_path, capsys):
    for name, source in (("torchvision", "raise RuntimeError('no nms')"), ("user", "")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text(source or "import torchvision")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torchvision", raising=False)
    monkeypatch.setitem(installation._REQUIRED, "user", "user")
    with pytest.raises(SystemExit) as caught:
        main(["doctor"])
    (line,) = caught.value.code.splitlines()
    assert line.startswith("torchvision does not import (RuntimeError: no nms)")
    assert "same source" in line and "torchvision, user failed" in capsys.readouterr().out


@needs_kernels
@pytest.mark.parametrize("case", [name for name in parity.CASES if name != "program, ideal"])
def test_a_check_fails_when_the_definition_is_a_little_off(case, monkeypatch):
    """tests/cuda/test_kernels.py breaks the other side."""
    pulse, relax, settle = Memristor.pulse, hopfield.relax, recurrent.relax_recurrent
    parity.CASES[case](native, torch.device("cpu"))
    monkeypatch.setattr(Memristor, "pulse", lambda *given: 1.001 * pulse(*given))
    monkeypatch.setattr(hopfield, "relax", lambda drive, *rest: relax(drive + 1e-3, *rest))
    monkeypatch.setattr(
        recurrent, "relax_recurrent", lambda form, w, *rest: settle(form, 1.01 * w, *rest)
    )
    with pytest.raises(AssertionError, match=r"not (close|equal)"):
        parity.CASES[case](native, torch.device("cpu"))

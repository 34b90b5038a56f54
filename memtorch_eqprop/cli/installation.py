"""Checks the packages that load only when a command needs them.

Each check returns a summary, and a message for each failure.
"""

import importlib
import importlib.util
import tempfile
import traceback
from pathlib import Path

import torch

_REQUIRED = {
    "lightning": "lightning",
    "jsonargparse": "jsonargparse",
    "torch.utils.tensorboard": "tensorboard",
    "matplotlib.figure": "matplotlib",
    "scipy.signal": "scipy",
    "soundfile": "soundfile",
    "python_calamine": "python-calamine",
    "charset_normalizer": "charset-normalizer",
    "mlxtend": "mlxtend",
    "optuna": "optuna",
}
_EXTRAS = {"ray": "ray", "grpc": "grpcio"}
_REMEDIES = {
    "torchvision": "It must be built for this torch, or Lightning fails too. Uninstall it, or "
    "install both from the same source, such as conda-forge or PyTorch's CPU index.",
    "soundfile": "Reinstall it, or install the system's libsndfile.",
}


def _describe(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def check_imports() -> tuple[str, list[str]]:
    extras = {name: p for name, p in _EXTRAS.items() if importlib.util.find_spec(name)}
    # torchvision is not needed. If it is there, Lightning imports it, so it is tried first.
    vision = {"torchvision": "torchvision"} if importlib.util.find_spec("torchvision") else {}
    packages, failures = vision | _REQUIRED | extras, []
    broken: list[str] = []
    for module, package in packages.items():
        try:
            importlib.import_module(module)
        except Exception as error:  # a library for another torch fails in many ways
            files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
            if not any(earlier in file.parts for earlier in broken for file in files):
                remedy = _REMEDIES.get(package, "Reinstall it.")
                failures.append(f"{package} does not import ({_describe(error)}). {remedy}")
            broken.append(package)
    summary = f"{len(packages) - len(broken)} of {len(packages)} packages load"
    summary += f"; {', '.join(broken)} failed" * bool(broken)
    if len(extras) < len(_EXTRAS):
        summary += f"; --ray{' ray://...' * ('ray' in extras)} needs the extra [ray]"
    return summary, failures


def check_audio() -> tuple[str, list[str]]:
    try:
        _hear_a_tone()
    except Exception as error:
        remedy = "Mend any package named above; if there is none, report this output."
        return "failed", [f"Recordings cannot be used ({_describe(error)}). {remedy}"]
    return "a FLAC file is read and resampled, and gives mel and Lyon features", []


def _hear_a_tone() -> None:
    import soundfile

    from memtorch_eqprop.data.sound_features import analyse
    from memtorch_eqprop.formats.audio import read_audio

    def tone(rate: int) -> torch.Tensor:
        return 0.5 * torch.sin(2 * torch.pi * 1000 * torch.arange(rate // 5) / rate)

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder) / "tone.flac", tone(22_050).numpy(), 22_050)
        signal = read_audio(path, 8000)
    if not (signal - tone(8000))[50:-50].abs().max() < 0.01:
        raise ValueError("resampling changed a tone")
    for kind, channel in (("mel", 18), ("lyon", 38)):  # the channels nearest to 1 kHz
        if (loudest := int(analyse([signal], kind, 8000)[0].mean(0).argmax())) != channel:
            raise ValueError(f"a tone is loudest in {kind} channel {loudest}, not {channel}")

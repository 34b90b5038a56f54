"""The recipes: one YAML file each, whose first line says what it is."""

from pathlib import Path

from memtorch_eqprop._errors import InputError, suggest
from memtorch_eqprop._files import local_path

_PACKAGE = Path(__file__).parents[1]


def recipes() -> dict[str, Path]:
    # A wheel carries the folder inside the package; a checkout has it beside it.
    folder = (
        _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    )
    return dict(sorted((path.stem, path) for path in folder.glob("*.yaml")))


def find_config(name: str) -> Path:
    """Returns the file that a --config stands for."""
    path = recipes().get(name, local_path(name))
    if not path.exists():
        raise InputError(f"'{name}' is no recipe or file. {suggest(name, recipes())}")
    return path

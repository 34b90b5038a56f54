"""Files that fuzzing found, and random damage to sound ones: each reads, or gets one message."""

import contextlib
import io

import numpy as np
import pytest
from helpers import ARM, idx_bytes
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from memtorch_eqprop import InputError, Memristor
from memtorch_eqprop.data.mnist import read_idx
from memtorch_eqprop.formats.patterns import read_patterns
from memtorch_eqprop.formats.skeleton import read_skeleton
from memtorch_eqprop.formats.tables.records import read_numbers
from memtorch_eqprop.measurements.reader import Hints, read_ramps


def saved(save):
    save(file := io.BytesIO(), np.eye(4))
    return file.getvalue()


NPY, NPZ = saved(np.save), saved(np.savez)
RAMP = b"n;G (uS)\n" + b"".join(b"%d;%d,5\n" % (n, 9 - abs(n - 7)) for n in range(15))
READERS = {
    "ramp.csv": (lambda path: read_ramps([path], Hints()), RAMP),
    "table.csv": (read_numbers, RAMP),
    "device.yaml": (Memristor.load, b"preset: tbfe\nlevels: 64\ncurve_up: [0, 0.4, 1]\n"),
    "arm.asf": (read_skeleton, ARM.encode()),
    "images": (lambda path: read_idx(path, 3), idx_bytes(np.ones((2, 3, 3), np.uint8))),
    "grids.txt": (read_patterns, b"#.#\n.##\n\n#..\n##.\n"),
    "array.npy": (read_patterns, NPY),
    "array.npz": (read_patterns, NPZ),
}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("ramp.csv", b"P 2,\xfb3\n\x1c"),
        ("grids.txt", b",,a\n#.#\n.##\n"),
        ("array.npy", NPY.replace(b"(4, 4), }", b"(4, 4), (")),
        ("array.npy", NPY.replace(b"<f8", b",f8")),
        ("array.npy", NPY.replace(b"(4, 4), }" + b" " * 30, b"(4, " + b"4" * 31 + b"), }")),
        ("array.npz", NPZ.replace(b"PK\x01\x02-\x03-", b"PK\x01\x02-\x03_")),
        ("image.png", b"\x89PNG\r\n\x1a\n\x00\x00\x00\x0cIHDR" + bytes(16)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_fuzzing_found_is_refused_by_name(tmp_path, name, content):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        READERS.get(name, [read_patterns])[0](path)


def test_a_line_of_unusual_spaces_is_empty(tmp_path):
    (path := tmp_path / "table.csv").write_text("\x1d\n\xa0\n1\n2\n", "utf-8")
    assert read_numbers(path).columns == {"column 1": ("1", "2")}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", READERS)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=4))
def test_random_damage_raises_nothing_but_a_message(tmp_path, name, place, lost, added):
    read, sound = READERS[name]
    (path := tmp_path / name).write_bytes(sound)
    assert read(path) is not None
    at = int(place * len(sound))
    path.write_bytes(sound[:at] + added + sound[at + lost :])
    with contextlib.suppress(InputError):
        read(path)

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.data import PatternData
from memtorch_eqprop.formats.pattern_text import format_grids
from memtorch_eqprop.formats.patterns import read_patterns

TWO = [[[1, -1], [-1, 1]], [[1, 1], [-1, 1]]]
reusing_tmp_path = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize(
    "text",
    [
        "#.\n.#\n\n##\n.#\n",
        "My patterns\r\n\r\n#. \r\n.#\r\n\r\n\r\n##\r\n.#",
        "# first one\nX.\n.X\nsecond\nxx\n.x\n",
        "10\n01\n\n11\n01\n",
        "# .\n. #\n\n# #\n. #\n",
        "1,0,0,1\n1,1,0,1\n",
        "a,b,c,d\n-,-,-,-\n1,0,0,1\n1,1,0,1\n",
        "1,0\n0,1\n,\n1,1\n0,1\n",
        "sep=;\na;b;c;d\n1,0;-1,0;-1,0;1,0;\n\n1;1;-1;+1\n",
        ",0,1,2,3\n0,True,False,False,True\n1,True,True,False,True\n",
        '"","V1","V2","V3","V4"\n"1",1,0,0,1\n"2",1,1,0,1\n',
        "1.0e+00 0.0e+00 0.0e+00 1.0e+00\n1 1 0 1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "mine.txt").write_bytes(text.encode(encoding))
    assert read_patterns(tmp_path / "mine.txt").tolist() == TWO


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: there is no pattern"),
        ("##.\n#.\n...\n", "line 2: 2 pixels, but other lines have 3"),
        ("#.\n.#\n\n##\n\n#.\n..\n", "line 4: this pattern has 1 lines"),
        ("#.#\n.q#\n", "line 2: 'q' at position 2"),
        ("1,0,1,1\n1,0.5,1,0\n", "line 2: '0.5' at position 2"),
        ("1,0,1,1\n1,,1,0\n", "line 2: '' at position 2"),
        ("1,0,1\n1,-1,1\n", "line 2: both 0 and -1"),
        ("1,0,1\n1,1,1\n\n0,0,1\n1,0,0\n", "--data.shape"),
        ("#.\n.#\n##\n.#\n", "--data.shape"),
        ("#" * 5000, "4,096 pixels"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_text_is_located(tmp_path, text, message):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(InputError, match=r"mine\.csv") as caught:
        read_patterns(tmp_path / "mine.csv")
    assert message in str(caught.value)


@reusing_tmp_path
@given(arrays(bool, st.tuples(st.integers(2, 4), st.integers(1, 5), st.integers(2, 5))))
def test_every_format_reads_back(tmp_path, bits):
    (tmp_path / "a.txt").write_text(format_grids(bits))
    np.save(tmp_path / "a.npy", bits)
    np.savez(tmp_path / "a.npz", anything=2 * bits - 1.0)
    np.savetxt(tmp_path / "a.csv", bits.reshape(len(bits), -1), delimiter=",")
    for name in ("a.txt", "a.npy", "a.npz", "a.csv"):
        shape = bits.shape[1:] if name == "a.csv" else None
        assert read_patterns(tmp_path / name, shape).tolist() == (2 * bits - 1).tolist()


@reusing_tmp_path
@given(st.text('#.01-,; \t\nxq"', max_size=30))
def test_any_text_reads_or_is_refused_plainly(tmp_path, text):
    (tmp_path / "any.txt").write_text(text)
    try:
        assert read_patterns(tmp_path / "any.txt").abs().eq(1).all()
    except InputError as error:
        assert "any.txt" in str(error)


def test_images_and_arrays(tmp_path):
    ink = np.array(TWO) > 0
    Image.fromarray(np.uint8(200 - 150 * ink[0])).convert("RGB").save(tmp_path / "2.BMP")
    on_glass = np.zeros((2, 2, 4), np.uint8)
    on_glass[..., 3] = 255 * ink[1]
    Image.fromarray(on_glass).save(tmp_path / "10.png")
    (tmp_path / "notes.txt").write_text("not an image")
    assert read_patterns(tmp_path).tolist() == TWO

    Image.new("L", (3, 2)).save(tmp_path / "11.png")
    with pytest.raises(InputError, match=r"11\.png is 2x3 pixels"):
        read_patterns(tmp_path)
    (tmp_path / "11.png").write_bytes(b"\x89PNG")
    with pytest.raises(InputError, match=r"11\.png is damaged"):
        read_patterns(tmp_path)
    for array, message in (
        ([[0, 7]], r"7 at \[0, 1\]"),
        ([None], "array of numbers"),
        ([], "shape"),
    ):
        np.save(tmp_path / "a.npy", np.array(array))
        with pytest.raises(InputError, match=message):
            read_patterns(tmp_path / "a.npy")


def test_the_splits_corrupt_independently_at_the_stated_rate():
    data = PatternData(corruptions=100)
    val, test = (next(iter(load())) for load in (data.val_dataloader, data.test_dataloader))
    assert len(test.targets) == 1600 and not val.cues()[:16].equal(test.cues()[:16])
    assert torch.ne(test.cues(), test.targets).float().mean() == pytest.approx(0.1, abs=0.005)

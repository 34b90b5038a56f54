"""Images keep their depth and polarity, and their folders give their classes and splits."""

import csv
import os
import struct
import unicodedata
import zlib
from pathlib import Path

import numpy as np
import pytest
from helpers import write_words
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from memtorch_eqprop import InputError
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.data import FolderData, SpeechData
from memtorch_eqprop.formats.patterns import read_patterns
from memtorch_eqprop.formats.pictures import picture_size, read_picture


def png(levels):
    """Of 16 bits. Each row but the first is stored as its difference from the one above."""
    height, width, bands = levels.shape
    rows = levels.astype(">u2").reshape(height, -1).view(np.uint8)
    body = b"".join(b"\2" + row.tobytes() for row in np.diff(rows, axis=0, prepend=np.uint8(0)))
    head = struct.pack(">IIBBBBB", width, height, 16, [0, 4, 2, 6][bands - 1], 0, 0, 0)
    chunks = (b"IHDR" + head, b"IDAT" + zlib.compress(body), b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


def tiff(levels, order="<", kind="u2", packed=False, tags=(), data=None):
    height, width, bands = levels.shape
    data = data or levels.astype(order + kind).tobytes()
    data = zlib.compress(data) if packed else data
    fields = {256: width, 257: height, 258: 8 * int(kind[1]), 259: 8 if packed else 1}
    fields |= {262: 2 if bands > 2 else 1, 273: 8, 277: bands, 278: height, 279: len(data)}
    fields |= {338: 2} if bands == 4 else {339: 3} if kind == "f4" else {}
    fields = sorted((fields | dict(tags)).items())
    table = b"".join(struct.pack(order + "HHIHH", tag, 3, 1, value, 0) for tag, value in fields)
    start = (b"II" if order == "<" else b"MM") + struct.pack(order + "HI", 42, 8 + len(data))
    return start + data + struct.pack(order + "H", len(fields)) + table + bytes(4)


def netpbm(levels, plain):
    height, width, bands = levels.shape
    head = f"P{(2 if plain else 5) + (bands == 3)} {width} {height} 65535\n".encode()
    return head + (
        " ".join(map(str, levels.flat)).encode() if plain else levels.astype(">u2").tobytes()
    )


WRITERS = {
    "png": (png, (1, 2, 3, 4)),
    "tiff": (tiff, (1, 3, 4)),
    "big-endian tiff": (lambda levels: tiff(levels, ">"), (1, 3, 4)),
    "deflated tiff": (lambda levels: tiff(levels, packed=True), (1, 3, 4)),
    "deflated big-endian tiff": (lambda levels: tiff(levels, ">", packed=True), (1, 3, 4)),
    "netpbm": (lambda levels: netpbm(levels, False), (1, 3)),
    "plain netpbm": (lambda levels: netpbm(levels, True), (1, 3)),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("images") / "image"

    def content_of(content):
        path.write_bytes(content)
        return read_picture(path, picture_size(path)).transpose(1, 2, 0)

    return content_of


@pytest.mark.parametrize("name", WRITERS)
@given(data=st.data(), seed=st.integers(0, 99), height=st.integers(1, 5), width=st.integers(1, 5))
def test_every_one_of_16_bits_is_kept(read, name, data, seed, height, width):
    write, choices = WRITERS[name]
    bands = data.draw(st.sampled_from(choices))
    levels = np.random.default_rng(seed).integers(65536, size=(height, width, bands))
    expected = levels / 65535
    if bands in (2, 4):
        expected = expected[..., :-1] * expected[..., -1:] + 1 - expected[..., -1:]
    np.testing.assert_allclose(read(write(levels)), expected * np.ones(3), atol=1e-6)


@pytest.mark.parametrize(("kind", "full"), [("u1", 255), ("u2", 65535), ("f4", 1)])
@pytest.mark.parametrize("packed", [False, True])
def test_a_tiff_whose_zero_is_white_is_no_negative(read, kind, full, packed):
    levels = np.array([[[0], [0.2], [1]]]) * full
    found = read(tiff(levels, kind=kind, packed=packed, tags={262: 0}))
    np.testing.assert_allclose(found[0, :, 0], [1, 0.8, 0], atol=1e-6)


def test_12_bits_fill_the_range(read):
    found = read(tiff(np.zeros((1, 2, 1)), tags={258: 12}, data=bytes([0xFF, 0xF3, 0x33])))
    np.testing.assert_allclose(found[0, :, 0], [1, 0.2], atol=1e-6)


@pytest.mark.parametrize("bands", [1, 3])
def test_a_deep_tiff_is_turned_upright(read, bands):
    levels = np.arange(6 * bands).reshape(2, 3, bands) * 1001
    found = read(tiff(levels, tags={274: 6}))
    np.testing.assert_allclose(found, np.rot90(levels, -1) / 65535 * np.ones(3), atol=1e-6)


def test_depth_that_would_be_lost_is_refused(read):
    with pytest.raises(InputError, match="16 bits in a layout of which only 8"):
        read(tiff(np.ones((2, 2, 4)), tags={338: 1}))


def test_further_frames_are_not_dropped_in_silence(tmp_path):
    first, second = (Image.new("L", (2, 2), grey) for grey in (0, 255))
    first.save(tmp_path / "stack.tif", save_all=True, append_images=[second])
    with pytest.warns(UserWarning, match="Only the first frame"):
        assert not read_picture(tmp_path / "stack.tif", (2, 2)).any()


def test_a_pattern_keeps_its_polarity_and_depth(tmp_path):
    (tmp_path / "1.tif").write_bytes(tiff(np.array([[[65535], [0]]]), tags={262: 0}))
    (tmp_path / "2.png").write_bytes(png(np.array([[[3] * 3, [200] * 3]])))
    assert read_patterns(tmp_path).tolist() == [[[1, -1]], [[1, -1]]]


def fill(root, folders):
    """Ten different images in each folder."""
    for number, folder in enumerate(folders):
        (root / folder).mkdir(parents=True)
        for n in range(10):
            Image.new("L", (2, 2), 10 * number + n).save(root / folder / f"{n}.png")
    return FolderData(str(root))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["{split}/{label}", "{label}/{split}"])
@pytest.mark.parametrize(
    "splits",
    [
        ("train", "test"),
        ("training_set", "test_set"),
        ("seg_train", "seg_test", "seg_val"),
        ("Training Data", "Testing Data", "Validation Data"),
        ("TRAINSET", "TESTSET"),
        ("train2017", "testImages", "valid"),
    ],
)
def test_the_folders_of_splits_are_no_classes(tmp_path, form, splits):
    folders = [form.format(split=s, label=label) for s in splits for label in ("cat", "dog")]
    data = fill(tmp_path, folders)
    assert data.fitted()["labels"] == ["cat", "dog"]
    tested = {Path(data.names["file"][place]).parent for place in data._splits["test"]}
    assert tested == {tmp_path / folder for folder in folders[2:4]}
    assert len(data._splits["test"]) == 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "classes",
    [["car", "train"], ["invalid", "valid"], ["beaker", "test_tube"], ["A", "a"], ["1.1", "1.10"]],
)
def test_names_that_only_resemble_splits_or_each_other_are_classes(tmp_path, classes):
    assert fill(tmp_path, classes).fitted()["labels"] == classes


@pytest.mark.parametrize(
    "folders",
    [
        ["train", "test"],
        ["training_set", "test_set", "extra"],
        ["cat", "dog", "test"],
        ["seg_train/cat", "seg_train/dog", "seg_pred"],
    ],
)
def test_images_in_a_split_but_in_no_class_are_refused(tmp_path, folders):
    with pytest.raises(InputError, match="is in no class's folder"):
        fill(tmp_path, folders).fitted()


def test_outer_folders_that_may_be_splits_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="taken to be one, two, but each holds.*cat, dog"):
        fill(tmp_path, ["one/cat", "one/dog", "two/cat", "two/dog"]).fitted()


def test_a_class_that_is_spelt_another_way_keeps_its_number(tmp_path):
    old = fill(tmp_path / "old", ["ant", "café", "dog"])
    old.fitted()
    new = fill(tmp_path / "new", ["unused", unicodedata.normalize("NFD", "café"), "Dog "])
    for image in (tmp_path / "new" / "unused").iterdir():
        image.unlink()
    new.load_state_dict(old.state_dict())
    with pytest.warns(UserWarning, match="is taken as the class"):
        new.setup("test")
    assert new._targets.tolist() == [2] * 10 + [1] * 10


def test_an_empty_class_is_named(tmp_path, capsys):
    data = fill(tmp_path, ["cat", "dog"])
    (tmp_path / "emu").mkdir()
    data.fitted()
    assert "Skipped as no images: emu" in capsys.readouterr().out


def test_recordings_follow_the_same_folders(tmp_path):
    splits = {"train": "training_set", "val": "validation", "test": "test_set"}
    names = {
        f"{s}/{w}/{n}.wav": len(w) for s in splits.values() for w in ("no", "yes") for n in "12"
    }
    write_words(tmp_path, names)
    folder = tmp_path / "test_set" / "no"
    (folder / "1.wav").rename(folder / os.fsdecode(b"caf\xe9.wav"))
    data = SpeechData(path=str(tmp_path), features="mel", frames=4)
    assert data.labels == ("no", "yes")
    for split, name in splits.items():
        found = [data.recordings[n].path.parts[-3] for n in data.splits[split].names]
        assert found == [name] * 4


def test_any_file_name_works_and_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root = os.fsdecode(b"-f\xf6tos")
    fill(Path(root), ["=a", os.fsdecode(b"b\xe4r")])
    Path(root, "=a", "0.png").rename(Path(root, "=a", 'x,"y"\n.png'))
    small = ["--model.hidden=[4]", "--data.batch_size=500", "--trainer.max_epochs=1"]
    main(["fit", "--config=images", f"--data.path={root}", *small])
    main(["predict", "--ckpt_path=runs/images/version_0/last.ckpt", f"--data.path={root}"])
    with Path("runs/images/version_1/predictions.csv").open(encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    assert {row[1] for row in rows} <= {"'=a", "b\\xe4r"}
    assert {"'-f\\xf6tos/b\\xe4r/0.png", '\'-f\\xf6tos/=a/x,"y"\n.png'} < {row[0] for row in rows}

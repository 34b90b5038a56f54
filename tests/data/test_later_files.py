"""A later file that differs from training's in its scale, pace or spelling is not misread."""

import io
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import torch
from PIL import Image

from memtorch_eqprop import InputError
from memtorch_eqprop.data import FolderData, SeriesData, TableData

RANDOM = np.random.default_rng(0).normal(size=90).round(4).tolist()


def later(trained, path, stage="test", **options):
    """A data module for `path`, with the state of `trained` as a checkpoint gives it back."""
    trained.setup("fit")
    torch.save(trained.state_dict(), file := io.BytesIO())
    data = type(trained)(str(path), **options)
    data.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    data.setup(stage)
    return data


def save(path, rows, separator=",", encoding="utf-8"):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding)
    return str(path)


@pytest.mark.parametrize("first", ["a.xlsx", "a.csv"])
def test_numbers_and_per_cents_as_classes_go_between_workbooks_and_text(tmp_path, first):
    def rows(name, shift):
        classes = [0.05, 0.1, 0.25] if name.endswith("xlsx") else ["5%", "10%", "25%"]
        return [["x", "dose"], *([x + shift, classes[n % 3]] for n, x in enumerate(RANDOM))]

    second = "b.csv" if first == "a.xlsx" else "b.xlsx"
    trained = TableData(save(tmp_path / first, rows(first, 0)), kind="classes")
    data = later(trained, save(tmp_path / second, rows(second, 0.01)))
    assert data._targets.equal(trained._targets)


@pytest.mark.parametrize("spread", [100, 900])
def test_thousands_that_were_read_as_decimals_are_warned_of(tmp_path, spread):
    rows = [[round(2000 + spread * x), n % 7, "ab"[n % 2]] for n, x in enumerate(RANDOM)]
    trained = TableData(save(tmp_path / "a.csv", [["rpm", "load", "class"], *rows]))
    new = save(tmp_path / "b.txt", [["rpm", "load"], ["2.075", 3], ["1.955", 4]], "\t")
    with pytest.warns(UserWarning, match=r"far from what training saw: rpm\."):
        later(trained, new, "predict")
    assert later(trained, new, "predict", decimal="comma")._inputs.abs().max() < 1


def test_images_on_another_scale_are_warned_of(tmp_path):
    for n, pixels in enumerate(np.random.default_rng(0).integers(256, size=(20, 4, 4))):
        for name, levels in (("old", pixels.astype("u1")), ("new", 16 * pixels.astype("u2"))):
            (folder := tmp_path / name / "ab"[n % 2]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(levels).save(folder / f"{n}.tif")
    with pytest.warns(UserWarning, match=r"new have 0\.06\d times the contrast") as said:
        later(FolderData(str(tmp_path / "old")), tmp_path / "new", "predict")
    assert len(said) == 1


@pytest.mark.parametrize("time", [lambda n: datetime(2024, 3, 1) + timedelta(hours=n), float])
def test_a_series_at_another_pace_is_refused_unless_its_times_are_ignored(tmp_path, time):
    def logged(name, every):
        rows = ([time(n * every), x] for n, x in enumerate(RANDOM))
        return save(tmp_path / name, [["Time", "T"], *rows])

    trained = SeriesData(logged("a.csv", 1))
    assert later(trained, logged("b.csv", 1)).outputs == 1
    with pytest.raises(InputError, match="3 times as long as in training"):
        later(trained, logged("c.csv", 3))
    assert later(trained, tmp_path / "c.csv", ignore=["Time"]).outputs == 1


def test_names_that_a_release_garbled_keep_their_meaning(tmp_path):
    def rows(spelt, shift):
        body = ([x + shift, spelt(["合格", "失效"][n % 2])] for n, x in enumerate(RANDOM))
        return [[spelt("电阻"), "class"], *body]

    garbled = rows(lambda text: text.encode("gbk").decode("cp1252"), 0)
    trained = TableData(save(tmp_path / "a.csv", garbled))
    del trained.fitted()["spellings"]  # which the releases did not store
    assert later(trained, save(tmp_path / "b.csv", rows(str, 0.01)))._targets.equal(
        trained._targets
    )

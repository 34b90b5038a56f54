"""What a table's columns and labels mean, in the file of training and in later ones."""

import csv
import unicodedata
from datetime import datetime, timedelta
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import save_columns as save
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning import Trainer

from memtorch_eqprop import InputError
from memtorch_eqprop.data import TableData
from memtorch_eqprop.formats.tables import records
from memtorch_eqprop.tasks import TablePredictor

SEEDED = settings(derandomize=True, deadline=None, max_examples=40, database=None)
ROWS = 120
N, RANDOM = np.arange(ROWS), np.random.default_rng(0)
NOISE, CLASSES = RANDOM.uniform(size=ROWS).round(4), ["p"] * 60 + ["q"] * 60
MOMENTS = [datetime(2024, 1, 1, 8) + n * timedelta(days=3, minutes=7) for n in range(ROWS)]


def trained(path, columns, **options):
    data = TableData(save(path, columns), **options)
    data.setup("fit")
    return data


def later(data, path, stage="predict"):
    new = TableData(path)
    new.load_state_dict(data.state_dict())
    new.setup(stage)
    return new


ORDERS = {
    "pandas": ("", N),
    "pandas, filtered and shuffled": ("", RANDOM.permutation(5 * ROWS)[:ROWS]),
    "any heading": ("Messung", N + 1001),
    "gaps": ("k", RANDOM.integers(1, 4, ROWS).cumsum()),
    "repeats": ("k", N // 2),
    "falling": ("k", 500 - N),
    "shuffled": ("k", RANDOM.permutation(ROWS)),
    "new starts": ("Sample No.", N % 20),
    "tens": ("RunNumber", 10 * N),
    "unix": ("k", 1_700_000_000 + 60 * N),
    "unix, shuffled": ("k", 1_700_000_000_000 + RANDOM.integers(10**9, size=ROWS)),
    "unix, fractions": ("ts", 1.7e9 + N / 7),
    "excel": ("k", 45_000 + N / 24),
    "excel days": ("Measurement date", 45_000 + N // 40),
    "compact": ("k", [f"{time:%Y%m%d}" for time in MOMENTS]),
    "elapsed": ("Time (s)", N / 4),
} | {
    spelling: ("k", [f"{MOMENTS[n // 10]:{spelling}}" for n in N])
    for spelling in (
        *("%d-%b-%Y", "%d.%m.%y", "%B %d, %Y", "%a %b %d %H:%M:%S %Y", "%Y-%m-%dT%H:%M:%SZ"),
        *("%A, %d %B %Y", "%b-%y", "%Y-%m", "%d%b%Y", "%H:%M", "%I:%M:%S %p", "%Y%m%d_%H%M%S"),
    )
}


@pytest.mark.parametrize(("name", "cells"), ORDERS.values(), ids=ORDERS)
def test_what_tells_the_order_of_the_rows_is_named_and_left_out(tmp_path, capsys, name, cells):
    columns = {name: cells, "noise": NOISE} if not name else {"noise": NOISE, name: cells}
    data = trained(tmp_path / "a.csv", columns | {"class": CLASSES})
    assert data.encoding["features"] == ["noise"]
    assert f": {name or 'column 1'}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("wavelength", 400 + N),
        ("V", N / 10),
        ("k (mV)", N),
        ("frequency", 1e9 + 1e6 * N),
        ("anneal time", 30 * (N // 30)),
        ("days since date", RANDOM.integers(400, size=ROWS)),
        ("salary", RANDOM.integers(35_000, 50_000, ROWS)),
        ("dilution", ["1:10", "1:20"] * 60),
        ("maker", ["Mark 2", "Decoder 1", "May"] * 40),
    ],
)
def test_a_feature_that_is_sorted_or_swept_stays(tmp_path, name, cells):
    data = trained(tmp_path / "a.csv", {name: cells, "noise": NOISE, "class": CLASSES})
    assert set(data.encoding["features"]) == {name, "noise"}


def test_a_counter_or_a_date_can_be_kept(tmp_path):
    columns = {"k": N, "on": [f"{time:%d/%m/%Y}" for time in MOMENTS], "x": NOISE, "y": CLASSES}
    data = trained(tmp_path / "a.csv", columns, keep=("k", "on"))
    assert data.encoding["features"] == ["k", "on", "x"]
    torch.testing.assert_close(data._inputs[:, 0], data._inputs[:, 1], atol=0.01, rtol=0)
    with pytest.raises(InputError, match="does not settle a date"):
        later(data, save(tmp_path / "b.csv", {"k": [1], "on": ["01/02/2024"], "x": [0.5]}))


@pytest.mark.parametrize(
    ("cells", "labels", "said"),
    [
        (["1", "1.0", "2"], ["1", "2"], "'1' and '1.0' as '1'"),
        (["1", "01", "2"], ["01", "1", "2"], "kept apart: 01, 1"),
        (["a", "A", "b"], ["A", "a", "b"], "kept apart: A, a"),
        (["caf\xe9", "cafe\u0301", "b"], ["b", "caf\xe9"], "Read as one name"),
        (["a b", "a  b", "a\u200b b", "c"], ["a  b", "c"], "Read as one name"),
        (["Na", "None", "K"], ["K", "Na", "None"], "Taken as a name in 'y': Na, None"),
        (["1", "2", "NA"], ["1", "2"], "for want of a target"),
        (["a"] * 60 + ["b"] * 59 + ["c"], ["a", "b", "c"], "too rare to be tested: c"),
    ],
)
def test_no_class_is_merged_or_dropped_in_silence(tmp_path, capsys, cells, labels, said):
    data = trained(tmp_path / "a.csv", {"x": NOISE, "y": cells * (ROWS // len(cells))})
    assert data.encoding["labels"] == labels and said in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "meant"),
    [
        (["01", "02", "x"], ["2", "1"], [1, 0]),
        (["1", "2", "NA", "x"], ["NA", "2.0"], [2, 1]),
        (["CO", "Co", "Fe"], ["Co", "fe", "CO"], [1, 2, 0]),
        (["5 \xb5m", "caf\xe9"], ["cafe\u0301", "5 \u03bcm"], [1, 0]),
        (["0,5", "x"], ["0.5", "X"], [0, 1]),
    ],
)
def test_labels_keep_their_meaning_in_a_later_file(tmp_path, old, new, meant):
    cells = old * (ROWS // len(old))
    data = trained(
        tmp_path / "a.csv", {"kind": cells, "x": NOISE, "y": cells}, categorical=["kind", "y"]
    )
    path = save(tmp_path / "b.csv", {"y": new, "x": [0.123456] * len(new), "kind": new})
    read = later(data, path, "test")
    assert read._targets.tolist() == read._inputs[:, : len(old)].argmax(1).tolist() == meant
    assert (read._inputs[:, : len(old)].sum(1) > 0).all()


@pytest.mark.filterwarnings("ignore")
def test_a_trained_task_has_a_new_data_module_read_as_its_own_did(tmp_path):
    data = trained(tmp_path / "a.csv", {"x": NOISE, "y": ["a", "b", "c"] * 40})
    task, trainer = TablePredictor(1, 3, hidden=(4,)), Trainer(max_epochs=1, barebones=True)
    trainer.fit(task, data)
    new = TableData(save(tmp_path / "b.csv", {"x": NOISE + 0.00001, "y": ["c", "b"] * 60}))
    trainer.test(task, new, verbose=False)
    assert task.tested[0][1].tolist() == [2, 1] * 60
    torch.testing.assert_close(new._inputs, data._inputs, atol=1e-3, rtol=0)


def test_one_column_does_not_stand_for_two(tmp_path):
    data = trained(tmp_path / "a.csv", {"r": NOISE, "R": NOISE[::-1], "y": CLASSES})
    with pytest.raises(InputError, match="lacks the columns R"):
        later(data, save(tmp_path / "b.csv", {"r": [0.5], "other": [1]}))


def test_a_state_without_spellings_reads_gaps_and_per_cents_as_its_training_did(tmp_path):
    columns = {"kind": ["a", "b", ""] * 40, "share": 100 * NOISE, "y": ["p", "q"] * 60}
    data = trained(tmp_path / "a.csv", columns)
    for key in ("spellings", "per_cent", "dates"):
        del data.encoding[key]
    columns |= {"kind": ["a", "b", "NA"] * 40, "share": [f"{x}%" for x in columns["share"]]}
    torch.testing.assert_close(later(data, save(tmp_path / "b.csv", columns))._inputs, data._inputs)


TABLE = {
    "Sample No": N + 1,
    "400": NOISE,
    "#defects": RANDOM.integers(9, size=ROWS),
    "d (\xb5m)": [x if n % 9 else "" for n, x in enumerate(RANDOM.normal(size=ROWS).round(2))],
    "m\xe9tal": RANDOM.choice(["Na", "tr\xe8s dur", "Li", "7"], ROWS),
    "class": RANDOM.integers(3, size=ROWS),
}


@SEEDED
@given(
    st.permutations(list(TABLE)),
    st.sampled_from([",.", ";,", "\t.", "\t,", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["NFC", "NFD"]),
    st.booleans(),
)
def test_a_table_saved_in_another_way_gives_the_same_tensors_and_predictions(
    tmp_path_factory, order, marks, encoding, quoting, form, as_floats
):
    def cell(value):
        value = float(value) if as_floats and isinstance(value, np.integer) else value
        return unicodedata.normalize(form, str(value).replace(".", marks[1]))

    folder = tmp_path_factory.getbasetemp()
    first = trained(folder / "first.csv", TABLE)
    columns = {cell(name): list(map(cell, TABLE[name])) for name in order}
    path = save(folder / "other.csv", columns, True, encoding, delimiter=marks[0], quoting=quoting)
    anew = TableData(path)
    anew.setup("fit")
    task = TablePredictor(first.inputs, first.classes, hidden=(4,))
    for other in (anew, later(first, path, "test")):
        assert torch.equal(other._inputs, first._inputs)
        assert torch.equal(other._targets, first._targets)
        assert other._splits["test"].tolist() == first._splits["test"].tolist()
    assert torch.equal(task(later(first, path)._inputs), task(first._inputs))


def test_a_header_of_numbers_and_a_file_without_one(tmp_path):
    data = trained(tmp_path / "a.csv", {"400": NOISE, "410": NOISE[::-1], "class": CLASSES})
    swapped = save(tmp_path / "b.csv", {"410.0": NOISE[::-1], "400.0": NOISE})
    bare = save(tmp_path / "c.csv", {"a": NOISE, "b": NOISE[::-1]}, header=False)
    assert all(torch.equal(later(data, path)._inputs, data._inputs) for path in (swapped, bare))


def test_names_are_compared_in_linear_time(tmp_path):
    def comparisons(width):
        columns = {f"x{n}": NOISE[n % 50 :][:20] for n in range(width)} | {"y": ["p", "q"] * 10}
        shouted = save(tmp_path / "b.csv", {name.upper(): own for name, own in columns.items()})
        with mock.patch.object(records, "column_key", wraps=records.column_key) as key:
            later(trained(tmp_path / "a.csv", columns), shouted)
        return key.call_count

    assert 0 < comparisons(200) <= 11 * comparisons(20)


def test_an_epoch_is_shuffled_once_and_shows_every_row_once(tmp_path):
    np.savez(tmp_path / "a.npz", X=RANDOM.normal(size=(20_000, 1)), y=np.arange(20_000) % 2)
    data = TableData(str(tmp_path / "a.npz"), jitter=0)
    data.setup("fit")
    data.by_step = lambda count, block: [block(0, position) for position in range(count)]
    with mock.patch("torch.randperm", wraps=torch.randperm) as shuffle:
        blocks = data.train_dataloader()
    shown = torch.cat([block.inputs for block in blocks])
    assert shuffle.call_count == 1 and len(blocks) == 3
    assert torch.equal(shown.sort(0).values, data._inputs[data._splits["train"]].sort(0).values)

"""The same table, saved in any ordinary way, reads the same."""

import csv
import datetime

import numpy as np
import pytest
from formats.table_files import SEEDED, as_ods, as_text, as_xls, as_xlsx, edited, read
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop import InputError
from memtorch_eqprop.formats.tables.names import name_key
from memtorch_eqprop.formats.tables.values import blank_missing

NAMES = ["G (µS)", "T (°C)", "400", "#defects", "size, in mm", "Größe", "a b"]
LABELS = ["Na", "None", "grün", "a;b", "x, y", '5" disk', "#1", "it's", "null"]
VALUES = st.one_of(st.integers(-9999, 9999), st.integers(-(10**7), 10**7).map(lambda n: n / 100))


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=4, unique=True))
    row = st.tuples(*[VALUES] * len(names), st.sampled_from(LABELS))
    rows = draw(st.lists(row, min_size=4, max_size=8))
    above = draw(st.sampled_from([[], [["My results"]], [["Run 3"], ["by Ann"], []], [[], []]]))
    gap = draw(st.integers(0, len(rows)))
    saved = [*above, [*names, "class"], *rows[:gap], *[[]] * draw(st.integers(0, 2)), *rows[gap:]]
    return names, rows, saved


def assert_holds(table, names, rows):
    assert list(table.columns) == [*names, "class"]
    assert blank_missing(table.columns["class"]) == [row[-1] for row in rows]
    for place, name in enumerate(names):
        assert table.numbers(name).tolist() == [row[place] for row in rows]


@SEEDED
@given(
    tables(),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_any_text_reads_the_same(tmp_path_factory, table, separator, mark, quoting, code, end):
    names, rows, saved = table
    saved = [[c if isinstance(c, str) else str(c).replace(".", mark) for c in r] for r in saved]
    content = as_text(saved, separator, quoting, end).encode(code)
    assert_holds(read(tmp_path_factory.getbasetemp(), content), names, rows)


@SEEDED
@given(tables(), st.sampled_from([as_xlsx, as_xls, as_ods]), st.booleans())
def test_any_workbook_reads_the_same(tmp_path_factory, table, save, as_texts):
    names, rows, saved = table
    if as_texts:
        saved = [[c if isinstance(c, str) else f"{c:,.2f}" for c in row] for row in saved]
    assert_holds(read(tmp_path_factory.getbasetemp(), save(saved)), names, rows)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("gbk", ["温度", "正常", "异常"]),
        ("big5", ["貓", "狗", "不合格"]),
        ("cp932", ["ねこ", "いぬ", "不合格"]),
        ("cp949", ["고양이", "불합격", "높음", "빨강"]),
        ("cp1251", ["высокий", "низкий", "красный"]),
        ("cp1250", ["żółty", "świeży", "zły"]),
        ("cp1252", ["Müller", "García", "crème", "5 €"]),
        ("mac_roman", ["grün", "weiß", "Käse"]),
        ("cp437", ["grün", "Größe", "café"]),
    ],
)
def test_classes_in_a_code_page_are_read_right_or_refused(tmp_path, encoding, labels):
    table = read(tmp_path, as_text([("x", "y"), *enumerate(labels)]).encode(encoding))
    assert list(table.columns["y"]) == labels
    assert "encoding was guessed" in table.notes[0]
    try:
        table = read(tmp_path, as_text([("x", "y"), *enumerate(labels[:2])]).encode(encoding))
    except InputError as error:
        assert "Save it as CSV UTF-8" in str(error)
    else:
        assert list(table.columns["y"]) == labels[:2]


def test_a_rarer_code_page_is_found_from_enough_text(tmp_path):
    words = "высокий низкий красный синий температура сопротивление образец напряжение хороший"
    labels = [word.title() for word in words.split()]
    table = read(tmp_path, as_text([("x", "y"), *enumerate(labels)]).encode("koi8_r"))
    assert list(table.columns["y"]) == labels


def test_letters_that_two_code_pages_could_mean_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        read(tmp_path, "x,y\n1,예\n2,개\n".encode("cp949"))


def test_per_cents_are_fractions_in_a_workbook_and_its_csv(tmp_path):
    def in_per_cent(sheet):
        sheet["A2"].number_format = sheet["A3"].number_format = "0.0%"

    workbook = as_xlsx([("wet", "y"), (0.07, 1), (0.125, 2)], in_per_cent)
    for content in (workbook, "wet,y\n7.0%,1\n12.5%,2\n", "wet;y\n7,0 %;1\n12,5 %;2\n"):
        table = read(tmp_path, content)
        assert table.numbers("wet").tolist() == [0.07, 0.125]
    table.per_cent = 1
    assert table.numbers("wet") == pytest.approx([7, 12.5])
    with pytest.raises(InputError, match="'30' has no %"):
        read(tmp_path, "wet,y\n7%,1\n30,2\n").numbers("wet")


def test_stored_numbers_never_group_thousands(tmp_path):
    content = as_xlsx([("a", "b"), (1.234, "1.234"), (2.5, "2.500")])
    table = read(tmp_path, content, decimal="comma")
    assert [table.numbers(name).tolist() for name in "ab"] == [[1.234, 2.5], [1234, 2500]]
    with pytest.raises(InputError, match=r"line 2.*'2,114'.*--data.decimal"):
        read(tmp_path, as_xlsx([("a", "b"), ("2,114", 0.5), ("1,642", 1.5)]))


def test_formulas_give_their_stored_results_or_are_refused(tmp_path):
    content = as_xlsx([("a", "b"), (1, "=A2*2"), (3, 4)])
    assert read(tmp_path, edited(content, b"<v />", b"<v>2</v>")).columns["b"] == ("2", "4")
    for never_calculated in (content, edited(content, b"<v />", b"<v>0</v>")):
        with pytest.raises(InputError, match=r"line 2, column 2.*never calculated"):
            read(tmp_path, never_calculated)


def test_errors_dates_and_truth_values_are_as_in_the_csv(tmp_path):
    rows = [("a", "b", "c"), ("#DIV/0!", datetime.date(2024, 3, 1), True), (2, "", False)]
    assert read(tmp_path, as_xlsx(rows)).columns == read(tmp_path, as_text(rows)).columns


@pytest.mark.parametrize("save", [as_text, as_xlsx, as_xls])
@pytest.mark.parametrize("last", [["class", ""], ["", "class"]])
def test_a_merged_heading_names_all_its_columns(tmp_path, save, last):
    rows = [["Sepal", "", "Petal", "", last[0]], ["length", "width", "length", "width", last[1]]]
    content = save(rows + [[n, 2, 3, 4, "ab"[n % 2]] for n in range(6)])
    names = ["Sepal length", "Sepal width", "Petal length", "Petal width", "class"]
    for expected in ((), names):
        table = read(tmp_path, content, names=expected)
        assert (list(table.columns), table.lines[0]) == (names, 3)


def test_cells_merged_over_examples_are_named(tmp_path):
    rows = [("a", "b"), (1, "x"), (2, ""), (3, "y")]
    table = read(tmp_path, as_xlsx(rows, lambda sheet: sheet.merge_cells("B2:B3")))
    assert table.columns["b"] == ("x", "", "y") and "first line: 2." in table.notes[1]


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    def add(sheet):
        (other := sheet.parent.create_sheet("Old", 0)).sheet_state = "hidden"
        for row in [("p", "q"), (1, 2), (3, 4)]:
            other.append(row)
        sheet.parent.create_sheet("Notes").append(["=1+1"])

    content = as_xlsx([("a", "b"), (1, 2), (3, 4)], add)
    assert list(read(tmp_path, content).columns) == ["a", "b"]
    assert list(read(tmp_path, content, sheet="old").columns) == ["p", "q"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a\tb\n1.234\tx\n2,5\ty\n", [1234, 2.5]),
        ("a;b\n1,234;x\n2.5;y\n", [1234, 2.5]),
        ("a;b\n1,234;12.05\n2,500;1,5\n", [1.234, 2.5]),
        ("a;b\n1.234 €;x\n2,50 €;y\n", [1234, 2.5]),
        ("a\tb\n1.234\t1.000,5\n2.500\t1,5\n", [1234, 2500]),
        ("a,b\n\uff11\uff0e\uff15,x\n2,y\n", [1.5, 2]),
        ('a,b\n"$1,234",x\n$5,y\n', [1234, 5]),
        ('a,b\n"1,234,567",x\n"1,000",y\n', [1234567, 1000]),
        ("a,b\n1\u2019234.5,x\n1 234,y\n", [1234.5, 1234]),
    ],
)
def test_a_column_shows_its_own_decimal_mark(tmp_path, text, values):
    np.testing.assert_array_equal(read(tmp_path, text).numbers("a"), values)


def test_a_mark_that_the_rest_of_the_table_puts_in_doubt_is_asked_for(tmp_path):
    with pytest.raises(InputError, match=r"--data\.decimal"):
        read(tmp_path, "a\tb\n1.234\t0,5\n2.500\t1,5\n")


def test_names_that_look_alike_have_one_key():
    alike = [
        ("café", "cafe\u0301", "CAFÉ"),
        ("G (\u00b5S)", "G\xa0 (\u03bcS)", "\ufeffG (\u00b5\u200bS) "),
        ("k\u2126", "k\u03a9"),
        ("400", "400.0", "400,00", "4.0e+02"),
        *((name,) for name in ("x²", "x2", "007", "7", "1,000", "1", "cafe")),
    ]
    keys = [set(map(name_key, names)) for names in alike]
    assert all(len(own) == 1 for own in keys) and len(set().union(*keys)) == len(alike)

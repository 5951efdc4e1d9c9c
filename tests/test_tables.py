"""One table, saved in many ways."""

import numpy as np
import openpyxl
import pytest

from _somatozoo.errors import InputError
from datamodules.tables import read_table

VALUES = [[0.5, -1.25, 3.0], [1.5, 2e-05, -7.0], [2.5, 0.125, 1000.0]]
BODY = "0.5,-1.25,3\n1.5,2e-05,-7\n2.5,0.125,1000\n"
CLEAN = "Time (s),Δλ 1, FBG_2 \n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

WITH_HEADER = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1253"),
    "semicolons and decimal commas": EUROPEAN.encode(),
    "quoted decimal commas": (
        '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"'
    ).encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "titles": ("Press 3; left arm\nRate,100\n\n" + CLEAN).encode(),
    "padded title and units": ("Run 1,,\n" + CLEAN.replace("\n", "\ns,nm,nm\n", 1)).encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "commented header": ("# " + CLEAN).encode(),
    "unicode minus": CLEAN.replace(",-", ",−").encode(),
}


@pytest.mark.parametrize("variant", WITH_HEADER)
def test_variants_read_like_the_clean_file(variant, tmp_path):
    (tmp_path / "t").write_bytes(WITH_HEADER[variant])
    table = read_table(tmp_path / "t")
    assert table.numbers().tolist() == VALUES
    assert (table.find("time_s"), table.find("fbg_2")) == (0, 2)


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.replace(",", "   "),
        BODY.replace(",", " ").replace(".", ","),
        "0,1,2\n" + BODY,
        BODY.replace(",", ", "),
    ],
)
def test_tables_without_names(text, tmp_path):
    (tmp_path / "t").write_text(text)
    assert read_table(tmp_path / "t").numbers().tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "1,234\t2.5\n7\t1,530.25\n",
        "1.234;2,5\n7;1.530,25\n",
        "1'234;2.5\n7;1'530.25\n",
        "1 234;2,5\n7;1 530,25\n",
    ],
)
def test_thousands_are_read_where_other_cells_show_the_decimal_mark(text, tmp_path):
    (tmp_path / "t").write_text(text)
    assert read_table(tmp_path / "t").numbers().tolist() == [[1234, 2.5], [7, 1530.25]]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Run 1"], [], ["time_s", "a", "b"], *VALUES]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert table.names == ["time_s", "a", "b"]
    np.testing.assert_array_equal(table.numbers(), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("a,b,c\n", "no rows of numbers"),
        (BODY + "3.5,1", "line 4 has 2 values.*cut off"),
        ("1,2\n" + BODY, "line 1 has 2 values"),
        (BODY.replace("2e-05", "NaN"), "line 2, column 2 is empty or NaN"),
        (BODY.replace("2e-05", ""), "line 2, column 2 is empty or NaN"),
        (BODY.replace("2e-05", "inf"), "line 2, column 2 is infinite"),
        (BODY.replace("2e-05", "#N/A"), "line 2, column 2 is '#N/A'"),
        ("1,23\t2.5\n7\t1.5\n", "line 1: the comma in '1,23'"),
        ("1,234\t25\n7\t15\n", "decimals or thousands"),
        ("1,2\0\0\0\7", "not text"),
    ],
)
def test_faults_name_the_place(text, message, tmp_path):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t").numbers()

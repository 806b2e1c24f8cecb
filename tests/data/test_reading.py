"""Files as people save them give the table that was saved, or a message that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from akmlib import InputError, read_panel
from akmlib.data import delimited, files

ROLES = {"worker": "id", "firm": "firm", "time": "year", "outcome": "wage"}
TRUTH = pd.DataFrame(
    {
        "id": [1, 1, -2, 30],
        "firm": ["Café", "NA", "007", "7"],
        "year": [2001, 2002, 2001, 2003],
        "wage": [1234.5, 987.25, 1000000.0, -0.5],
    }
)
CLEAN = (
    "id,firm,year,wage\n1,Café,2001,1234.5\n1,NA,2002,987.25\n-2,007,2001,1000000\n30,7,2003,-0.5\n"
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
DATED = CLEAN.replace("2001", "{0}2001{1}").replace("2002", "{0}2002{1}")
DATED = DATED.replace("2003", "{0}2003{1}")


def zipped(content, names=("panel.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


def rows_in(path, **options):
    """Those that the panel keeps, in the file's order."""
    panel = read_panel(path, **ROLES | {"period_effects": False, "missing": []} | options)
    frame = panel.to_frame().iloc[np.argsort(panel.position)].reset_index(drop=True)
    return frame.rename(columns=ROLES).filter(list(TRUTH))


def is_truth(frame):
    return frame.to_numpy(object).tolist() == TRUTH.to_numpy(object).tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "panel.csv"
        path.write_bytes(content.encode("utf-8") if isinstance(content, str) else content)
        return rows_in(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "end of file mark": CLEAN + "\x1a",
    "blank rows": CLEAN.replace("\n-2", "\n\n  \n,,,\n-2") + ",,,\n\n",
    "bare separators": CLEAN + ",,,\n",
    "title": 'Wages, by "firm\nExported: today\n\n' + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "names": CLEAN.replace("id,firm,year,wage", " ID ,Firm,YEAR, Wa ge"),
    "wrapped name": CLEAN.replace("wage", '"wa\nge"'),
    "exponents": CLEAN.replace("2001", "2.001E+03").replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "padded quotes": CLEAN.replace("Café", '"Café"').replace(",", ", "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": CLEAN.replace("\n", ",\n").replace("wage,", "wage"),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("1000000", "1.000.000"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234").replace("1000000", "1\xa0000 000"),
    "thousands commas": CLEAN.replace("1234.5", '"$1,234.50"').replace("1000000", '"1,000,000"'),
    "apostrophes": CLEAN.replace("1234", "1'234").replace("-0.5", "−.5"),
    "ids through floats": re.sub(r"\n(-?\d+),", r"\n\1.0,", CLEAN),
    "iso dates": DATED.format("", "-03-04 10:00"),
    "either order dates": DATED.format("03/04/", ""),
    "stata dates": DATED.format("31jan", ""),
    "quarters": DATED.format("", "q3"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(GERMAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
}  # fmt: skip


@pytest.mark.parametrize("variant", SAME)
def test_untidy_text_reads_as_the_clean_table(read, variant):
    assert is_truth(read(SAME[variant]))


REFUSED = {
    "is empty": b"",
    "no rows": "id,firm,year,wage\n",
    "no column 'wage'. Did you mean 'wages'": "Title\n" + CLEAN.replace("wage", "wages"),
    "Columns 2 and 4 .* both called 'firm'": CLEAN.replace("wage", "firm"),
    "Line 8 .* 'wage', holds 'secret'": "Title\n" + CLEAN + "\n4,7,2003,secret\n",
    "Line 3 .* holds '9,87'": CLEAN.replace("987.25", '"9,87"'),
    "Line 5 .* 2 cells .* truncated": CLEAN[:-11],
    "Line 2 .* 5 cells": CLEAN.replace(".", ","),
    "Line 3 .* quotation mark": CLEAN.replace("987", '"987'),
    "Line 2 .* --decimal": "id;firm;year;wage\n1;2;2001;1.234\n1;2;2002;12.500\n",
    "Line 3 .* --decimal": "id\tfirm\tyear\twage\n1\t2\t2001\t987\n1\t2\t2001\t12.500\n",
    "four-digit year": DATED.format("03/04/", "").replace("/200", "/0"),
    "may be a date.* --period": DATED.format("", "1231"),
    "Line 3 .* quotation mark that": CLEAN.replace("\n", ",x\n").replace("25,x", '25,"x'),
    "spreadsheet has rounded": CLEAN.replace("007", "1.23457E+13"),
    "truncated or damaged": gzip.compress(CLEAN.encode())[:-12],
    "holds 2 files": zipped(CLEAN, ["a.csv", "b.csv"]),
    "not text": b"\x89\x00\x01\x02\x03",
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_bad_text_is_refused_with_its_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


def test_options_settle_what_is_ambiguous(read):
    thousands = "id;firm;year;wage\n1;Łódź;2001;1.234\n1;Łódź;2002;987\n".encode("cp1250")
    first = read(thousands, decimal=",", encoding="cp1250").iloc[0]
    assert first.tolist() == [1, "Łódź", 2001, 1234]
    assert read(thousands, decimal=".").wage[0] == 1.234
    assert is_truth(read(CLEAN.replace(",", ":"), separator=":"))
    assert is_truth(read(DATED.format("", "1231"), period="year"))
    for encoding in ("utf-8", "no-such-page"):
        with pytest.raises(InputError, match="another --encoding"):
            read(thousands, encoding=encoding)


def test_columns_are_numbered_without_a_header(read):
    rows = GERMAN.partition("\n")[2]
    roles = dict(zip(ROLES, "1234", strict=True))
    assert is_truth(read(rows, **roles, header=False))
    with pytest.raises(InputError, match="--no-header"):
        read(rows, **roles)


@pytest.mark.parametrize(
    "ids",
    [
        [9007199254740993, 9007199254740992, -9223372036854775808],
        ["9999999999999999999", "9999999999999999998", "1"],
        ["007", "7", "0"],
        ["0x10", "16", "1"],
        ["-0", "0", "+0"],
        ["1.10", "1.1", "1e5"],
    ],
)
def test_ids_are_labels(read, ids):
    lines = (f"{label},1,2001,{k}\n" for k, label in enumerate([*ids, "", "."]))
    assert read("id,firm,year,wage\n" + "".join(lines)).id.tolist() == ids


def test_marks_of_absence_are_missing_numbers(read):
    cells = ["", ".", ".a", "NA", "#N/A", "#DIV/0!", "NaN", "-inf", "2", "3"]
    text = "id,firm,wage\n" + "".join(f"1,1,{cell}\n" for cell in cells)
    assert read(text, time=None).wage.tolist() == [2, 3]


def test_a_control_with_one_stray_text_is_refused_unless_it_is_a_category(read):
    text = "id,firm,year,wage,industry\n1,1,1,5,10\n1,1,2,6,20\n1,1,3,8,2A\n1,1,4,9,20\n"
    assert len(read(text, controls="C(industry)")) == 4
    with pytest.raises(InputError, match="Line 4 .* '2A'"):
        read(text, controls="industry")


def test_late_rows_can_change_what_early_ones_seemed_to_be(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 256)
    start = "id;firm;wage\n" + "7;A;1.500\n" * 1200 + "\n"
    frame = read((start + "007;Café;950,5\n").encode("cp1252"), time=None)
    assert frame.iloc[[0, -1]].to_numpy().tolist() == [["7", "A", 1500], ["007", "Café", 950.5]]
    with pytest.raises(InputError, match="Line 1203 "):
        read(start + "007;A;none at all\n", time=None)


def test_a_row_that_is_empty_only_where_it_is_read_is_counted(tmp_path):
    text = "id,firm,wage,age\n1,1,2,30\n,,,31\n,,,\n2,1,3,\n3,1,5,40\n"
    (tmp_path / "a.csv").write_text(text)
    panel = read_panel(tmp_path / "a.csv", **ROLES | {"time": None})
    assert panel.dropped == {"missing worker": 1}
    assert panel.where("age.fillna(50) > 35").outcome.tolist() == [3, 5]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(
        st.tuples(st.text('a0é ,;\t\n"', max_size=6), st.floats(-1e9, 1e9)),
        min_size=1,
        max_size=40,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_pythons_writer_saves_comes_back(tmp_path_factory, rows, separator, encoding):
    rows = [(f"<{label}>", 1, wage) for label, wage in [*rows, ("a", 0.5), ("b", 7)]]
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator).writerows([("id", "firm", "wage"), *rows])
    frame = rows_in(path, time=None, decimal=".", second_jobs="keep", top_coded="keep")
    assert list(frame.itertuples(index=False, name=None)) == rows


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "old.dta": lambda frame, path: frame.to_stata(path, version=114, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, extension):
    path = tmp_path / f"panel.{extension}"
    dates = pd.to_datetime(TRUTH.year.astype(str) + "-12-31")
    saved = TRUTH.assign(id=TRUTH.id.astype(float), year=dates, unused="x")
    WRITERS[extension](saved.rename(columns=str.upper), path)
    assert is_truth(rows_in(path))
    with pytest.raises(InputError, match="has no effect"):
        rows_in(path, separator=";")


@pytest.mark.parametrize("extension", WRITERS)
@pytest.mark.parametrize("kept", [0.05, 0.7, 0.9])
def test_truncated_files_are_refused(tmp_path, extension, kept):
    path = tmp_path / f"panel.{extension}"
    WRITERS[extension](pd.concat([TRUTH] * 101, ignore_index=True), path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        rows_in(path)


def test_stata_codes_missing_values_and_floats(tmp_path):
    path = tmp_path / "panel.dta"
    pyreadstat.write_dta(
        pd.DataFrame({"id": 1, "firm": [1, 2, 3, 3], "wage": [1.5, 2.0, "a", np.nan]}),
        path,
        variable_value_labels={"firm": {1: "Acme", 2: "Acme"}},
        missing_user_values={"wage": ["a"]},
    )
    np.testing.assert_array_equal(rows_in(path, time=None), [[1, 1, 1.5], [1, 2, 2]])
    TRUTH.assign(id=np.float32([5, 123456789, 6, 7])).to_stata(path, version=118)
    with pytest.raises(InputError, match="Row 2 .* rounded"):
        rows_in(path)


def test_the_sheet_is_found_or_asked_for(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["Read me"]}).to_excel(book, sheet_name="About")
        TRUTH.to_excel(book, sheet_name="Men")
        TRUTH.assign(wage=[1.234, "n/a", 2, "3,5"], age=1).to_excel(book, sheet_name="Women")
    with pytest.raises(InputError, match="--sheet"):
        rows_in(path)
    assert is_truth(rows_in(path, sheet="men"))
    assert rows_in(path, weights="age").wage.tolist() == [1.234, 2, 3.5]


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(files, "MOST_ROWS", 3)
    with pytest.raises(InputError, match="limit"):
        read(CLEAN)


def test_read_panel_counts_what_it_drops(tmp_path):
    path = tmp_path / "panel.csv"
    path.write_text(GERMAN + "5;;2001;3\n5;7;2001;.a\n5;7;2002;inf\n", encoding="utf-8")
    panel = read_panel(path, worker="ID", firm="Firm", outcome="wage", time="year", log=True)
    assert sum(panel.dropped.values()) == 4
    assert sorted(panel.firm_ids) == ["007", "Café", "NA"]
    np.testing.assert_allclose(sorted(panel.outcome), np.log([987.25, 1234.5, 1e6]))

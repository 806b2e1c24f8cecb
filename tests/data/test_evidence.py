"""What a file says beside its values: labels, storage, other data sets, and where it lies."""

import gzip
import io
import re
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from dense_algebra import panel_of
from economy import ROLES, codes, register
from numpy.testing import assert_allclose
from pyarrow import feather

import akmlib as akm
from akmlib.cli import main
from akmlib.runtime import memory

FRAME = register()[["worker", "firm", "year", "y", "part", "hours"]]


def write_labelled(frame, path, labels):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_are_shown_and_codes_stay_the_keys(tmp_path, suffix, capsys):
    path = write_labelled(FRAME, tmp_path / f"a.{suffix}", {"part": {0: "whole", 1: "half"}})
    panel = akm.read_panel(path, **ROLES, controls="C(part)")
    assert panel.coefficients.index.tolist() == ["C(part)[T.1]"]
    assert "C(part)[T.half]" in akm.ols(panel).summary()
    assert akm.project(panel, "C(part):hours").index[1:].tolist() == [
        "C(part)[whole]:hours",
        "C(part)[half]:hours",
    ]
    groups = akm.kss_by_group(panel, "part")
    right = akm.kss_by_group(panel_of(FRAME, controls="C(part)"), "part")
    assert groups.index.tolist() == ["whole", "half"]
    assert_allclose(groups["var_firm"], right["var_firm"])
    assert panel.where("part == 'half'").observations == FRAME.part.sum()
    with pytest.raises(akm.InputError, match="no value has the label 'Half'.* 'whole', 'half'"):
        panel.where("part == 'Half'")

    assert "part: half" in akm.to_latex(panel.coefficients)
    words = f"project {path} --worker worker --firm firm --outcome y --on C(part) --format csv"
    assert main(words.split()) == 0
    last = pd.read_csv(io.StringIO(capsys.readouterr().out)).iloc[-1]
    assert (last.term, last.label) == ("C(part)[T.1]", "C(part)[T.half]")


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_that_move_between_codes_are_refused_and_new_names_are_noted(tmp_path, suffix):
    names = {k: f"Firm {k}" for k in range(1, 11)}
    write_labelled(FRAME[FRAME.year < 2013], tmp_path / f"1.{suffix}", {"firm": names})
    later = FRAME[FRAME.year >= 2013]
    write_labelled(later, tmp_path / f"2.{suffix}", {"firm": names | {3: "Renamed"}})
    assert codes(akm.read_panel(tmp_path, **ROLES).notices) == {"labels_differ"}
    shifted = {k: f"Firm {k + 1}" for k in names}
    write_labelled(later, tmp_path / f"2.{suffix}", {"firm": shifted})
    with pytest.raises(akm.InputError, match="number its values differently"):
        akm.read_panel(tmp_path, **ROLES)


def test_labels_that_move_between_codes_of_text_are_refused_too(tmp_path):
    frame = FRAME.assign(part=FRAME.part.map({0: "a", 1: "b"}))
    write_labelled(frame, tmp_path / "1.sav", {"part": {"a": "whole", "b": "half"}})
    write_labelled(frame, tmp_path / "2.sav", {"part": {"a": "half", "b": "whole"}})
    with pytest.raises(akm.InputError, match="the code a changes its meaning"):
        akm.read_panel(tmp_path, **ROLES, controls="part")


def test_a_file_is_not_taken_for_an_archive_by_bytes_near_its_end(tmp_path):
    end_of_zip = b"PK\x05\x06" + bytes(8) + b"\xff" * 4 + bytes(6)
    FRAME.assign(blob=end_of_zip).to_parquet(tmp_path / "a.parquet", compression=None)
    assert akm.read_panel(tmp_path / "a.parquet", **ROLES).firms == 10


def with_short_first_column(frame, path):
    """An .xpt file whose first column has LENGTH 4, as SAS would store it."""
    pyreadstat.write_xport(frame.astype(float), path, file_format_version=5, table_name="A")
    raw = bytearray(path.read_bytes())
    described = raw.index(b"HEADER RECORD*******NAMESTR") + 80
    first_row = raw.index(b"HEADER RECORD*******OBS") + 80
    struct.pack_into(">h", raw, described + 4, 4)
    for k in range(1, frame.shape[1]):
        struct.pack_into(">i", raw, described + 140 * k + 84, 8 * k - 4)
    cells = np.frombuffer(raw, np.uint8, frame.size * 8, first_row).reshape(len(frame), -1)
    rows = np.delete(cells, slice(4, 8), axis=1).tobytes()
    path.write_bytes(raw[:first_row] + rows.ljust(-(-len(rows) // 80) * 80))
    return path


def test_sas_s_short_numbers_are_refused_only_where_they_lose_digits(tmp_path):
    assert (
        akm.read_panel(with_short_first_column(FRAME, tmp_path / "a.xpt"), **ROLES).workers == 150
    )
    long = FRAME.assign(worker=FRAME.worker + 2**24)
    with pytest.raises(akm.InputError, match="LENGTH 8"):
        akm.read_panel(with_short_first_column(long, tmp_path / "a.xpt"), **ROLES)


def test_hebrew_text_keeps_its_last_letter(tmp_path):
    names = [f"חבר{letter}" for letter in "אבגדהוזחטי"]
    pyreadstat.write_sav(FRAME.assign(firm=FRAME.firm.map("~{:03}".format)), tmp_path / "a.sav")
    raw = (tmp_path / "a.sav").read_bytes()
    for k, name in enumerate(names, 1):
        raw = raw.replace(b"~%03d" % k, name.encode("cp1255"))
    (tmp_path / "a.sav").write_bytes(raw)
    assert akm.read_panel(tmp_path / "a.sav", **ROLES, encoding="cp1255").firm_ids.tolist() == names


def test_stata_s_long_text_is_read_only_if_wanted(tmp_path):
    path = tmp_path / "a.dta"
    FRAME.assign(name=FRAME.firm.map("Cafe {}".format)).to_stata(
        path, version=118, convert_strl=["name"]
    )
    assert akm.read_panel(path, **ROLES | {"firm": "name"}).firm_ids[0] == "Cafe 1"
    path.write_bytes(path.read_bytes().replace(b"Cafe", b"Caf\xe9"))
    assert akm.read_panel(path, **ROLES).firms == 10


def test_files_in_rare_forms_are_read(tmp_path):
    right = panel_of(FRAME).outcome
    feather.write_feather(FRAME, tmp_path / "a.feather", version=1)
    FRAME.to_excel(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b", "w") as new:
        new.writestr("customXml/item.xml", "<a/>")
        for name in old.namelist():
            new.writestr(name, old.read(name))
    for folder in ("parts/year", "parts/_temporary/0"):
        (tmp_path / folder).mkdir(parents=True)
        FRAME.to_parquet(tmp_path / folder / "part-0.parquet")
    for name in ("a.feather", "b", "parts/**/*.parquet"):
        assert_allclose(akm.read_panel(tmp_path / name, **ROLES).outcome, right)


def two_data_sets(path):
    pyreadstat.write_xport(FRAME, path, file_format_version=5, table_name="A")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])


def newer_stata(path):
    FRAME.to_stata(path, version=118)
    path.write_bytes(path.read_bytes().replace(b"<release>118", b"<release>121"))


def formulas(path):
    FRAME.assign(y="=B2/2").to_excel(path.with_suffix(".xlsx"))
    path.with_suffix(".xlsx").rename(path)


def formulas_stored_as_zero(path):
    """As XlsxWriter leaves them."""
    formulas(draft := path.with_name("draft"))
    with zipfile.ZipFile(draft) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", old.read(name)))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (formulas_stored_as_zero, "formulas whose values"),
        (two_data_sets, "several data sets"),
        (newer_stata, "another format or version"),
        (formulas, "formulas whose values"),
        (lambda path: path.write_bytes(gzip.compress(b"RDX3\nX\n" + bytes(99))), "R data file"),
        (lambda path: path.write_bytes(gzip.compress(FRAME.to_parquet())), "Unpack it"),
        (lambda path: FRAME.to_csv(path, sep="\t", index_label=False), "row names"),
    ],
)
def test_other_rare_files_are_refused_with_their_cause(tmp_path, write, cause):
    write(tmp_path / "a")
    with pytest.raises(akm.InputError, match=cause):
        akm.read_panel(tmp_path / "a", **ROLES)


@pytest.mark.parametrize(
    "given", ["", "table/year=1", "table/*/*.parquet", "table/year=1/a.parquet"]
)
def test_a_delta_table_is_refused_however_it_is_named(tmp_path, given):
    for folder in ("_delta_log", "year=1"):
        (tmp_path / "table" / folder).mkdir(parents=True)
    FRAME.to_parquet(tmp_path / "table/year=1/a.parquet")
    with pytest.raises(akm.InputError, match="Delta table"):
        akm.read_panel(tmp_path / given, **ROLES)


def test_a_sheet_too_large_for_memory_is_named_before_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e9)
    FRAME.to_excel(tmp_path / "a.xlsx", sheet_name="jobs")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.create_sheet("notes")["ZZ900000"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(akm.InputError, match="'notes' .* 900,000 rows and 702 columns.* --sheet"):
        akm.read_panel(tmp_path / "a.xlsx", **ROLES)
    assert akm.read_panel(tmp_path / "a.xlsx", **ROLES, sheet="jobs").firms == 10

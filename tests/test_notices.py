"""A notice is a string to users, and a code with counts to programs."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
from dense_algebra import panel_of, random_frame

import akmlib as akm
from akmlib.notices import Notice

EXAMPLE = Notice("lost", "{rows} rows of {column!r} went.", rows=np.int64(1200), column="a{b}")


def test_a_notice_is_its_sentence():
    assert EXAMPLE == "1,200 rows of 'a{b}' went." and isinstance(EXAMPLE, str)
    assert json.loads(json.dumps([EXAMPLE])) == [EXAMPLE]
    assert Notice("plain", "A {brace} stays.") == "A {brace} stays."


def test_copies_keep_the_code_and_the_counts():
    copies = copy.deepcopy(EXAMPLE), pickle.loads(pickle.dumps(EXAMPLE)), EXAMPLE.after("So: ")
    for notice in copies:
        assert (notice.code, notice.counts) == ("lost", {"rows": 1200})
        assert notice.endswith(EXAMPLE)


def test_a_table_s_notices_have_codes_and_can_be_saved_with_it(tmp_path):
    frame = random_frame(0, workers=150).assign(w=lambda rows: 1 + rows.year % 2)
    panel = panel_of(frame, time="year", controls="C(year) + x", weights="w")
    table = akm.decompose(panel, methods="ols_debiased,ridge,kss", standard_errors=True)
    codes = {notice.code for notice in table.attrs["notices"]}
    assert {"weights_as_precision", "few_held_out"} <= codes
    table.to_parquet(tmp_path / "table.parquet")
    assert pd.read_parquet(tmp_path / "table.parquet").attrs == table.attrs

"""An ID has one spelling, whatever else its file or its neighbours hold."""

import numpy as np
import pandas as pd
import pytest

import akmlib as akm

ROLES = {"worker": "worker", "firm": "firm", "outcome": "y"}
NAMES = {
    "cp1250": ["Škoda", "Žabka", "Plzeň", "Baťa"],
    "cp1251": ["Љубљана", "Москва", "Київ", "Ѓорче"],
    "cp932": ["東京", "大阪", "あいち", "名古屋"],
    "cp1252": ["Müller", "Œuvre", "€uro", "Ærø"],
    "utf-8": ["Ñu", "A×B", "é", "Łódź"],
    "utf-16": ["Ñu", "A×B", "é", "東京"],
    "utf-16-be": ["Ñu", "A×B", "é", "東京"],
}


def rows_of(names, rows=200):
    random = np.random.default_rng(0)
    firm = np.array(list(names))[random.integers(len(names), size=rows)]
    return pd.DataFrame(
        {"worker": np.arange(rows) // 4, "firm": firm, "y": random.normal(size=rows)}
    )


@pytest.mark.parametrize("encoding", NAMES)
def test_files_that_hold_other_letters_still_share_their_firms(tmp_path, encoding):
    frame = rows_of(NAMES[encoding])
    for k, (_, own) in enumerate(frame.groupby("firm")):
        own[::2].to_csv(tmp_path / f"{k}.csv", index=False, encoding=encoding)
    frame.drop(frame.groupby("firm").nth(slice(None, None, 2)).index).to_csv(
        tmp_path / "all.csv", index=False, encoding=encoding
    )
    panel = akm.read_panel(tmp_path, **ROLES)
    assert (panel.observations, panel.firms) == (200, 4)
    named = akm.read_panel(tmp_path, encoding=encoding, **ROLES)
    assert set(named.firm_ids) == set(NAMES[encoding])
    if encoding.startswith(("utf", "cp1252")):
        assert set(panel.firm_ids) == set(NAMES[encoding])


def test_rows_appended_in_another_encoding_name_the_same_firms(tmp_path):
    frame = rows_of(NAMES["cp1252"])
    appended = frame[100:].to_csv(index=False, header=False).encode("cp1252")
    (tmp_path / "a.csv").write_bytes(frame[:100].to_csv(index=False).encode() + appended)
    assert set(akm.read_panel(tmp_path / "a.csv", **ROLES).firm_ids) == set(NAMES["cp1252"])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_long_file_with_few_accents(tmp_path, encoding):
    frame = rows_of(range(1, 50), 120_000).assign(note="é")
    frame.to_csv(tmp_path / "a.csv", index=False, encoding=encoding)
    read, given = akm.read_panel(tmp_path / "a.csv", **ROLES), akm.Panel.from_frame(frame, **ROLES)
    assert np.array_equal(read.outcome, given.outcome)


@pytest.mark.parametrize(
    "changed",
    [lambda text: text.replace("note\n", "note,\n"), lambda text: text.replace("xx", '5" disk')],
)
def test_a_stray_separator_or_quote_is_harmless(tmp_path, changed):
    text = rows_of("abc").assign(note="xx").to_csv(index=False, lineterminator="\n")
    (tmp_path / "a.csv").write_text(changed(text))
    assert akm.read_panel(tmp_path / "a.csv", **ROLES).observations == 200


def test_money_with_three_places_may_be_in_thousands(tmp_path):
    frame = rows_of("abc").assign(y=[f"24.{k + 101} €" for k in range(200)])
    frame.to_csv(tmp_path / "a.tsv", sep="\t")
    with pytest.raises(akm.InputError, match="--decimal"):
        akm.read_panel(tmp_path / "a.tsv", **ROLES)
    assert akm.read_panel(tmp_path / "a.tsv", decimal=",", **ROLES).outcome.min() == 24101

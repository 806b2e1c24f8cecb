import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import akmlib as akm
from akmlib.batch.reproduce import reproduce
from akmlib.datasets import baseball_salaries
from akmlib.simulation import stand_in_sample, stand_in_spells
from akmlib.spells import CODES, NUMBERS, Selection, first_step, read_spells, select_spells

OWN_NAMES = {name: name for name in ["worker", "firm", *NUMBERS, *CODES]}


@pytest.fixture(scope="module")
def raw():
    return stand_in_spells(0.03)


def test_each_filter_drops_its_own_spell():
    good = {"worker": 1, "firm": 1, "year": 1995, "age": 54, "tenure": 0, "days": 2, "earnings": 20}
    good |= {"sector": "x", "status": "salaried", "employer": "private", "working_time": "full"}
    faults = [{"firm": None}, {"days": 0}, {"year": 2002}, {"sector": "agriculture"}]
    faults += [{"status": "x"}, {"employer": "x"}, {"working_time": "x"}, {"age": 55}]
    faults += [{"worker": 2}, {"firm": 2}, {"earnings": 2000}]
    spells = pd.DataFrame([good | fault for fault in faults] + [good] * 20)
    kept, steps = select_spells(spells, Selection(worker_spells=2, firm_spells=2, trim=0.01))
    assert list(steps["dropped"]) == [0] + [1] * len(faults)
    assert list(steps.iloc[-1]) == [1, 20, 1, 1]
    np.testing.assert_allclose(kept["log_wage"], np.log(10))


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(1, 7), st.integers(1, 80), st.integers(30, 60), st.floats(0, 0.1))
def test_the_filters_agree_with_plain_pandas(raw, per_worker, per_firm, age, trim):
    rules = Selection(worker_spells=per_worker, firm_spells=per_firm, age_limit=age, trim=trim)
    kept, steps = select_spells(raw, rules)
    rows = raw.query("earnings > 0 and sector != 'agriculture' and status == 'salaried'")
    rows = rows.query(f"employer == 'private' and working_time == 'full' and age < {age}")
    rows = rows[rows.groupby("worker").year.transform("size") >= per_worker]
    rows = rows[rows.groupby("firm").year.transform("size") >= per_firm]
    wage = rows.earnings / rows.days
    rows = rows[(wage >= np.quantile(wage, trim)) & (wage <= np.quantile(wage, 1 - trim))]
    assert kept.index.equals(rows.index)
    assert steps["dropped"].sum() == len(raw) - len(rows)
    assert list(steps.iloc[-1, 2:]) == [rows.worker.nunique(), rows.firm.nunique()]


def test_the_first_step_is_least_squares_and_finds_the_true_profile(raw):
    spells, table = first_step(select_spells(raw, Selection())[0])
    design = np.c_[spells.tenure, spells.age, spells.age**2, np.ones(len(spells))]
    slopes = np.linalg.lstsq(design, spells.log_wage)[0]
    np.testing.assert_allclose(spells.y, spells.log_wage - design @ slopes, atol=1e-9)
    assert (abs(table["coefficient"] - [0.005, 0.06, -0.0006, 3]) < 3 * table.iloc[:, 1]).all()


def test_numeric_codes_in_a_stata_file_and_a_skipped_filter(raw, tmp_path):
    coded = raw[raw.status == "salaried"].drop(columns="status")
    coded["sector"] = np.where(coded.sector == "agriculture", 1 + coded.firm % 2, 10.0)
    coded.iloc[0, coded.columns.get_loc("sector")] = np.nan
    coded.astype({"employer": str, "working_time": str}).to_stata(tmp_path / "a.dta")
    spells = read_spells(str(tmp_path / "a.dta"), OWN_NAMES | {"status": ""})
    kept, steps = select_spells(spells, Selection(agriculture="1, 2"))
    assert "salaried" not in steps.index
    expected = select_spells(raw.drop(coded.index[0]), Selection())[0]
    np.testing.assert_allclose(kept.log_wage, expected.log_wage)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"full_time": "C"}, "working_time code 'C'.*full, part"),
        ({"firm_spells": 10**6}, "No spell is left after the step 'firms"),
        ({"trim": 0.5}, "`trim` is 0.5"),
    ],
)
def test_bad_rules_are_named(raw, rules, message):
    with pytest.raises(akm.InputError, match=message):
        select_spells(raw, Selection(**rules))


@pytest.mark.slow
def test_an_extract_needs_only_its_path_names_and_codes(raw, tmp_path):
    """Notebook 04 on a renamed, recoded file, then notebook 05 on the sample that it saves."""
    extract = raw[list(OWN_NAMES)].add_prefix("x_")
    extract["x_sector"] = np.where(raw.sector == "agriculture", "01", "1")
    extract["x_working_time"] = np.where(raw.working_time == "full", "C", "P")
    extract.to_csv(tmp_path / "dads.csv", sep=";", decimal=",", index=False)
    names = {f"{role.replace('year', 'time')}_column": f"x_{role}" for role in OWN_NAMES}
    saved = str(tmp_path / "sample.parquet")
    codes = {"agriculture_codes": "01,02", "full_time_codes": "C"}
    paths = {"data_path": str(tmp_path / "dads.csv"), "sample_path": saved}
    reproduce([4], out=tmp_path, parameters=names | codes | paths, jobs=1)
    names = {"worker_column": "worker", "firm_column": "firm", "outcome_column": "y"}
    options = {"data_path": saved, "log": "false", "period_effects": "false", "methods": "ols,kss"}
    reproduce([5], profile="quick", out=tmp_path, parameters=names | options, jobs=1)

    panel = stand_in_sample(0.03).panel
    for name, rows in (("top", panel.largest_component()), ("bottom_real", panel.leave_out_set())):
        table = pd.read_csv(tmp_path / f"tables/table_3_{name}.csv")
        assert "note" not in table
        expected = akm.ols(rows).decomposition.share_firm
        assert table["Firm share"][0] == pytest.approx(expected, rel=1e-6)


def test_baseball_salaries():
    salaries = baseball_salaries()
    assert (len(salaries), (salaries.salary == 0).sum(), salaries.isna().sum().sum()) == (
        26428,
        2,
        0,
    )
    jeter = salaries.query("player == 'jeterde01' and year == 2000")  # first game in 1995
    assert jeter[["team", "experience"]].to_numpy().tolist() == [["NYA", 5]]

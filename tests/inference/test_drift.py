"""An effect for each firm in each period."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from dense_algebra import dummies, panel_of
from dense_careers import Careers
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import akmlib as akm
from akmlib.cli import main
from akmlib.data.firm_periods import by_firm_period
from akmlib.simulation import Register

COMPONENTS = ["var_worker", "var_firm", "cov"]


def register(noise_seed=0, **options):
    usual = {"workers": 500, "firms": 15, "years": 4, "moving": 0.3, "pass_through": 1}
    usual |= {"drift_sd": 0.05, "blip_sd": 0.03, "persistence": 0.7}
    return Register(**usual | options).draw(noise_seed).rename(columns={"log_wage": "y"})


def drift_of(rows, minimum_count=1, **options):
    return akm.drift(panel_of(rows, time="year", **options), minimum_count=minimum_count)


def dense_of(frame, panel, Z=()):
    rows = frame.iloc[by_firm_period(panel).leave_out_set().position].reset_index(drop=True)
    columns = np.column_stack([each(rows) for each in Z]) if Z else None
    return rows, Careers(rows, rows.firm * 10_000 + rows.year, rows.get("hours"), columns)


def dense_lag(rows, dense, lag):
    """The covariance and the correlation."""
    cells = rows.assign(row=rows.index, weight=dense.weight).groupby(["firm", "year"])
    cells = cells.agg(row=("row", "first"), weight=("weight", "sum")).reset_index()
    later = cells.assign(year=cells.year - lag, later=cells.row)[["firm", "year", "later"]]
    pairs = cells.merge(later)

    def pooled(one, other):
        def of_year(own):
            weight = own.weight.to_numpy()
            return weight.sum() * dense.form(dense.firm[own[one]], dense.firm[own[other]], weight)

        total = sum(of_year(own) for _, own in pairs.groupby("year"))
        return dense.corrected(total / pairs.weight.sum())

    covariance = pooled("row", "later")
    return covariance, covariance / np.sqrt(pooled("row", "row") * pooled("later", "later"))


@pytest.mark.parametrize("has_controls", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_levels_and_lags_are_those_of_dense_algebra(weighted, has_controls):
    """Workers come and go, a firm opens late, and a year is missing."""
    generator = np.random.default_rng(0)
    frame = register(workers=70, firms=5, years=5).query("year != 2003")
    frame = frame.query("firm != 1 or year > 2001").sample(frac=0.9, random_state=0)
    frame["x"], frame["trade"] = generator.normal(size=len(frame)), frame.age % 3 * frame.worker % 3
    options = {"controls": "x + C(trade)" if has_controls else None}
    if weighted:
        frame["hours"], options["weights"] = generator.uniform(1, 4, len(frame)), "hours"
    panel = panel_of(frame, time="year", period_effects=False, **options)
    Z = [lambda rows: rows.x, lambda rows: dummies(rows.trade)[:, 1:]] if has_controls else []
    rows, dense = dense_of(frame, panel, Z)

    result = akm.drift(panel)
    assert result.levels.index.tolist() == [2001, 2002, 2004, 2005]
    assert result.lags.index.tolist() == [0, 1, 2, 3, 4]
    for year, row in result.levels.iterrows():
        own = (rows.year == year).to_numpy()
        assert_allclose(row[COMPONENTS].astype(float), dense.components(own), atol=1e-9)
        assert (row.observations, row.firms) == (own.sum(), rows.firm[own].nunique())
    for lag, row in result.lags.iterrows():
        assert_allclose(row[["covariance", "correlation"]], dense_lag(rows, dense, lag), atol=1e-8)


@pytest.mark.slow
def test_standard_errors_are_near_the_true_ones_under_serial_noise():
    sizes = {"workers": 250, "firms": 10, "years": 4}
    frame = register(**sizes)
    rows, dense = dense_of(frame, panel_of(frame, time="year"))
    scale = np.sqrt(Register(**sizes).noise_variance(rows))
    year, firm = rows.year.to_numpy(), rows.firm.to_numpy()
    noise = np.outer(scale, scale) * 0.7 ** abs(year[:, None] - year)
    noise = dense.same * (noise + 0.08**2 * (firm[:, None] == firm))
    mean = (rows.worker_effect + rows.firm_effect).to_numpy()
    forms = [dense.form(each, dense.firm, year == 2002) for each in (dense.firm, dense.worker)]
    true = [dense.variance(B, mean - mean.mean(), noise) for B in forms]

    found = [drift_of(register(seed, **sizes)).levels.loc[2002] for seed in range(10)]
    squares = pd.DataFrame(found)[["se_var_firm", "se_cov"]] ** 2
    assert_allclose(np.sqrt(squares.mean()), np.sqrt(true), rtol=0.12)


def test_probes_agree_with_exact_algebra():
    panel = panel_of(register(), time="year")
    exact, probed = akm.drift(panel), akm.drift(panel, draws=48, seed=3)
    assert list(exact.levels) == list(akm.decompose(panel, methods="ols"))
    assert set(probed.levels["draws"]) == {48} and set(exact.levels["backend"]) == {"exact"}
    for name in COMPONENTS:
        gap = (probed.levels[name] - exact.levels[name]).abs()
        assert (gap > 0).all() and (gap < 5 * probed.levels[f"mc_se_{name}"]).all()
    assert_allclose(probed.lags, exact.lags, rtol=0.05)


@pytest.mark.parametrize("controls", [None, "C(year) + I((age-40)**2)"])
def test_growth_in_pay_and_the_rows_order_change_nothing(controls):
    rows = register()
    grown = rows.assign(y=rows.y + 0.3 * (rows.year - 2000) ** 2).sample(frac=1, random_state=0)
    one, other = (drift_of(each, controls=controls) for each in (rows, grown))
    assert_allclose(one.lags, other.lags, atol=1e-8)
    assert_allclose(one.levels[COMPONENTS], other.levels[COMPONENTS], atol=1e-8)


def test_lags_count_quarters_and_codes():
    rows = register().query("year != 2002")
    dates = pd.to_datetime("2000-11-15") + pd.to_timedelta(91 * (rows.year - 2001), "D")
    by_quarter = drift_of(rows.assign(year=dates), period="quarter")
    assert_allclose(by_quarter.lags, drift_of(rows).lags)
    assert "2000Q4" in repr(by_quarter) and "2001Q3" in akm.to_latex(by_quarter.levels)
    codes = rows.year.map({2001: 9811, 2003: 9812, 2004: 9901})
    assert drift_of(rows.assign(year=codes)).lags.index.tolist() == [0, 1, 2]


def test_a_period_outside_the_leave_out_set_is_named_and_counted():
    rows = register()
    late = rows.query("year == 2004").assign(year=2005, worker=lambda x: x.worker + 1000)
    result = drift_of(pd.concat([rows, late]))
    assert list(result.skipped) == [2005] and "no result for 2005" in repr(result)
    assert "2,000 of the 2,500 rows (80%), and 60 of the 75 firm-periods" in result.notices[0]
    assert_allclose(result.lags, drift_of(rows).lags, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x, {"time": None}, "needs a time column"),
        (lambda x: x.assign(year=2001), {"second_jobs": "keep"}, "number of periods is 1"),
        (lambda x: x.assign(year=x.index % 200), {}, "number of periods is 200"),
        (
            lambda x: x.assign(firm=100 + (x.worker + x.year * (1 + x.worker % 3)) % 13),
            {},
            "no stayer",
        ),
        (lambda x: x.assign(firm=x.worker % 9), {}, "no movers"),
        (
            lambda x: x.assign(y=x.y.mask(x.year == 2002, 3.0)),
            {},
            "In 2002, the outcome is constant",
        ),
        (lambda x: x.assign(firm=x.worker + (x.year > 2002)), {}, "leave-out set of firm-periods"),
        (lambda x: x, {"controls": "age + I(age**2)"}, "trend in age"),
        (lambda x: x, {"controls": "C(year) + age"}, "trend in .*age"),
        (lambda x: x, {"controls": "C(year) + C(age)"}, "trend in .*age"),
        (
            lambda x: x.assign(y=x.y - (x.age - 45) ** 2 / 1e3),
            {"controls": "C(year) + I(age**2)"},
            "trend in",
        ),
        (
            lambda x: pd.concat([x, x.assign(worker=x.worker + 999, firm=x.firm + 99)]),
            {},
            "with --where",
        ),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(akm.InputError, match=message):
        akm.drift(panel_of(change(register()), **{"time": "year"} | options))


def test_the_output_check_rounds_and_withholds():
    rows = register(workers=1500, firms=120)
    plain, checked = drift_of(rows), drift_of(rows, minimum_count=10)
    assert_allclose(checked.lags, plain.lags, rtol=5e-3)
    assert checked.lags.loc[1, "covariance"] == float(f"{plain.lags.loc[1, 'covariance']:.3g}")
    assert (checked.levels["firms"] % 10 == 0).all() and len(checked.levels) == 4
    assert all(count % 10 == 0 for count in checked.notices[0].counts.values())

    # One firm's bonus would be most of a year's firm variance, and so could be had from the lags.
    largest = rows.firm.value_counts().index[0]
    bonus = rows.assign(y=rows.y + 0.8 * ((rows.firm == largest) & (rows.year == 2002)))
    withheld = drift_of(bonus, minimum_count=10)
    assert withheld.levels.index.tolist() == [2001, 2003, 2004] and "withheld" in repr(withheld)
    weights = withheld.levels["observations"]
    shown = np.average(withheld.levels["var_firm"], weights=weights)
    assert withheld.lags.loc[0, "covariance"] == pytest.approx(shown, rel=0.01)
    with pytest.raises(akm.InputError, match="Every period is withheld"):
        drift_of(register(firms=6), minimum_count=10)


def test_its_tables_and_its_figure():
    result = drift_of(register())
    both = akm.to_latex({"Men": result, "Women": result}, label="tab:x", labels={"Firm": "Club"})
    assert r"\label{tab:x}" in both and r"\label{tab:x-2}" in both and "clubs' premiums" in both
    lines = akm.to_latex(100 * result.lags, digits=2).splitlines()
    place = next(k for k, line in enumerate(lines) if "Autocorrelation" in line)
    assert f"{100 * result.lags.correlation[1]:.2f}" in lines[place]
    assert f"({100 * result.lags.se_correlation[1]:.2f})" in lines[place + 1]
    assert result._repr_html_().count("<table") == 2
    assert_allclose(result.plot().axes[3].lines[0].get_ydata(), result.lags["correlation"])


def test_the_command_prints_the_same_numbers(tmp_path, capsys):
    register().to_csv(tmp_path / "rows.csv", index=False)
    command = f"drift {tmp_path / 'rows.csv'} --worker worker --firm firm --outcome y --time year"
    printed = {}
    for kind in ("csv", "json", "table", "latex"):
        assert main([*command.split(), "--format", kind]) == 0
        printed[kind], said = capsys.readouterr()
    result = drift_of(register())
    table = pd.read_csv(io.StringIO(printed["csv"]))
    assert_allclose(table["var_firm"][:4], result.levels["var_firm"])
    assert_allclose(table["se_autocorrelation"][4:], result.lags["se_correlation"], rtol=1e-4)
    assert [row["lag"] for row in json.loads(printed["json"])] == [None] * 4 + [0, 1, 2, 3]
    assert "Autocorrelation" in printed["table"] and "Autocorrelation" in printed["latex"]
    assert said.count("firm-periods (100%)") == 1


def test_the_sample_is_what_brute_force_leaves():
    """Most workers share their firm-years with many others, and some hold a firm-year alone."""
    rows = register(workers=120, firms=25, moving=0.12)
    panel = panel_of(rows, time="year")
    rows["cell"] = rows.groupby(["firm", "year"]).ngroup()

    def parts(own):
        links = sparse.csr_array((np.ones(len(own)), (own.worker, own.cell)))
        return connected_components(links.T @ links)[1][own.cell]

    while True:
        part = pd.Series(parts(rows), rows.index)
        rows = rows[part == rows.groupby(part).cell.nunique().idxmax()]
        others = {i: rows[rows.worker != i] for i in rows.worker.unique()}
        cuts = [
            i
            for i, own in others.items()
            if own.cell.nunique() < rows.cell.nunique() or len(set(parts(own))) > 1
        ]
        if not cuts:
            break
        rows = rows[~rows.worker.isin(cuts)]
    sample = by_firm_period(panel).leave_out_set()
    assert 100 < len(rows) < 400 and sorted(sample.position) == rows.index.tolist()

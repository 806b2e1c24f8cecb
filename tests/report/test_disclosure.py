"""Nothing that the report shows rests on a few workers, however the model is written."""

import re

import numpy as np
import pandas as pd
import pytest
from akmlib.report.coefficients import Clearance
from akmlib.report.groups import Groups
from akmlib.report.rules import Records, Rules
from akmlib.report.sections import Report
from hypothesis import given, settings
from hypothesis import strategies as st

import akmlib as akm
from akmlib.inference.table import estimate
from akmlib.notices import Notice
from akmlib.report import coefficients, disclosure, leverages
from akmlib.report.checks import Checks

pytestmark = pytest.mark.slow

COLUMNS = {"worker": "id", "firm": "firm", "outcome": "y", "time": "year"}
YEARS = [f"C(year)[T.{year}]" for year in (2001, 2002, 2003)]


def staff(chiefs=1, workers=300, firms=30, seed=0):
    """Four years. Halfway, most change firm, some become managers and `chiefs` chief executives."""
    random = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(4 * workers), 4)
    firm = random.integers(0, firms, (workers, 2)).repeat(2)
    chief = (worker < chiefs) & (year >= 2)
    manager = (worker % 3 == 0) & (worker >= 30) & (year >= 1 + worker % 2)
    y = random.normal(size=workers)[worker] + random.normal(size=firms)[firm] + manager + 5 * chief
    frame = {"id": worker, "firm": firm, "year": 2000 + year, "x": random.uniform(size=len(y))}
    frame |= {"job": np.select([chief, manager], ["chief", "manager"], "staff")}
    frame |= {"chief": chief * 1, "manager": manager * 1, "other": 1 - chief - manager}
    frame |= {"rank": 1 + chief, "senior": chief * 1 + manager, "w": random.uniform(1, 2, len(y))}
    return pd.DataFrame(frame | {"y": y + random.normal(size=len(y)) / 4})


def summary(frame, methods="ols", minimum=10, **model):
    panel = akm.Panel.from_frame(frame, **COLUMNS, **model)
    return Report(estimate(panel, methods=methods), minimum)


@pytest.mark.parametrize("fit", ["joint", "first-step"])
@pytest.mark.parametrize(
    ("coding", "harmless"),
    [
        ("C(job)", []),
        ("C(job, contr.treatment('staff'))", ["C(job, contr.treatment('staff'))[T.manager]"]),
        ("C(job, contr.sum)", []),
        ("chief + manager", ["manager"]),
        ("manager + other", []),
        ("manager + senior", []),
        ("rank", []),
        ("I(1000 - 7 * chief)", []),
        ("I(x + chief)", None),
        ("rank:x", None),
    ],
)
def test_a_chief_executive_is_hidden_under_any_coding(coding, harmless, fit):
    controls = f"C(year) + {coding}" + " + x" * (harmless is None)
    report = summary(staff(), controls=controls, control_fit=fit)
    assert list(report.coefficients().index) == [*YEARS, *(harmless or []), "(other controls)"]
    assert (report.control_parts().iloc[:-1] == "withheld").all(axis=None)


@pytest.mark.parametrize("fit", ["joint", "first-step"])
@pytest.mark.parametrize(("chiefs", "is_shown"), [(2, False), (9, False), (25, True)])
def test_enough_chief_executives_are_shown(chiefs, is_shown, fit):
    report = summary(staff(chiefs), controls="x + rank", control_fit=fit)
    assert ("rank" in report.coefficients().index) == is_shown
    raw = report.control_parts().iloc[0, 0]
    assert raw == (pytest.approx(staff(chiefs).y.var(ddof=0), 5e-3) if is_shown else "withheld")


def test_in_a_large_sample_three_digits_of_the_variances_hide_a_chief_executive():
    def parts(gap):
        frame = staff(workers=20_000, firms=50).eval("y = y / 5")
        frame.loc[frame.id == 0, "y"] = gap * frame.chief
        return summary(frame, controls="manager + rank").control_parts().largest

    assert parts(0.1).equals(parts(0.2))
    assert parts(0.1).iloc[0] == pytest.approx(staff(workers=20_000, firms=50).y.var() / 25, 0.01)
    assert parts(9.0).iloc[0] == "withheld"


def test_a_control_that_only_the_firm_effects_make_personal():
    frame = staff(0)
    frame["sector"] = ((frame.firm < 15) ^ (frame.index == 7)) * 1.0
    shown = {
        fit: list(summary(frame, controls="x + sector", control_fit=fit).coefficients().index)
        for fit in ("joint", "first-step")
    }
    assert shown == {"joint": ["x", "(other controls)"], "first-step": ["x", "sector"]}


def test_a_few_firms_are_hidden_under_any_coding():
    frame = staff(0).assign(region=lambda rows: 1 + (rows.firm < 3))
    report = summary(frame, controls="x + region", control_fit="first-step")
    assert list(report.coefficients().index) == ["x", "(other controls)"]


@pytest.mark.parametrize("seed", range(4))
def test_no_combination_of_what_is_shown_leans_on_one_worker(seed, monkeypatch):
    """Against dense algebra, with weights, and with controls that are thin only in combination."""
    monkeypatch.setattr(leverages, "BLOCK", 500)
    frame, random = staff(0, workers=120, firms=12, seed=seed), np.random.default_rng(seed)
    hidden = random.uniform(size=(len(frame), 6))
    hidden[7, 0] = 8
    names = list("abcdef")
    frame[names] = hidden @ random.normal(size=(6, 6))
    panel = akm.Panel.from_frame(frame, **COLUMNS, controls=" + ".join(names), weights="w")
    design = pd.get_dummies(frame[[*names, "id", "firm"]], columns=["id", "firm"]).astype(float)
    influence = pd.DataFrame(np.linalg.pinv(design.mul(frame.w**0.5, axis=0)).T[:, :6], None, names)

    def largest_leverage(shown):
        basis = np.linalg.qr(influence[shown])[0].reshape(120, 4, -1)
        return np.linalg.norm(basis, 2, axis=(1, 2)).max() ** 2

    shown = Clearance.of(panel, Rules(10)).names
    assert shown and largest_leverage(shown) <= 0.1 < largest_leverage(names)
    assert Clearance.of(panel, Rules(1)).names == names


def test_a_cubic_in_the_calendar_year_is_shown():
    report = summary(staff(0), controls="year + I(year**2) + I(year**3)")
    shown = report.coefficients().largest.tolist()
    assert shown == pytest.approx(report.samples["all"].coefficients.tolist(), 5e-3)


def test_no_id_or_name_is_in_the_coefficients_or_the_formula():
    frame = staff(0).assign(name=lambda rows: "secret-" + rows.firm.astype(str))
    controls = "x + C(name, contr.sum) + I(firm != 4711):x + I(name == 'secret-2'):year"
    for minimum in (1, 10):
        report = summary(frame, minimum=minimum, controls=controls)
        text = " ".join([*report.coefficients().index, report.formula()])
        assert not re.search("secret|4711", text)
        assert "I(name == …):year" in text
    plain = "C(year) + I((x-40)**2)"
    assert summary(frame, controls=plain).formula() == plain


def test_too_many_controls_are_withheld_unchecked(monkeypatch):
    monkeypatch.setattr(coefficients, "MOST_CHECKED", 2)
    assert summary(staff(0), controls="C(year)").coefficients().largest.tolist() == ["withheld"]


@pytest.mark.parametrize(
    ("odd_firm", "methods"),
    [(0, "ols,ols_debiased,kss"), (99, "ols,kss,correlated_ridge")],
    ids=["seen once", "unconnected"],
)
def test_one_more_worker_in_a_wider_sample_changes_no_figure(odd_firm, methods):
    def tables(wage):
        odd = pd.DataFrame([{"id": 999, "firm": odd_firm, "year": 2000, "x": 0.5, "y": wage}])
        frame = pd.concat([staff(0, workers=150, firms=15), odd], ignore_index=True)
        report = summary(frame, methods, controls="x", period_effects=False)
        assert len(report.table) == 3 and "would reveal" in report.left_out().Reason.iloc[0]
        parts = report.table, report.coefficients(), report.control_parts(), report.distributions()
        return [*parts, *Checks.of(report).tables.values()]

    for low, high in zip(tables(0.0), tables(4.0), strict=True):
        pd.testing.assert_frame_equal(low, high)


def test_nothing_is_added_on_a_sample_close_to_one_shown():
    odd = pd.DataFrame([{"id": 999, "firm": 99, "year": 2000, "y": 9.0}])
    frame = pd.concat([staff(0, workers=150, firms=15), odd], ignore_index=True)
    report = summary(frame, "correlated_ridge")
    assert report.comparison().empty and report.between_within().empty
    assert all(table.empty for table in Checks.of(report).tables.values())


def test_the_checks_cells_cannot_be_subtracted():
    frame = staff(0, workers=500)
    frame = frame[(frame.year < 2003) | (frame.id % 40 > 0)]  # these miss only the event study
    report = summary(frame)
    shown = Checks.of(report).tables
    events = akm.diagnostics.event_study(report.samples["largest"])
    pairs = akm.diagnostics.symmetry(report.samples["largest"])
    assert 0 < len(shown["symmetry"]) < 6
    for (lower, higher), pair in pairs.loc[shown["symmetry"].index].iterrows():
        gaps = (
            pair.moves_up - events.moves[lower, higher],
            pair.moves_down - events.moves[higher, lower],
        )
        assert all(gap == 0 or gap >= 10 for gap in gaps)
    assert min(shown["event_study"].workers.min(), shown["residual_cells"].workers.min()) >= 10


def test_a_cell_of_the_checks_is_withheld_if_one_movers_pay_dominates_it():
    frame = staff(0, workers=500)
    plain = Checks.of(summary(frame)).tables["event_study"]
    frame.loc[(frame.id == 1) & (frame.year == 2003), "y"] += 60
    assert len(Checks.of(summary(frame)).tables["event_study"]) == len(plain) - 1


def test_the_event_studys_level_hides_a_withheld_coefficient():
    one, other = (
        Checks.of(summary(staff(), controls=coding)).tables["event_study"]
        for coding in ("chief", "rank")
    )
    pd.testing.assert_frame_equal(one, other)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.lists(st.integers(1, 40), min_size=16, max_size=16))
def test_what_a_row_or_column_hides_is_nothing_or_enough(counts):
    cells = pd.MultiIndex.from_product([range(4)] * 2)
    people, ones = np.arange(sum(counts)), np.ones(sum(counts))
    records = Records(people, people, ones, [ones], is_variance=False)
    shown = disclosure.releasable_grid(
        records, cells.repeat(counts).to_frame(index=False), Rules(10)
    )
    kept = cells.isin(shown).reshape(4, 4)
    grid = np.reshape(counts, (4, 4))
    assert (grid[kept] >= 10).all()
    assert kept.all() == (min(counts) >= 10)
    for axis in (0, 1):
        hidden = (grid * ~kept).sum(axis)[kept.any(axis)]
        assert ((hidden == 0) | (hidden >= 10)).all()


def test_a_small_group_is_pooled_with_another():
    frame = staff(0)
    frame["grade"] = pd.cut(frame.id, [-1, 0, 40, 150, 999], labels=["chief", "c", "b", "a"])
    report = summary(frame.assign(employer=frame.firm, person=frame.id), "kss")
    groups = Groups(report, "grade").with_common_effects()
    assert groups.Workers.to_dict() == {"b": 110, "a": 150, disclosure.OTHERS: 40}
    whole = akm.kss_by_group(report.samples["leave-out"], "grade == 'a'")
    assert groups.Firm["a"] == pytest.approx(whole.share_firm[True], 5e-3)
    for ids in ("id", "firm", "employer", "person"):
        assert Groups(report, ids).with_common_effects().empty


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(-9, 9), max_size=80), st.integers(1, 12))
def test_bins_hold_everyone_and_never_too_few(values, minimum):
    bins = disclosure.merged_bins(np.array(values), np.arange(-4.0, 5), minimum)
    if len(values) < minimum:
        assert bins.empty
        return
    counts, _ = np.histogram(np.clip(values, -4, 4), [*bins.low, 4])
    assert bins["count"].tolist() == counts.tolist()
    assert counts.sum() == len(values)
    assert counts.min() >= minimum


def test_counts_and_numbers_are_rounded():
    table = pd.DataFrame(
        {"workers": [503, 14, 4, 0], "draws": 96, "x": [0.123456, -98765.4, np.nan, 0]}
    )
    expected = table.assign(workers=[500, 10, "fewer than 10", 0], x=[0.123, -98800, np.nan, 0])
    pd.testing.assert_frame_equal(Rules(10).rounded(table), expected)
    pd.testing.assert_frame_equal(Rules(1).rounded(table), table)
    template = "{spellings} spellings in {rows} rows of {files} files"
    notice = Notice("example", template, spellings=3, rows=1003, files=2)
    assert Rules(10).notice(notice) == "Fewer than 10 spellings in 1,000 rows of 2 files"


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 10**6), st.integers(2, 8))
def test_the_rules_are_what_an_officer_would_work_out(seed, minimum):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"worker": random.integers(12, size=30), "firm": random.zipf(1.3, 30) % 9})
    rows["w"], y = random.uniform(1, 3, 30), random.standard_t(2, 30)
    rows["squares"] = rows.w * (y - np.average(y, weights=rows.w)) ** 2
    passes = all(
        rows[side].nunique() >= minimum
        and (
            rows.groupby(side)[["w", "squares"]].sum().max() <= rows[["w", "squares"]].sum() / 2
        ).all()
        for side in ("worker", "firm")
    )
    records = Records(rows.worker.to_numpy(), rows.firm.to_numpy(), rows.w.to_numpy(), [y])
    assert Rules(minimum).allow(records) == passes

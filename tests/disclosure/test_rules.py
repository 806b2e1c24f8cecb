"""Nothing that the report shows rests on a few workers, however the model is written."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import akmlib as akm
from akmlib.disclosure import Behind, OutputCheck, Rules, leverages
from akmlib.disclosure.coefficients import releasable_controls
from akmlib.notices import Notice
from akmlib.report import Plan, report
from akmlib.report.findings import Findings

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


def summary(frame, methods="ols", minimum=10, by="", **model):
    panel = akm.Panel.from_frame(frame, **COLUMNS, **model)
    return Findings(panel, Plan(methods=methods, minimum_count=minimum), by)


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
    found = summary(staff(), controls=controls, control_fit=fit)
    assert list(found.coefficients.index) == [*YEARS, *(harmless or [])]


@pytest.mark.parametrize("fit", ["joint", "first-step"])
@pytest.mark.parametrize(("chiefs", "is_shown"), [(2, False), (9, False), (25, True)])
def test_enough_chief_executives_are_shown(chiefs, is_shown, fit):
    found = summary(staff(chiefs), controls="x + rank", control_fit=fit)
    assert ("rank" in found.coefficients.index) == is_shown


@pytest.mark.parametrize("fit", ["joint", "first-step"])
def test_a_coefficient_is_withheld_if_one_persons_raise_stands_out_in_it(fit):
    """Its weights are even, so only the outcome shows that."""
    frame = staff(25, workers=3000)
    frame["y"] += np.random.default_rng(0).normal(size=len(frame)) * (frame["id"] > 25)
    shown = summary(frame, controls="x + chief", control_fit=fit).coefficients
    assert list(shown.index) == ["x", "chief"]
    frame["y"] = frame["y"] - 5 * frame["chief"] + 25 * (frame["chief"] * (frame["id"] == 0))
    shown = summary(frame, controls="x + chief", control_fit=fit).coefficients
    assert list(shown.index) == ["x"]


def test_a_control_that_only_the_firm_effects_make_personal():
    frame = staff(0)
    frame["sector"] = ((frame.firm < 15) ^ (frame.index == 7)) * 1.0
    shown = {
        fit: list(summary(frame, controls="x + sector", control_fit=fit).coefficients.index)
        for fit in ("joint", "first-step")
    }
    assert shown == {"joint": ["x"], "first-step": ["x", "sector"]}


def test_a_few_firms_are_hidden_under_any_coding():
    frame = staff(0).assign(region=lambda rows: 1 + (rows.firm < 3))
    found = summary(frame, controls="x + region", control_fit="first-step")
    assert list(found.coefficients.index) == ["x"]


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

    shown = releasable_controls(panel, Rules(10))
    assert shown and largest_leverage(shown) <= 0.1 < largest_leverage(names)
    assert releasable_controls(panel, Rules(1)) == names


def test_a_cubic_in_the_calendar_year_is_shown():
    found = summary(staff(0), controls="year + I(year**2) + I(year**3)")
    shown = found.coefficients.tolist()
    assert shown == pytest.approx(found.samples["all"].coefficients.tolist(), 5e-3)


def test_no_id_or_name_is_in_the_coefficients_or_the_formula():
    frame = staff(0).assign(name=lambda rows: "secret-" + rows.firm.astype(str))
    controls = "x + C(name, contr.sum) + I(firm != 4711):x + I(name != 'secret-2'):year"
    found = summary(frame, controls=controls)
    text = " ".join([*found.coefficients.index, found.check.text(controls)])
    assert not re.search("secret|4711", text) and "I(name != …):year" in text
    plain = "C(year) + I((x-40)**2)"
    assert summary(frame, controls=plain).check.text(plain) == plain


@pytest.mark.parametrize(
    ("condition", "printed"),
    [
        ("number != 7000000123", "number != …"),
        (
            "number not in [7000000123, 7000000124] and year > 2000",
            "number not in […, …] and year > 2000",
        ),
        ("not number.between(7000000100, 7_000_000_101)", "not number.between(…, …)"),
        ("number - 7000000000 > 5.5e0", "number - … > …"),
        ("job != 'chief' and job != \"manager\"", 'job != … and job != "manager"'),
        ("`the plant` != 3", "`the plant` != …"),  # many workers, but one firm
        ("y < 6.25", "y < …"),
        ("np.maximum(number, 7000000123) > 0", "np.maximum(number, …) > …"),
        ("patchy != 1", "patchy != 1"),
        ("year != 2003", "year != 2003"),  # which no row of the panel holds
    ],
)
def test_a_value_is_printed_only_if_many_hold_it(condition, printed):
    frame = staff().assign(number=lambda rows: rows["id"] + 7_000_000_000)
    frame["the plant"] = frame["firm"]
    frame["patchy"] = (frame["id"] % 3).mask(frame.index == 5)
    panel = akm.Panel.from_frame(frame, **COLUMNS, where=condition)
    assert OutputCheck(panel, 10).text(f"Rows: {condition}") == f"Rows: {printed}"
    assert OutputCheck(panel, 1).text(condition) == condition


def test_a_rare_value_is_in_no_table_or_file(tmp_path):
    frame = staff(0, workers=1200, firms=100).assign(number=lambda rows: rows["id"] + 7_654_000)
    frame.to_csv(tmp_path / "a.csv")
    rare = "number > 7654600"
    options = {"controls": f"I({rare}):x", "where": "number != 7654001", "by": rare}
    report(tmp_path / "a.csv", tmp_path / "out", **COLUMNS, **options, methods="kss")
    texts = [path.read_text("utf-8") for path in (tmp_path / "out").rglob("*.[cth]*")]
    assert "number > …" in (tmp_path / "out/tables/your_data_coefficients.csv").read_text("utf-8")

    panel = akm.Panel.from_frame(frame, **COLUMNS)
    for table in [
        akm.project(panel, f"I({rare})", minimum_count=10),
        akm.gap(panel, rare, reference="number < 7654900", minimum_count=10),
        akm.compare(panel, rare, minimum_count=10).table,
        akm.kss_by_group(panel, rare, minimum_count=10),
    ]:
        texts += [akm.to_latex(table), table.to_csv(), str(table.attrs)]
    assert not [text for text in texts if re.search(r"765,?4\d\d\d", text)]


@pytest.mark.parametrize("minimum", [1, 10])
def test_controls_that_the_effects_absorb_are_left_out(minimum):
    frame = staff(0).assign(sector=lambda rows: rows["firm"] % 2)
    found = summary(frame, minimum=minimum, controls="x + C(sector)")
    assert list(found.coefficients.index) == ["x"] and "dropped" in found.missing["coefficients"]


def test_too_many_controls_are_withheld_unchecked(monkeypatch):
    monkeypatch.setattr("akmlib.disclosure.coefficients.MOST_CHECKED", 2)
    assert summary(staff(0), controls="C(year)").coefficients.empty


def cells_of(found):
    return [found.checks.table(name) for name in ("event_study", "symmetry", "match_model")]


@pytest.mark.parametrize(
    ("odd_firm", "methods"),
    [(0, "ols,ols_debiased,kss"), (99, "ols,kss,correlated_ridge")],
    ids=["seen once", "unconnected"],
)
def test_one_more_worker_in_a_wider_sample_changes_no_figure(odd_firm, methods):
    def tables(wage):
        odd = pd.DataFrame([{"id": 999, "firm": odd_firm, "year": 2000, "x": 0.5, "y": wage}])
        frame = pd.concat([staff(0, workers=300, firms=40), odd], ignore_index=True)
        found = summary(frame, methods, controls="x", period_effects=False)
        assert len(found.table) == 3 and "would reveal" in str(found.results.skipped)
        return [found.table, found.coefficients.to_frame(), found.percentile_gaps, *cells_of(found)]

    for low, high in zip(tables(0.0), tables(4.0), strict=True):
        pd.testing.assert_frame_equal(low, high)


def test_the_checks_cells_cannot_be_subtracted():
    frame = staff(0, workers=1500, firms=100)
    frame = frame[(frame.year < 2003) | (frame.id % 7 > 0)]  # these miss only the event study
    found = summary(frame)
    shown = {name: found.checks.table(name) for name in found.checks.cells}
    events = akm.diagnostics.event_study(found.samples["largest"])
    pairs = akm.diagnostics.symmetry(found.samples["largest"])
    assert 0 < len(shown["symmetry"]) < 6
    for (lower, higher), pair in pairs.loc[shown["symmetry"].index].iterrows():
        gaps = (
            pair.moves_up - events.moves[lower, higher],
            pair.moves_down - events.moves[higher, lower],
        )
        assert all(gap == 0 or gap >= 10 for gap in gaps)
    assert shown["event_study"].workers.min() >= 10


def test_a_cell_of_the_checks_is_withheld_if_one_movers_pay_dominates_it():
    frame = staff(0, workers=2500, firms=100)
    frame["y"] += np.random.default_rng(0).normal(size=len(frame)) * (frame["id"] > 1700)
    frame = frame[(frame["id"] < 800) | (frame["year"] < 2002)]
    plain = summary(frame).checks.table("event_study")
    frame.loc[(frame.id == 1) & (frame.year == 2003), "y"] += 12
    assert len(plain) == 16 and len(summary(frame).checks.table("event_study")) < 16


def test_the_event_studys_level_hides_a_withheld_coefficient():
    one, other = (
        summary(staff(), controls=coding).checks.table("event_study")
        for coding in ("chief", "rank")
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_small_group_is_pooled_with_another():
    frame = staff(0, workers=900, firms=60)
    frame["grade"] = pd.cut(frame.id, [-1, 0, 250, 550, 999], labels=["chief", "c", "b", "a"])
    panel = akm.Panel.from_frame(frame, **COLUMNS)
    groups = akm.kss_by_group(panel, "grade", minimum_count=10)
    assert groups["workers"].to_dict() == {"b": 300, "a": 350, "c and other groups": 250}
    whole = akm.kss_by_group(panel, "grade == 'a'")
    assert groups.share_firm["a"] == pytest.approx(whole.share_firm[True], 5e-3)
    compared = summary(frame, "kss", by="grade").comparison
    assert compared.levels.index.tolist() == groups.index.tolist()


@pytest.mark.parametrize("by", ["id", "SIREN", "copy", "person"])
def test_ids_are_no_groups_under_any_name(by):
    frame = staff(0).assign(siren=lambda rows: 900 + rows.firm // 3, nic=lambda rows: rows.firm % 3)
    frame = frame.assign(copy=frame.siren.map("no. {}".format), person=frame.id)
    panel = akm.Panel.from_frame(frame, **COLUMNS | {"firm": ["siren", "nic"]})
    for analysis in (akm.kss_by_group, akm.compare, akm.gap):
        with pytest.raises(akm.InputError, match="are IDs"):
            analysis(panel, by, minimum_count=2)


def test_counts_and_numbers_are_rounded():
    panel = akm.Panel.from_frame(staff(0), **COLUMNS)
    table = pd.DataFrame(
        {"workers": [503, 14, 4, 0], "draws": 96, "x": [0.123456, -98765.4, np.nan, 0]}
    )
    expected = table.assign(workers=[500, 10, "fewer than 10", 0], x=[0.123, -98800, np.nan, 0])
    pd.testing.assert_frame_equal(OutputCheck(panel, 10).released(table), expected)
    pd.testing.assert_frame_equal(OutputCheck(panel, 1).released(table), table)
    template = "{spellings} spellings in {rows} rows of {files} files"
    notice = Notice("example", template, spellings=3, rows=1003, files=2)
    assert OutputCheck(panel, 10).text(notice.with_facts(share=5177 / 5420)).facts["share"] == 0.955
    assert OutputCheck(panel, 10).text(notice) == "Fewer than 10 spellings in 1,000 rows of 2 files"


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 12))
def test_the_rules_are_what_an_officer_would_work_out(seed, minimum):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": random.integers(60, size=200), "firm": random.zipf(1.2, 200) % 14})
    rows = rows.assign(w=random.uniform(1, 3, 200), y=random.standard_t(6, 200), year=0)
    panel = akm.Panel.from_frame(
        rows, worker="id", firm="firm", outcome="y", weights="w", missing=[]
    )
    effects = {"id": random.standard_t(6, 60), "firm": random.normal(size=14)}
    mu, phi = (effects[side][rows[side]] for side in effects)

    def centred(values):
        return values - np.average(values, weights=rows.w)

    parts = pd.DataFrame(
        {"y": centred(rows.y) ** 2, "mu": centred(mu) ** 2, "phi": centred(phi) ** 2}
    )
    parts = parts.assign(weight=1, residual=centred(rows.y - mu - phi) ** 2)
    parts = parts.assign(cov=centred(mu) * centred(phi)).mul(rows.w, axis=0)

    def passes(side):
        sizes = parts.groupby(rows[side]).sum().abs()
        top = sizes.max()
        fails = top > 0.3 * sizes.sum()
        if side == "id":
            fails |= (top > 0.1 * sizes.sum()) & (top > 3 * ((sizes**2).sum() - top**2) ** 0.5)
        fails["cov"] &= top["cov"] > 0.01 * parts["y"].sum()
        return len(sizes) >= minimum and not fails.any()

    behind = Behind(effects["id"][panel.worker_ids], effects["firm"][panel.firm_ids])
    assert Rules(minimum).allow_rows(panel, None, [behind]) == (passes("id") and passes("firm"))

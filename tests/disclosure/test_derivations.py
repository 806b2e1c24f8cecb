"""Ways to work out a person's or a firm's value. Each works unchecked, and fails checked."""

import json

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib.cli import main
from akmlib.disclosure import Rules
from akmlib.disclosure.coefficients import releasable_controls
from akmlib.errors import attempt
from akmlib.report import Plan
from akmlib.report.findings import Findings
from akmlib.simulation import Register

pytestmark = pytest.mark.slow

ROLES = {"worker": "id", "firm": "firm", "outcome": "y", "time": "year"}


def market(workers=600, firms=40, noise=0.02):
    """Four years, with a move halfway for most."""
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(4 * workers), 4)
    firm = random.integers(0, firms, (workers, 2)).repeat(2)
    y = random.normal(0, 0.3, workers)[worker] + random.normal(0, 0.1, firms)[firm]
    y += random.normal(0, noise, len(y))
    return pd.DataFrame({"id": worker, "firm": firm, "year": 2000 + year, "y": y})


def report_of(frame, minimum, methods="ols,kss", by="", **model):
    panel = akm.Panel.from_frame(frame, **ROLES, **model)
    return Findings(panel, Plan(methods=methods, minimum_count=minimum), by)


def with_stayers(frame, firm, count, pay):
    """Further workers at one firm, for all four years."""
    ids = frame["id"].max() + 1 + np.arange(count).repeat(4)
    years = np.tile(np.arange(2000, 2004), count)
    own = np.random.default_rng(1).normal(0, 0.1, count).repeat(4) + 0.01 * np.sin(ids + years)
    return pd.concat(
        [frame, pd.DataFrame({"id": ids, "firm": firm, "year": years, "y": pay + own})]
    )


@pytest.fixture
def command(tmp_path, capsys):
    def run(name, frame, options):
        frame.to_csv(tmp_path / "a.csv", index=False)
        roles = [f"--{role}={column}" for role, column in ROLES.items()]
        code = main([name, str(tmp_path / "a.csv"), *roles, *options, "--format", "json"])
        out, err = capsys.readouterr()
        return (pd.DataFrame(json.loads(out)) if code == 0 else None), err

    return run


def test_one_persons_raise_from_two_samples_coefficients():
    """31 stayers are promoted. One is at a firm that hangs on a single mover."""
    frame = market()
    for firm in range(30):
        frame = with_stayers(frame, firm, count=1, pay=0)
    for firm in range(100, 124):  # enough of them that both samples can be shown
        link = frame[:2].assign(id=-firm, firm=[firm - 99, firm], y=0.1)
        frame = with_stayers(pd.concat([frame, link]), firm, count=3, pay=0.1)
    person = frame["id"].max()
    is_promoted = frame["id"].between(600, 629) | (frame["id"] == person)
    frame["promoted"] = (is_promoted & (frame["year"] >= 2002)) * 1
    frame["y"] += frame["promoted"] * np.where(frame["id"] == person, 0.37, 0.1)
    own = frame[frame["id"] == person].groupby("promoted")["y"].mean().diff().iloc[1]

    report = report_of(frame, 10, controls="promoted", period_effects=False)
    wide, narrow = (report.samples[name].coefficients.iloc[0] for name in ("largest", "leave-out"))
    assert 31 * wide - 30 * narrow == pytest.approx(own)
    assert report.coefficients.to_dict() == {"promoted": float(f"{narrow:.3g}")}


@pytest.mark.parametrize("seen_once", [0, 400])
def test_one_firms_effect_from_two_samples_variances(seen_once):
    """It hangs on one mover. Workers seen once would hide it from a count of workers alone."""
    frame = market()
    link = frame[:4].assign(id=9000, firm=[0, 0, 99, 99], y=[0, 0, 0.8, 0.8])
    once = frame.sample(seen_once, random_state=0).assign(id=-1 - np.arange(seen_once))
    frame = with_stayers(pd.concat([frame, link, once]), firm=99, count=40, pay=0.8)

    panel = akm.Panel.from_frame(frame, **ROLES)
    wide, narrow = akm.ols(panel.largest_component()), akm.ols(panel.leave_out_set())
    share = 162 / wide.panel.observations
    added = wide.decomposition.var_firm - (1 - share) * narrow.decomposition.var_firm
    effect = np.sqrt(added / (share * (1 - share))) * (1 - share)
    assert effect == pytest.approx(wide.firm_effects[99], 0.02)

    assert akm.decompose(panel, minimum_count=10)["sample"].tolist() == ["leave-out"] * 5


def test_one_persons_pay_from_a_small_groups_variance(command):
    frame = market(1800, 80)
    frame["grade"] = np.where(frame["id"] < 12, "board", frame["id"] % 3)
    frame.loc[frame["id"] < 12, "y"] *= 0.1
    frame.loc[frame["id"] == 0, "y"] += 3

    panel = akm.Panel.from_frame(frame, **ROLES)
    variance = akm.kss_by_group(panel, "grade")["var_outcome"]["board"]
    assert np.sqrt(variance * 12**2 / 11) == pytest.approx(3, 0.02)
    groups = akm.kss_by_group(panel, "grade", minimum_count=10)
    assert groups["workers"].min() > 190
    assert "board" not in repr(report_of(frame, 10, by="grade").comparison) + akm.to_latex(groups)
    table, err = command("compare", frame, ["--by", "grade", "--minimum-count", "10"])
    assert table["workers"].min() >= 190 and "board" not in err and "withheld" in err


@pytest.mark.parametrize("others", [600, 2500])
def test_one_firms_premium_from_a_sector_that_it_fills(command, others):
    """Ten small firms, and one that has nearly all the rows: half the market's, or a quarter."""
    frame = with_stayers(market(others, firms=others // 3), firm=0, count=700, pay=0)
    frame.loc[frame["firm"] == 0, "y"] += 0.5
    frame["sector"] = np.select([frame["firm"] < 11, frame["firm"] < 100], ["rail", "b"], "a")

    inner = akm.Panel.from_frame(frame, **ROLES).leave_out_set()
    slopes = akm.project(inner, "C(sector)")["estimate"]
    premium = akm.ols(inner).firm_effects[0]
    assert slopes["constant"] + slopes["C(sector)[T.rail]"] == pytest.approx(premium, 0.15)

    table, err = command("project", frame, ["--on", "C(sector)", "--minimum-count", "10"])
    assert "withheld" in err
    assert table is None or (
        table["term"].tolist() == ["C(sector)[T.b]"] and table["explained"].isna().all()
    )
    first_step = akm.Panel.from_frame(
        frame, **ROLES, controls="C(sector)", control_fit="first-step"
    )
    assert "C(sector)[T.rail]" not in releasable_controls(first_step, Rules(10))
    options = ["--by", "id % 2", "--reference", "sector == 'rail'", "--minimum-count", "10"]
    assert command("gap", frame, options)[0] is None


@pytest.mark.parametrize(
    "line",
    [
        "compare --by half",
        "compare --window 3 --step 1",
        "gap --by half --reference firm<20",
        "project --on C(kind)",
    ],
)
def test_what_passes_is_the_same_table_rounded(command, line):
    name, *options = line.split()
    frame = market(workers=901, noise=0.1).assign(
        half=lambda rows: rows["id"] % 2, kind=lambda rows: rows["firm"] // 14
    )
    plain, _ = command(name, frame, options)
    checked, err = command(name, frame, [*options, "--minimum-count", "10"])
    assert "withheld" not in err.replace("same firms is withheld", "") and "3,604" not in err
    for column, values in checked.select_dtypes("number").items():
        assert values.to_numpy() == pytest.approx(plain[column].to_numpy(), 0.012, nan_ok=True)
        for value in values.dropna():
            assert value == float(f"{value:.3g}") or value % 10 == 0


@pytest.mark.parametrize(
    "coding", ["C(owner)", "I(plant < 2)", "I(plant >= 2)", "I(1 + (plant >= 2))"]
)
def test_two_large_firms_are_hidden_whichever_level_is_the_base(command, coding):
    frame = with_stayers(with_stayers(market(), 0, 220, pay=0), 1, 220, pay=0)
    frame["owner"] = np.where(frame["firm"] < 2, "a state", "private")
    frame["plant"] = frame["firm"]  # so that the term reads no ID
    table, err = command("project", frame, ["--on", coding, "--minimum-count", "10"])
    assert table is None and "Every slope is withheld" in err


def test_a_gap_does_not_name_a_group_of_one(command):
    frame = market().assign(grade=lambda rows: np.where(rows["id"] == 0, "chief", "staff"))
    table, err = command("gap", frame, ["--by", "grade", "--minimum-count", "10"])
    assert table is None and "withheld" in err and "chief" not in err


def test_one_persons_pay_from_the_mean_of_a_period():
    """The person is in no sample that is shown, but moves the mean that is taken from all."""
    rich = pd.DataFrame([{"id": 9000, "firm": 99, "year": 2000, "y": 500.0}])
    frame = pd.concat([market(), rich], ignore_index=True)

    def pay_from(report):
        shown = report.table.query("method == 'kss'")
        noise = shown["var_outcome"] * shown["share_residual"]
        return (601 * np.sqrt(noise * 4)).tolist()  # one of a worker's four rows is shifted

    assert pay_from(report_of(frame, 1)) == [pytest.approx(500, 0.2)]
    with pytest.raises(akm.InputError, match="one worker has too large a part"):
        report_of(frame, 10)


def test_one_firms_premium_from_the_difference_at_the_same_firms(command):
    """Only the second group has firm 39, so it is all that the two differences differ by."""
    frame = market(workers=1600).assign(half=lambda rows: rows["id"] % 2)
    frame = frame[(frame["firm"] < 39) | (frame["half"] == 1)]
    frame.loc[frame["firm"] == 39, "y"] += 0.6
    own = akm.Panel.from_frame(frame.query("half == 1"), **ROLES).leave_out_set()
    share = (own.to_frame()["firm"] == 39).mean()

    table, _ = command("compare", frame, ["--by", "half"])
    first, second, difference = (row for _, row in table.iterrows())
    at_others = first["var_firm"] + difference["same_firms_var_firm"]
    effect = np.sqrt((second["var_firm"] - (1 - share) * at_others) * (1 - share) / share)
    assert effect == pytest.approx(akm.ols(own).firm_effects[39], 0.02)

    table, _ = command("compare", frame, ["--by", "half", "--minimum-count", "10"])
    assert table.filter(like="same_firms").isna().all(axis=None)


@pytest.mark.parametrize(("shared", "is_shown"), [(3, False), (20, True)])
def test_the_same_firms_must_be_enough_firms(command, shared, is_shown):
    frame = market(workers=1600).assign(half=lambda rows: rows["id"] % 2)
    frame["firm"] += 100 * frame["half"] * (frame["firm"] >= shared)
    plain, _ = command("compare", frame, ["--by", "half"])
    checked, _ = command("compare", frame, ["--by", "half", "--minimum-count", "10"])
    plain, checked = (table.filter(like="same_firms").iloc[2] for table in (plain, checked))
    assert plain["same_firms_firms"] == shared
    if is_shown:
        assert checked.tolist() == [float(f"{value:.3g}") for value in plain]
    else:
        assert checked.isna().all()


def test_one_firms_premium_from_two_differences_at_the_same_firms(command):
    """The first group shares 20 firms with the second, 20 with the third, and has one to itself."""
    frame = market(workers=3600, firms=41).assign(kind=lambda rows: rows["id"] % 3)
    frame["firm"] = frame["firm"].mask(frame["kind"] > 0, frame["firm"] % 20)
    frame["firm"] += 20 * (frame["kind"] == 2)
    premiums = np.append(np.tile(np.linspace(-0.17, 0.17, 20), 2), 0.5)
    frame["y"] = 0.1 * frame["y"] + premiums[frame["firm"]]

    def premium_from(options):
        table, _ = command("compare", frame, ["--by", "kind", *options])
        first, *others = table["var_firm"][:3]
        at_shared = np.mean(others - table["same_firms_var_firm"][3:].to_numpy(float))
        return np.sqrt((first - 40 / 41 * at_shared) * 40)

    assert premium_from([]) == pytest.approx(0.5, 0.1)
    table, _ = command("compare", frame, ["--by", "kind", "--minimum-count", "10"])
    assert table.filter(like="same_firms_var_firm").count().sum() < 2


def one_large_employer(shares, premium=0.3, workers=4000, firms=150, seed=1):
    """Firm 0 has these shares of the two groups' jobs, and pays this much more than the others."""
    random = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(4 * workers), 4)
    group = worker % 2
    is_large = random.random(2 * workers).repeat(2) < np.array(shares)[group]
    firm = np.where(is_large, 0, random.integers(1, firms, 2 * workers).repeat(2))
    phi = random.normal(0, 0.08, firms)
    phi[0] = premium + phi[1:].mean()
    y = random.normal(0, 0.35, workers)[worker] + phi[firm] + random.normal(0, 0.1, len(firm))
    frame = pd.DataFrame({"id": worker, "firm": firm, "year": year, "y": y, "group": group})
    return akm.Panel.from_frame(frame.assign(sector=firm // 15), **ROLES, missing=[])


@pytest.mark.parametrize("share", [0.05, 0.15, 0.25])
def test_a_large_firms_premium_from_the_firm_variance(share):
    """The rest of that variance could be guessed, or read from the percentiles."""
    panel = one_large_employer([share, share])
    variance = akm.decompose(panel, methods="kss")["var_firm"][0]
    others = akm.ols(panel).firm_effects[1:].var()
    premium = np.sqrt((variance - (1 - share) * others) / (share * (1 - share)))
    assert premium == pytest.approx(0.3, 0.1)
    for analysis in (akm.decompose, akm.between_within):
        with pytest.raises(akm.InputError, match="output check"):
            analysis(panel, minimum_count=10)
    with pytest.raises(akm.InputError, match="output check"):
        akm.kss_by_group(panel, "group", minimum_count=10)


def test_a_large_firms_premium_from_the_mean_of_slopes_whose_base_it_fills():
    """Its premium is too modest to dominate the variance, or any one slope's noise."""
    panel = one_large_employer([0.12, 0.12], premium=0.2, firms=450)
    in_base = 0.12 / (0.12 + 0.88 * 14 / 449)
    slopes = akm.project(panel, "C(sector)")["estimate"][1:]
    assert -slopes.mean() / in_base == pytest.approx(0.2, 0.1)
    with pytest.raises(akm.InputError, match="Every slope is withheld"):
        akm.project(panel, "C(sector)", minimum_count=10)


@pytest.mark.parametrize("shares", [(0.05, 0.25), (0.0005, 0.15)])
def test_a_large_firms_premium_from_the_sorting_of_two_groups(shares):
    panel = one_large_employer(shares, workers=8000)
    sorting = akm.gap(panel, "group")["estimate"]["sorting"]
    assert sorting / (shares[1] - shares[0]) == pytest.approx(0.3, 0.15)
    with attempt() as refusal:
        checked = akm.gap(panel, "group", minimum_count=10)
    assert refusal or checked["estimate"].filter(like="sorting").isna().all()


def test_a_firms_premium_from_the_difference_of_two_groups_firm_variances():
    """It has a quarter of one group's, and the other group shows what the rest comes to."""
    panel = one_large_employer([0, 0.025], workers=30_000)
    difference = akm.compare(panel, "group").differences["var_firm"].iloc[0]
    assert np.sqrt(difference / 0.025) == pytest.approx(0.3, 0.15)
    assert akm.decompose(panel.where("group == 1"), methods="kss", minimum_count=10).shape[0] == 1
    assert akm.compare(panel, "group", minimum_count=10).differences.empty
    assert len(akm.kss_by_group(panel, "group", minimum_count=10)) == 1


def test_a_withheld_group_from_the_whole_less_the_others():
    frame = market(6000, 150).assign(kind=lambda rows: rows["id"] % 3)
    frame = with_stayers(frame, firm=0, count=300, pay=0).fillna({"kind": 2})
    frame.loc[frame["firm"] == 0, "y"] += 0.15
    panel = akm.Panel.from_frame(frame, **ROLES, missing=[])
    assert akm.compare(panel, "kind", minimum_count=10).levels.index.tolist() == [0, 1]
    found = Findings(panel, Plan(methods="kss"), "kind")
    assert found.comparison is None and "output check" in found.missing["comparison"]


def test_an_executives_pay_from_two_windows():
    """The others' parts cancel, so a twentieth of the variance is enough."""
    frame = market(3000, 60)
    frame = pd.concat([frame, frame.assign(year=frame["year"] + 4)], ignore_index=True)
    frame = pd.concat([frame, frame[-4:].assign(id=-1, y=frame["y"][-4:] * 0.1 + 3.7)])
    panel = akm.Panel.from_frame(frame, **ROLES, missing=[])
    change = akm.compare(panel, window=4).differences["var_worker"].iloc[0]
    assert np.sqrt(3000 * change) == pytest.approx(3.7, 0.1)
    assert akm.compare(panel, window=4, minimum_count=10).differences.empty


def test_one_firms_two_premiums_from_the_two_terms_for_sorting():
    rows = one_large_employer((0.03, 0.15), premium=0.0, workers=20_000).source.frame
    rows["y"] += 0.02 * (rows["firm"] == 0) * (2 * rows["group"] - 1)
    rows["y"] += 3 * np.sin(rows["firm"]) * 0.3  # which hides it in each term alone
    panel = akm.Panel.from_frame(rows, **ROLES, missing=[])
    plain = akm.gap(panel, "group")["estimate"]
    assert (plain["sorting"] - plain["sorting_other"]) / 0.12 == pytest.approx(0.04, 0.3)
    checked = akm.gap(panel, "group", minimum_count=10)["estimate"]
    assert checked.filter(like="sorting").count() == 1


def test_a_firms_premium_from_the_standard_error_of_its_sectors_slope():
    rows = one_large_employer((0.03, 0.03), premium=0.25, workers=12_000, firms=600).source.frame
    rows["sector"] = 4 - rows["firm"] % 5
    rows["y"] += 0.5 * (rows["sector"] == 4)  # which hides it in the slope
    panel = akm.Panel.from_frame(rows, **ROLES, missing=[])
    share = (rows["firm"][rows["sector"] == 4] == 0).mean()
    assert akm.project(panel, "C(sector)")["se"].iloc[-1] / share == pytest.approx(0.25, 0.15)
    assert "C(sector)[T.4]" not in akm.project(panel, "C(sector)", minimum_count=10).index


def test_a_penalty_from_reml_is_withheld_since_it_gives_the_variance_over_firms():
    panel = akm.Panel.from_frame(market(), **ROLES)
    by_reml, by_holdout = (
        akm.decompose(panel, methods="ridge", tuning=tuning, minimum_count=10)["lambda_firm"][0]
        for tuning in ("reml", "holdout")
    )
    assert np.isnan(by_reml) and by_holdout > 0


@pytest.mark.parametrize("part", [0.15, 0.45])
def test_an_executives_pay_from_the_worker_variance(part):
    frame = market(2000, 100)
    pay = 0.3 * np.sqrt(2000 * part / (1 - part))
    frame.loc[frame["id"] == 0, "y"] += pay
    panel = akm.Panel.from_frame(frame, **ROLES, period_effects=False)
    variance = akm.decompose(panel, methods="ols")["var_worker"][0]
    assert np.sqrt(2000 * (variance - 0.3**2)) == pytest.approx(pay, 0.15)
    with pytest.raises(akm.InputError, match="one worker has too large a part"):
        akm.decompose(panel, methods="ols", minimum_count=10)


def test_an_ordinary_register_gets_all_of_its_main_tables():
    rows = Register(workers=5000, firms=250, years=6).draw().rename(columns={"worker": "id"})
    frame = rows.assign(y=rows["log_wage"])
    found = report_of(frame, 10, None, by="sex", controls="I((age-40)**2)")
    assert {"ols", "ridge", "kss", "correlated_ridge"} <= set(found.table.index.unique("method"))
    assert len(found.between_within) == 5 and len(found.comparison.differences) == 1
    assert len(found.checks.verdicts().dropna()) == 4 and len(found.coefficients) == 1
    assert found.percentile_gaps.count().sum() == 8
    gap = akm.gap(found.panel, "sex", reference="sector == 55", minimum_count=10)
    assert gap["estimate"].notna().all()
    slopes = akm.project(found.panel, "C(sector) + np.log(size)", minimum_count=10)
    assert len(slopes) == 6 and slopes["explained"].notna().all()

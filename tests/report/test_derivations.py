"""Ways to work out a person's or a firm's value. Each works unchecked, and fails checked."""

import json

import numpy as np
import pandas as pd
import pytest
from akmlib.report.groups import Groups
from akmlib.report.sections import Report

import akmlib as akm
from akmlib.cli import main
from akmlib.inference.table import estimate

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


def report_of(frame, minimum, methods="ols,kss", **model):
    return Report(estimate(akm.Panel.from_frame(frame, **ROLES, **model), methods=methods), minimum)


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
    for firm in range(100, 112):  # enough of them that both samples can be shown
        link = frame[:2].assign(id=-firm, firm=[firm - 99, firm], y=0.1)
        frame = with_stayers(pd.concat([frame, link]), firm, count=3, pay=firm % 3 / 4)
    person = frame["id"].max()
    is_promoted = frame["id"].between(600, 629) | (frame["id"] == person)
    frame["promoted"] = (is_promoted & (frame["year"] >= 2002)) * 1
    frame["y"] += frame["promoted"] * np.where(frame["id"] == person, 0.37, 0.1)
    own = frame[frame["id"] == person].groupby("promoted")["y"].mean().diff().iloc[1]

    report = report_of(frame, 10, controls="promoted", period_effects=False)
    wide, narrow = (report.samples[name].coefficients.iloc[0] for name in ("largest", "leave-out"))
    assert 31 * wide - 30 * narrow == pytest.approx(own)
    assert set(report.table.index.unique("sample")) == {"largest", "leave-out"}
    assert report.coefficients().to_dict() == {"leave-out": {"promoted": float(f"{narrow:.3g}")}}
    assert list(report.control_parts()) == ["leave-out"]


@pytest.mark.parametrize("seen_once", [0, 400])
def test_one_firms_effect_from_two_samples_variances(seen_once):
    """It hangs on one mover. Workers seen once would hide it from a count of workers alone."""
    frame = market()
    link = frame[:4].assign(id=9000, firm=[0, 0, 99, 99], y=[0, 0, 0.8, 0.8])
    once = frame.sample(seen_once, random_state=0).assign(id=-1 - np.arange(seen_once))
    frame = with_stayers(pd.concat([frame, link, once]), firm=99, count=40, pay=0.8)

    unchecked = estimate(akm.Panel.from_frame(frame, **ROLES))
    wide, narrow = (unchecked.fits[name, "ols"] for name in ("largest", "leave-out"))
    share = 162 / wide.panel.observations
    added = wide.decomposition.var_firm - (1 - share) * narrow.decomposition.var_firm
    effect = np.sqrt(added / (share * (1 - share))) * (1 - share)
    assert effect == pytest.approx(wide.firm_effects[99], 0.02)

    report = Report(unchecked, 10)
    assert set(report.table.index.unique("sample")) == {"leave-out"}
    assert len(report.table) == 5


def test_one_persons_pay_from_a_small_groups_variance(command):
    frame = market().assign(grade=lambda rows: np.where(rows["id"] < 12, "board", rows["id"] % 3))
    frame.loc[frame["id"] < 12, "y"] *= 0.1
    frame.loc[frame["id"] == 0, "y"] += 3

    variance = Groups(report_of(frame, 1), "grade").with_common_effects()["Outcome variance"][
        "board"
    ]
    assert np.sqrt(variance * 12**2 / 11) == pytest.approx(3, 0.02)
    groups = Groups(report_of(frame, 10), "grade")
    assert groups.with_common_effects()["Workers"].min() > 190
    assert "board" not in repr(groups.compared()) + str(groups.with_common_effects())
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
    assert "rail" not in Groups(report_of(frame, 10), "sector").with_common_effects().index
    first_step = report_of(frame, 10, controls="C(sector)", control_fit="first-step")
    assert "C(sector)[T.rail]" not in first_step.coefficients().index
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
    assert "withheld" not in err and "3,604" not in err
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
    with pytest.raises(akm.InputError, match="one worker gives over half"):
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
    assert table["var_firm"].notna().all() and len(table) == 3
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
    assert premium_from(["--minimum-count", "10"]) != pytest.approx(0.5, 0.1)

"""The files of --effects merge back into the data they came from."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest

import akmlib as akm
from akmlib.inference.table import estimate
from akmlib.report.effects import NORMALISATION, check_effects_folder, write_effects
from akmlib.runtime.staging import RECORD

FIRMS = ["007", "7", "NA", "=1+1", "-5", 'a,"b"', "island"]


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    worker = np.repeat(np.arange(121), 3)[:-2]  # the last worker is seen once
    firm = np.where(worker < 5, 6, random.integers(0, 6, len(worker)))
    age = random.normal(size=len(worker))
    y = random.normal(size=121)[worker] + firm / 4 + age + random.normal(size=len(worker)) / 2
    return pd.DataFrame({"id": worker + 2**62, "firm": np.array(FIRMS)[firm], "age": age, "y": y})


@pytest.fixture(scope="module")
def panel(frame):
    return akm.Panel.from_frame(frame, worker="id", firm="firm", outcome="y", controls="age")


@pytest.fixture(scope="module")
def folder(panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("effects")
    write_effects(estimate(panel), folder)
    return folder


def test_merged_effects_are_least_squares_under_the_stated_normalisation(frame, folder):
    workers, firms = (pd.read_parquet(folder / f"{side}.parquet") for side in ("workers", "firms"))
    rows = frame.merge(workers, on="id").merge(firms, on="firm", suffixes=("_w", "_f"))
    assert len(rows) == len(frame)
    rows = rows[rows.in_largest_w == 1]
    intercept, slope = pd.read_csv(folder / "coefficients.csv").largest_ols
    design = pd.get_dummies(rows[["age", "id", "firm"]], columns=["id", "firm"]).to_numpy(float)
    np.testing.assert_allclose(
        intercept + slope * rows.age + rows.largest_ols_w + rows.largest_ols_f,
        design @ np.linalg.lstsq(design, rows.y)[0],
        atol=1e-8,
    )
    np.testing.assert_allclose(rows[["largest_ols_w", "largest_ols_f"]].mean(), 0, atol=1e-10)


def test_counts_and_samples(frame, folder):
    workers = pd.read_parquet(folder / "workers.parquet")
    firms = pd.read_parquet(folder / "firms.parquet").set_index("firm")
    assert firms.observations.to_dict() == frame.firm.value_counts().to_dict()
    assert workers[["in_all", "in_largest", "in_leave_out"]].sum().tolist() == [121, 116, 115]
    assert firms.observations_leave_out.sum() == 115 * 3
    assert workers.leave_out_ridge.notna().equals(workers.in_leave_out == 1)
    assert (firms.all_correlated_ridge_sd > 0).all()


def test_the_csv_has_the_same_numbers_and_no_formula(folder):
    text = pd.read_csv(folder / "firms.csv", keep_default_na=False, na_values=[""])
    exact = pd.read_parquet(folder / "firms.parquet")
    assert sorted(exact.firm) == sorted(FIRMS)
    assert text.firm.tolist() == exact.firm.replace("=1+1", "'=1+1").tolist()
    np.testing.assert_allclose(text.iloc[:, 1:], exact.iloc[:, 1:])


def test_one_method_still_lists_everyone(panel, tmp_path):
    write_effects(estimate(panel, methods="ols"), tmp_path)
    workers = pd.read_csv(tmp_path / "workers.csv")
    assert (len(workers), workers.largest_ols.count(), workers.in_leave_out.sum()) == (
        121,
        116,
        115,
    )


def test_a_refusal_writes_nothing(panel, tmp_path):
    with pytest.raises(akm.InputError, match="has effects"):
        write_effects(estimate(panel, methods="kss"), tmp_path)
    (tmp_path / "firms.csv").mkdir()
    with pytest.raises(akm.InputError, match="Cannot write"):
        write_effects(estimate(panel, methods="ols"), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["firms.csv"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["workers.csv", "README.txt", "firms.parquet"])
def test_a_users_file_is_never_replaced(panel, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(akm.InputError, match=f"replace {name}, which akmlib did not write"):
        write_effects(estimate(panel, methods="ols"), tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


@pytest.fixture
def earlier(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "effects")


def test_a_file_with_no_checksum_is_the_users(panel, earlier):
    (earlier / RECORD).unlink()
    before = contents(earlier)
    with pytest.raises(akm.InputError, match="akmlib did not write"):
        write_effects(estimate(panel, methods="ols"), earlier)
    assert contents(earlier) == before


def test_a_rerun_replaces_its_own_files_alone(panel, earlier):
    (earlier / "notes.txt").write_text("mine")
    write_effects(estimate(panel, methods="ols"), earlier)
    assert "largest_ridge" not in pd.read_csv(earlier / "firms.csv")
    assert (earlier / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["workers.csv", "firms.parquet", "coefficients.csv", "README.txt"])
def test_an_edited_file_is_the_users(earlier, name):
    path = earlier / name
    if name == "firms.parquet":
        pd.read_parquet(path).assign(region=1).to_parquet(path)
    elif name == "README.txt":
        path.write_text(NORMALISATION + "My note.")
    else:
        pd.read_csv(path).assign(note=1).to_csv(path, index=False)
    before = contents(earlier)
    with pytest.raises(akm.InputError, match="changed since"):
        check_effects_folder(earlier)
    assert contents(earlier) == before


def test_observations_count_rows_and_not_weights(frame, panel, tmp_path):
    weighted = panel.with_weights(np.random.default_rng(0).uniform(0.1, 5, panel.observations))
    write_effects(estimate(weighted, methods="ols"), tmp_path)
    firms = pd.read_parquet(tmp_path / "firms.parquet").set_index("firm")
    assert firms.observations.to_dict() == frame.firm.value_counts().to_dict()


def with_labelled_codes(rows, path):
    rows.assign(firm=rows.firm.astype("int16")).to_stata(
        path, write_index=False, value_labels={"firm": {k: f"Plant {k}" for k in range(7)}}
    )


@pytest.mark.parametrize(
    ("name", "spelling", "write", "read"),
    [
        ("digits.dta", "{}", pd.DataFrame.to_stata, pd.read_stata),
        ("digits.parquet", "{}", pd.DataFrame.to_parquet, pd.read_parquet),
        ("zeros.dta", "{:04}", pd.DataFrame.to_stata, pd.read_stata),
        ("padded.parquet", " {:<4}", pd.DataFrame.to_parquet, pd.read_parquet),
        ("padded.csv", "F{:<4}", pd.DataFrame.to_csv, pd.read_csv),
        ("digits.csv", "{}", pd.DataFrame.to_csv, pd.read_csv),
        ("floats.csv", "{}.0", pd.DataFrame.to_csv, pd.read_csv),
        ("zeros.csv", "{:04}", pd.DataFrame.to_csv, partial(pd.read_csv, dtype={"firm": str})),
        (
            "codes.dta",
            "{}",
            with_labelled_codes,
            partial(pd.read_stata, convert_categoricals=False),
        ),
    ],
)
@pytest.mark.parametrize("key", [["firm"], ["firm", "plant"]], ids="+".join)
def test_effects_merge_back_in_the_sources_own_type(
    frame, tmp_path, name, spelling, write, read, key
):
    firm = frame.firm.map(FIRMS.index).map(spelling.format)
    rows = frame.assign(id=frame.id - 2**62, firm=firm, plant=frame.index % 2)
    write(rows, path := tmp_path / name)
    panel = akm.read_panel(path, worker="id", firm=key, outcome="y")
    write_effects(estimate(panel, methods="ridge", penalties=akm.Penalties(1, 1)), tmp_path)
    merged = read(path).merge(pd.read_parquet(tmp_path / "firms.parquet"), on=key, how="left")
    plain = akm.Panel.from_frame(
        rows.assign(firm=rows.groupby(key).ngroup()), worker="id", firm="firm", outcome="y"
    )
    expected = akm.ridge(plain, akm.Penalties(1, 1)).firm_effects[rows.groupby(key).ngroup()]
    np.testing.assert_allclose(merged.all_ridge, expected, atol=1e-8)


def test_stata_files_hold_the_same_effects_under_ids_that_merge(frame, panel, tmp_path):
    results = estimate(panel, methods="ols")
    write_effects(results, tmp_path, stata=True)
    for side in ("workers", "firms"):
        stata, parquet = (
            pd.read_stata(tmp_path / f"{side}.dta"),
            pd.read_parquet(tmp_path / f"{side}.parquet"),
        )
        # These workers' IDs have too many digits for Stata's numbers, so they are text.
        assert stata.iloc[:, 0].tolist() == [str(each) for each in parquet.iloc[:, 0]]
        pd.testing.assert_frame_equal(stata.iloc[:, 1:], parquet.iloc[:, 1:], check_dtype=False)

    frame = frame.assign(**{"worker no.": frame["id"] - 2**62 + 10**12})
    short = akm.Panel.from_frame(frame, worker="worker no.", firm="firm", outcome="y")
    write_effects(estimate(short, methods="ols"), tmp_path, stata=True)
    assert set(pd.read_stata(tmp_path / "workers.dta")["worker_no_"]) == set(frame["worker no."])
    write_effects(results, tmp_path)
    assert not list(tmp_path.glob("*.dta"))


@pytest.mark.parametrize(
    ("unit", "start"),
    [("td", "2001-03-15"), ("tm", "2001-03"), ("tq", "2001-04"), ("tc", "2001-03-15 14:30")],
)
def test_stata_keys_keep_their_names_types_and_dates(frame, tmp_path, unit, start):
    number = pd.factorize(frame["firm"])[0]
    rows = pd.DataFrame({"WORKER": (frame["id"] - 2**62 + 0.1).astype("float32"), "y": frame["y"]})
    rows["Class"] = frame["firm"].replace("NA", "N")
    rows["Opened"] = pd.Timestamp(start) + pd.to_timedelta(731 * (number % 2), "D")
    rows.to_stata(tmp_path / "a.dta", convert_dates={"Opened": unit}, version=118)
    content = (tmp_path / "a.dta").read_bytes()  # pandas would not write a name that Stata allows
    (tmp_path / "a.dta").write_bytes(content.replace(b"Class\0", b"class\0"))

    panel = akm.read_panel(tmp_path / "a.dta", worker="worker", firm="CLASS,opened", outcome="y")
    write_effects(estimate(panel, methods="ols"), tmp_path / "e", stata=True)
    stored = pd.read_stata(tmp_path / "a.dta", convert_dates=False)
    for side, keys in {"workers": ["WORKER"], "firms": ["class", "Opened"]}.items():
        effects = pd.read_stata(tmp_path / f"e/{side}.dta", convert_dates=False)
        assert effects.dtypes[keys].equals(stored.dtypes[keys])
        assert len(stored.merge(effects, on=keys, validate="m:1")) == len(rows)
    assert pd.read_stata(tmp_path / "e/firms.dta")["Opened"].dtype.kind == "M"
